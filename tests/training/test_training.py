"""The networks learn known fibres, repeatably, from simulation and from labelled scans."""

from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from fodbids.core import metrics, sphere
from fodbids.core.calibration import calibrate
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.scan import Scan, unmask
from fodbids.core.tensor import fit_tensors
from fodbids.errors import InputError
from fodbids.estimators.contract import FitOptions
from fodbids.estimators.networks.design import Design
from fodbids.estimators.networks.estimator import estimate
from fodbids.simulation.karimi import Protocol
from fodbids.simulation.phantom import crossing_phantom
from fodbids.training.cohort import Recording, align, hold_out, label_subject
from fodbids.training.labelled import LabelledScans
from fodbids.training.loop import learning_rate, train_network
from fodbids.training.optimiser import Optimiser, loss
from fodbids.training.recipes import PUBLISHED, QUICK, Recipe
from fodbids.training.simulated import Simulated, simulated_training

SOURCE = Simulated(Protocol(1000, 32))
SMALL = Design.published("shvoxel")


def train(design, recipe, source=SOURCE, seed=0, workers=1, **options):
    return train_network(design, recipe, source, seed=seed, workers=Workers(workers), **options)


def fit(scan, weights):
    return estimate(scan, calibrate(scan), FitOptions(weights=weights))


@pytest.mark.parametrize("model", QUICK)
def test_a_short_training_finds_the_fibres_however_the_image_is_stored(model, phantom):
    design, source = simulated_training(model, Protocol(1000, 32, snr=32))
    weights = train(design, replace(QUICK[model].scaled(0.2), passes=1, rescan_weight=0), source)
    scan, counts = phantom.scan, phantom.peaks.any(2).sum(1)
    sh = fit(scan, weights).sh
    peaks = find_peaks(sh, Workers())
    errors, heights = metrics.waae(phantom.peaks, peaks), np.linalg.norm(peaks[:, 0], axis=1)
    assert errors[counts == 1].mean() < 7
    assert np.median(errors[counts == 2]) < 18  # One peak between the two would score 36.
    assert np.median(heights[counts == 0]) < 0.15 < 0.5 < np.median(heights[counts == 1])

    def restored(values):
        return unmask(values, scan.mask)[::-1].swapaxes(0, 2)[scan.mask[::-1].swapaxes(0, 2)]

    affine = (scan.affine * [-1, 1, 1, 1])[:, [2, 1, 0, 3]]
    other = Scan(restored(scan.signal), scan.mask[::-1].swapaxes(0, 2), affine, scan.gradients)
    np.testing.assert_allclose(fit(other, weights).sh, restored(sh), atol=1e-3)


def test_one_seed_gives_one_network_on_any_threads_and_after_resuming():
    recipe, states = replace(QUICK["shvoxel"], passes=3, examples=1024), []
    first = train(SMALL, recipe, checkpoint=states.append)
    for again in (train(SMALL, recipe, workers=3), train(SMALL, recipe, resume=states[1])):
        assert again.card == first.card
        assert all(np.array_equal(again.arrays[name], a) for name, a in first.arrays.items())
    assert not np.array_equal(train(SMALL, recipe, seed=1).arrays["bias0"], first.arrays["bias0"])


def test_the_pass_with_the_lowest_validation_loss_is_kept(monkeypatch):
    losses, states = iter(np.repeat([3.0, 1.0, 2.0], 8)), []
    monkeypatch.setattr(Optimiser, "loss", lambda *_: next(losses))
    kept = train(SMALL, Recipe(3, 256, 256, 1e-3, "constant"), checkpoint=states.append)
    same = [np.array_equal(kept.arrays["bias0"], state.arrays["bias0"]) for state in states]
    assert same == [False, True, False]


def test_augmentation_shows_labelled_voxels_through_fewer_directions(phantom):
    recordings = [Recording("phantom", phantom.scan, 1000)]
    labelled = label_subject(
        "01", recordings, method="csd", rescans=False, voxels=1000, seed=0, workers=Workers()
    )
    source, changed = LabelledScans(SMALL, labelled), []
    for seed in range(8):
        whole, part = (
            source.draw(SMALL, Recipe(1, 1, 1, 1, augment=augment), np.random.default_rng(seed), 9)
            for augment in (False, True)
        )
        assert np.array_equal(whole.targets, part.targets)
        changed.append(not np.array_equal(whole.inputs, part.inputs))
    assert any(changed) and not all(changed)


