"""`fodbids train`, `--model-file` and the model cache."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from fodbids.cli.main import main
from fodbids.core import metrics
from fodbids.core.calibration import calibrate
from fodbids.core.parallel import Workers
from fodbids.core.scan import unmask
from fodbids.core.sphere import axis_angle
from fodbids.core.tensor import fit_tensors
from fodbids.errors import InputError
from fodbids.estimators.contract import FitOptions
from fodbids.estimators.registry import MODELS
from fodbids.fitting import weights as finding
from fodbids.io import model_cache
from fodbids.io.images import load_image, save_image
from fodbids.io.weights import load_weights, save_weights
from fodbids.simulation.artefacts import Artefacts, head_motion, spoil
from fodbids.simulation.phantom import crossing_phantom
from fodbids.training import loop

SIMULATE = ("--bvalue", 1000, "--directions", 32, "--scale", 0.002)


def run(*words):
    try:
        return main([str(word) for word in words])
    except SystemExit as stop:
        return stop.code


def weights_for(model, scan, cache_dir=None, model_file=None, seed=0):
    options = {"cache_dir": cache_dir, "model_file": model_file, "seed": seed}
    return finding.weights_for(model, scan, calibrate(scan), workers=Workers(), **options)


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "shvoxel.npz"
    assert run("train", "shvoxel", path, *SIMULATE) == 0
    return path


@pytest.fixture(scope="module")
def study(tmp_path_factory, write_bids):
    """Three subjects with two shells, scanned twice."""
    names = [f"sub-{subject}_ses-{session}" for subject in "123" for session in "12"]
    shells = ((1000, 24), (2000, 30))
    scans = {name: crossing_phantom(shells, size=14, seed=n).scan for n, name in enumerate(names)}
    return write_bids(tmp_path_factory.mktemp("study"), scans)


def test_a_network_trained_on_a_dataset_serves_the_participant_level(study, write_bids, tmp_path):
    path = tmp_path / "own.npz"
    options = ("--bvalue", 2000, "--labels", "msmt", "--scale", 0.02, "--skip-bids-validation")
    options += ("--no-correction",)
    assert run("train", "shvoxel", path, "--bids-dir", study, *options) == 0
    data = load_weights(path).card["data"]
    assert [data[key] for key in ("subjects", "rescans", "labels")] == [2, 4, ["msmt"]]
    assert "no jitter" in data["augmentation"][0]

    unseen = crossing_phantom(((2000, 30),), size=14, seed=9)
    bids = write_bids(tmp_path / "bids", {"sub-9": unseen.scan})
    options = ("--model-file", path, "--tracking", "none", "--no-report", "--nprocs", 1)
    options += ("--no-correction",)
    assert run(bids, tmp_path / "out", "participant", "--models", "shvoxel", *options) == 0
    peaks = load_image(next(tmp_path.glob("out/sub-9/dwi/*shvoxel_param-peaks*.gz")))[0]
    errors = metrics.waae(unseen.peaks, peaks[unseen.scan.mask].reshape(-1, 3, 3))
    assert np.nanmedian(errors) < 6


def test_raw_scans_are_corrected_before_they_are_learnt_from(write_bids, tmp_path, monkeypatch):
    truth, rng = crossing_phantom(snr=1000, size=28), np.random.default_rng(0)
    moved = spoil(truth.scan, Artefacts(head_motion(rng, truth.scan.signal.shape[1], 3)), 20)
    bids, errors = write_bids(tmp_path / "bids", {"sub-1": moved, "sub-2": moved}), []
    save_image(tmp_path / "mask.nii.gz", truth.scan.mask.astype(np.uint8), moved.affine)
    single = np.linalg.norm(truth.peaks[:, 0], axis=1) > 0.9

    def measure(subjects, *_, **__):
        scan = next(subjects)[1][0].scan
        axes = unmask(fit_tensors(scan.signal, scan.gradients).axis, scan.mask)[truth.scan.mask]
        errors.append(axis_angle(axes, truth.peaks[:, 0])[single].mean())
        raise KeyboardInterrupt

    monkeypatch.setattr("fodbids.commands.train.label_subjects", measure)
    command = ("train", "mlp", tmp_path / "m.npz", "--bids-dir", bids, "--skip-bids-validation")
    for flags in ((), ("--no-correction",), ("--ignore", "motion", "eddy", "outliers")):
        assert run(*command, "--mask", tmp_path / "mask.nii.gz", *flags) == 130
    assert errors[0] < 0.3 * min(errors[1:])


def test_deep_is_fine_tuned_on_a_dataset_and_accepted(study, phantom, tmp_path):
    path = tmp_path / "deep.npz"
    options = ("--fine-tune", "--scale", 1e-4, "--skip-bids-validation", "--max-voxels", 1000)
    options += ("--session-label", 1, "--participant-label", 1, 2, "--no-correction")
    assert run("train", "deep", path, "--bids-dir", study, *options) == 0
    own, shipped = (weights_for("deep", phantom.scan, model_file=file) for file in (path, None))
    calibration = calibrate(phantom.scan)
    fits = [
        MODELS["deep"].load()(phantom.scan, calibration, FitOptions(weights=weights)).sh
        for weights in (own, shipped)
    ]
    assert not np.array_equal(*fits)
    assert np.median(metrics.acc(*fits)[phantom.peaks.any((1, 2))]) > 0.9


def test_an_interrupted_training_resumes_to_the_same_network(
    model_file, tmp_path, monkeypatch, caplog
):
    path, save = tmp_path / "shvoxel.npz", model_cache.Checkpoints.save

    def interrupt(self, state):
        save(self, state)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(model_cache.Checkpoints, "save", interrupt)
        assert run("train", "shvoxel", path, *SIMULATE, "--nprocs", 1) == 130
    (checkpoint,) = tmp_path.glob("*.npz")
    with pytest.raises(InputError, match="is a checkpoint"):
        finding.read_model_file(checkpoint, ["shvoxel"])
    assert run("train", "shvoxel", path, *SIMULATE, "--nprocs", 2) == 0
    assert "Resuming" in caplog.text and not checkpoint.exists()
    expected = load_weights(model_file).arrays
    assert all(np.array_equal(a, expected[name]) for name, a in load_weights(path).arrays.items())


def test_fine_tuning_goes_on_from_a_file_which_is_replaced_only_on_request(model_file, tmp_path):
    path, before = tmp_path / "copy.npz", load_weights(model_file)
    path.write_bytes(model_file.read_bytes())
    command = ("train", "shvoxel", path, *SIMULATE, "--fine-tune", path)
    assert run(*command) == 73 and path.read_bytes() == model_file.read_bytes()
    assert run(*command, "--overwrite") == 0
    assert load_weights(path).card["validation_loss"][0] < before.card["validation_loss"][-1]


def test_a_model_file_that_does_not_fit_is_refused_by_name(model_file, phantom, tmp_path):
    def refusal(model, scan, path):
        with pytest.raises(InputError, match=path.name) as caught:
            weights_for(model, scan, model_file=path)
        return str(caught.value)

    good, broken = load_weights(model_file), tmp_path / "broken.npz"
    assert "holds a 'shvoxel' network, but mlp" in refusal("mlp", phantom.scan, model_file)
    strong = crossing_phantom(((3000, 32),), size=10).scan
    assert "trained at b=1000" in refusal("shvoxel", strong, model_file)
    save_weights(replace(good, arrays={**good.arrays, "bias1": np.zeros(3)}), broken)
    assert "'bias1' of shape (45,)" in refusal("shvoxel", phantom.scan, broken)
    for card in ({}, {**good.card, "data": {}}):
        save_weights(replace(good, card=card), broken)
        assert "does not describe" in refusal("shvoxel", phantom.scan, broken)
    with pytest.raises(InputError, match="both hold"):
        finding.assign_model_files([model_file, model_file], ["csd", "shvoxel"])


def test_far_fewer_directions_than_in_training_are_warned_of(model_file):
    scan, options = crossing_phantom(((1000, 14),), size=10).scan, FitOptions()
    options = replace(options, weights=load_weights(model_file))
    (warning,) = MODELS["shvoxel"].load()(scan, calibrate(scan), options).warnings
    assert "trained on 32 directions but this scan has 14" in warning
    fixed = replace(calibrate(scan), diffusivities=(4e-4, 1e-4))
    assert "scan has 4.0e-04" in MODELS["shvoxel"].load()(scan, fixed, options).warnings[1]


def test_a_network_is_trained_once_per_protocol(phantom, tmp_path, monkeypatch):
    trainings, train = [], loop.train_network

    def counted(design, recipe, source, **options):
        trainings.append(source.protocol.bvalue)
        return train(design, recipe.scaled(0), source, **options)

    monkeypatch.setattr(loop, "train_network", counted)
    alike, other = (crossing_phantom((shell,), size=10).scan for shell in ((990, 30), (2000, 30)))
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda scan: weights_for("shvoxel", scan, tmp_path), [phantom.scan, alike]))
    assert trainings == [1000]
    next(tmp_path.glob("*.npz")).write_bytes(b"cut short")
    for scan in (other, alike, alike):
        assert weights_for("shvoxel", scan, tmp_path).model == "shvoxel"
    assert trainings == [1000, 2000, 1000]
    noisy = weights_for("shvoxel", crossing_phantom(snr=8, size=10).scan, tmp_path)
    assert noisy.card["data"]["snr"] == 8 and len(trainings) == 4
    assert weights_for("csd", phantom.scan) is None


def test_a_network_cached_before_noise_was_matched_is_still_used(
    model_file, phantom, tmp_path, monkeypatch, caplog
):
    stored = load_weights(model_file)
    data = {key: stored.card["data"][key] for key in ("bvalue", "directions", "axial_diffusivity")}
    path = tmp_path / "shvoxel_b1000_n32_5c0e7a1b93df.npz"
    save_weights(replace(stored, card={**stored.card, "data": data}), path)
    monkeypatch.setattr(loop, "train_network", lambda *_, **__: replace(stored, card={}))
    assert weights_for("shvoxel", phantom.scan, tmp_path).card["data"] == data
    assert f"{path}, which an earlier version trained. Delete it" in caplog.text
    assert weights_for("shvoxel", phantom.scan, tmp_path, seed=1).card == {}
    path.unlink()
    assert weights_for("shvoxel", phantom.scan, tmp_path).card == {}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("train mlp m.npz", "give --bvalue and --directions"),
        ("train mlp m.h5 --bvalue 1000 --directions 30", "ends in .npz"),
        ("train mlp m.npz --bvalue 1000 --directions 5", "from 12"),
        ("train mlp m.npz --fine-tune", "needs a FILE"),
        ("train deep m.npz --published", "single-shell networks only"),
        ("train deep m.npz --labels csd", "need --bids-dir"),
        ("train deep m.npz --participant-label 01", "need --bids-dir"),
        ("train mlp m.npz --bvalue 1000 --directions 30 --published --snr 9", "their own noise"),
        ("benchmark out --tables yao1 --given 20", "need --tables holdout"),
        ("benchmark out --bids-dir . --tables karimi1", "needs --true-peaks"),
    ],
)
def test_flags_that_cannot_work_are_refused(words, message, capsys):
    assert run(*words.split()) == 64
    assert message in capsys.readouterr().err


def test_a_dataset_that_cannot_train_is_refused(study, write_bids, phantom, tmp_path, caplog):
    command = ("train", "mlp", tmp_path / "mlp.npz", "--no-correction")
    command += ("--skip-bids-validation", "--bids-dir")
    assert run(*command, study, "--participant-label", 1) == 65
    assert "too few subjects" in caplog.text
    assert run(*command, study, "--bvalue", 3000) == 65
    assert "sub-1_ses-1_dwi.nii.gz: has no shell near b=3000" in caplog.text
    table = replace(
        phantom.scan.gradients, directions=phantom.scan.gradients.directions * [-1, 1, 1]
    )
    scans = {"sub-1": replace(phantom.scan, gradients=table), "sub-2": phantom.scan}
    assert run(*command, write_bids(tmp_path / "mirrored", scans)) == 65
    assert "sub-1_dwi.nii.gz: cannot be used" in caplog.text


def test_a_new_process_trains_the_same_network_on_more_threads(tmp_path):
    """TensorFlow fixes its threads for the life of a process."""
    words = ["train", "cnn2d", *map(str, SIMULATE), "--nprocs"]
    script = "import sys; from fodbids.cli.main import main; sys.exit(main())"
    for threads in "13":
        output = str(tmp_path / f"{threads}.npz")
        subprocess.run([sys.executable, "-c", script, *words, threads, output], check=True)
    one, three = (load_weights(tmp_path / f"{threads}.npz").arrays for threads in "13")
    assert all(np.array_equal(one[name], three[name]) for name in one)