def test_losses_are_karimis_equation_5_and_yaos_equation_3():
    rng, grid = np.random.default_rng(0), sphere.hemisphere(362)
    outputs, targets = rng.random((4, 2, 362), np.float32), rng.random((4, 362), np.float32)
    first, angles = outputs[:, 0], np.radians(sphere.axis_angle(grid[:, None], grid))
    rough = []
    for point, row in enumerate(angles):
        near = np.argsort(row)[1:4]
        rough.append(first[:, point] - np.average(first[:, near], 1, 1 / (row[near] + 0.1)))
    error, recipe = np.mean((first - targets) ** 2), Recipe(1, 1, 1, 1, smoothness=3.0)
    assert float(loss(Design.published("mlp"), recipe, outputs, targets)) == pytest.approx(
        error + 3 * np.mean(np.square(rough)), rel=1e-4
    )
    assert float(
        loss(SMALL, replace(recipe, rescan_weight=2.0), outputs, targets)
    ) == pytest.approx(error + 2 * np.mean((first - outputs[:, 1]) ** 2), rel=1e-4)


def test_the_published_rate_falls_only_when_two_passes_gained_nothing():
    assert learning_rate(PUBLISHED["mlp"], 0.5, [5, 4, 6, 3]) == pytest.approx(1e-2)
    assert learning_rate(PUBLISHED["mlp"], 0.5, [5, 4, 3, 4.5, 4]) == pytest.approx(9e-3)


def test_the_rescan_loss_makes_scan_and_rescan_agree():
    scans = [crossing_phantom(snr=12, size=16, seed=seed).scan for seed in (1, 2)]
    recordings = [Recording("phantom", scan, 1000) for scan in scans]
    labelled = label_subject(
        "01", recordings, method="csd", rescans=True, voxels=10**6, seed=0, workers=Workers()
    )
    source, white = LabelledScans(SMALL, labelled), labelled[0].white
    unseen = [crossing_phantom(snr=12, size=16, seed=seed).scan for seed in (3, 4)]
    agreement = []
    for weight in (0, 2):
        weights = train(SMALL, Recipe(1, 30_000, 256, 4e-3, rescan_weight=weight), source)
        agreement.append(np.nanmean(metrics.acc(*(fit(s, weights).sh[white] for s in unseen))))
    assert agreement[1] > agreement[0] + 0.03


def test_a_turned_head_is_aligned_with_its_fibres(phantom):
    turn = Rotation.from_rotvec([0.1, -0.15, 0.25]).as_matrix()
    scan, rescan = phantom.scan, crossing_phantom(seed=1).scan
    moved = replace(
        rescan,
        affine=from_matvec(turn, [3, -2, 4]) @ rescan.affine,
        gradients=replace(rescan.gradients, directions=rescan.gradients.directions @ turn.T),
    )
    aligned = align(scan, moved, scan.mask)
    single = (phantom.peaks.any(2).sum(1) == 1) & (aligned.b0 > 0)
    axes = fit_tensors(aligned.signal[single], aligned.gradients).axis
    assert single.sum() > 1000
    assert np.median(sphere.axis_angle(axes, phantom.peaks[single, 0])) < 4


def test_a_large_scan_is_cut_to_blocks(phantom):
    recording = Recording("phantom", phantom.scan, 1000)
    (part,) = label_subject(
        "01", [recording], method="auto", rescans=True, voxels=1000, seed=0, workers=Workers()
    )
    scan = part.recording.scan
    assert 1000 <= len(part.sh) < 2000 and part.method == "csd" and part.rescan is None
    np.testing.assert_array_equal(scan.signal, phantom.scan.signal[scan.mask[phantom.scan.mask]])


def test_some_subjects_are_held_out_but_never_all():
    assert [len(hold_out("aabcde", share, 0)) for share in (0, 0.4, 1)] == [1, 2, 4]
    with pytest.raises(InputError, match="too few subjects"):
        hold_out("aa", 0.2, 0)
