"""The correction as users meet it: in the command, and in Python."""

import csv
import json
import shutil
import subprocess
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

import fodbids
from fodbids.cli.main import main
from fodbids.core.frames import table_frame
from fodbids.core.scan import unmask
from fodbids.core.sphere import axis_angle
from fodbids.errors import InputError
from fodbids.io.raw_dataset import describe_dataset, write_scan
from fodbids.simulation.artefacts import Artefacts, head_motion, spoil
from fodbids.workflows import init_correction_wf

READOUT = 0.05
QUICK = ("--models", "dti", "--tracking", "none", "--no-report", "--skip-bids-validation")
MOTION = head_motion(np.random.default_rng(3), 22, 4)


def displacement(scan):
    offsets = np.moveaxis(np.indices(scan.mask.shape), 0, -1) - [14, 22, 19]
    return 2.5 * np.exp(-0.5 * (offsets**2).sum(-1) / 6**2)


@pytest.fixture(scope="module")
def raw(straight):
    """A scan with every artefact, and a b=0 volume of the opposite polarity."""
    shift = displacement(straight)
    artefacts = Artefacts(MOTION, shift=shift, dropouts={(9, 15): 0.2})
    return spoil(straight, artefacts, 30), spoil(straight.take([0]), Artefacts(shift=-shift), 30, 1)


def write(root, runs):
    describe_dataset(root, "spoilt")
    for source, (scan, direction) in runs.items():
        sidecar = {"PhaseEncodingDirection": direction, "TotalReadoutTime": READOUT}
        write_scan(root, source, scan).with_name(f"{source}_dwi.json").write_text(
            json.dumps(sidecar)
        )
    return root


def run(bids, out, *flags):
    assert main([str(bids), str(out), "participant", *QUICK, "--nprocs", "1", *flags]) == 0
    return out / "sub-01" / "dwi"


def one(folder, ending):
    (path,) = folder.glob(f"*{ending}")
    return path


def record(folder, source):
    return json.loads((folder / f"{source}_desc-qc_dwi.json").read_text())


def table_error(folder, truth):
    """The largest angle between the written vectors and those that the head felt."""
    written = np.loadtxt(one(folder, "preproc_dwi.bvec")).T @ table_frame(truth.affine, "fsl").T
    return axis_angle(written, truth.gradients.directions)[~truth.gradients.is_b0].max()


def image_error(image, truth):
    return np.sqrt(np.mean((np.asarray(image.dataobj)[truth.mask] - truth.signal) ** 2))


@pytest.fixture(scope="module")
def corrected(tmp_path_factory, raw):
    """The default command, where the only field map is a run that is too short to fit."""
    root = tmp_path_factory.mktemp("corrected")
    bids = write(root / "bids", {"sub-01_dir-PA": (raw[0], "j"), "sub-01_dir-AP": (raw[1], "j-")})
    return run(bids, root / "out")


def test_the_command_corrects_by_default(corrected, raw, straight):
    image = nib.load(one(corrected, "_desc-preproc_dwi.nii.gz"))
    before = nib.Nifti1Image(unmask(raw[0].signal, raw[0].mask), straight.affine)
    assert image_error(image, straight) < 0.4 * image_error(before, straight)
    assert table_error(corrected, straight) < 1
    hz = nib.load(one(corrected, "_fieldmap.nii.gz")).get_fdata()
    assert np.abs(hz * READOUT - displacement(straight))[straight.mask].mean() < 0.2
    assert nib.load(one(corrected, "_desc-correction_dwiref.nii.gz")).shape[3] == 2


def test_the_record_and_the_confounds_tell_what_was_done(corrected):
    qc = record(corrected, "sub-01_dir-PA")
    facts = qc["Correction"]
    assert facts["Steps"] == ["motion", "eddy", "outliers", "drift", "fieldmaps"]
    assert facts["Replaced"] == [[9, 15]]
    assert facts["Susceptibility"]["Sources"] == ["sub-01_dir-AP_dwi.nii.gz"]
    largest = np.degrees(np.linalg.norm(MOTION[:, 3:], axis=1).max())
    assert facts["MaxRotation"] == pytest.approx(largest, abs=0.6)
    assert "uncorrected" not in str(qc["Warnings"])
    with one(corrected, "_timeseries.tsv").open() as stream:
        rows = list(csv.DictReader(stream, delimiter="\t"))
    assert [row["replaced_slices"] for row in rows] == list("0" * 9 + "1" + "0" * 12)
    assert rows[0]["framewise_displacement"] == "n/a"
    np.testing.assert_allclose([float(row["trans_x"]) for row in rows], MOTION[:, 0], atol=0.4)


@pytest.mark.skipif(not shutil.which("dwi2tensor"), reason="needs MRtrix3")
def test_mrtrix_reads_the_same_fibres(corrected, straight, tmp_path):
    dwi, bvec, bval = (one(corrected, f"preproc_dwi.{end}") for end in ("nii.gz", "bvec", "bval"))
    for words in (
        ["dwi2tensor", dwi, "t.nii", "-fslgrad", bvec, bval, "-iter", "0"],
        ["tensor2metric", "t.nii", "-vector", "v.nii"],
    ):
        subprocess.run([*words, "-quiet"], cwd=tmp_path, check=True)
    theirs = nib.load(tmp_path / "v.nii").get_fdata()
    ours = nib.load(one(corrected, "_param-v1_dwimap.nii.gz")).get_fdata()
    white = straight.mask & (np.linalg.norm(theirs, axis=3) > 0.6)
    assert white.sum() > 500 and np.median(axis_angle(ours[white], theirs[white])) < 1.5


@pytest.mark.parametrize("flags", [(), ("--correct-gradients",)])
def test_a_wrong_table_is_caught_and_mended_before_it_is_turned(tmp_path, straight, flags):
    scan = spoil(straight, Artefacts(MOTION * [0.2, 0.2, 0.2, 1, 1, 1]), 30)
    wrong = replace(scan.gradients, directions=scan.gradients.directions * [1, -1, 1])
    bids = write(tmp_path / "bids", {"sub-01": (replace(scan, gradients=wrong), "j")})
    folder = run(bids, tmp_path / "out", *flags)
    qc = record(folder, "sub-01")
    assert qc["Input"]["GradientCheck"]["Status"] == "failed"
    assert "no field map" in qc["Correction"]["Notes"][-1]
    assert (table_error(folder, straight) < 1) == bool(flags)


def test_opposed_runs_are_merged_into_one_undistorted_pose(tmp_path, straight):
    halves = np.r_[0, 2:22:2], np.r_[1, 3:22:2]
    moves = np.zeros(6), np.array([3, 0, -2, 0.05, 0, -0.06])
    runs = {
        f"sub-01_dir-{name}": (
            spoil(
                straight.take(np.r_[own, own[1:] + sign]),
                Artefacts(np.tile(move, (21, 1)), shift=sign * displacement(straight)),
                30,
            ),
            direction,
        )
        for name, direction, sign, own, move in zip(
            ("AP", "PA"), ("j", "j-"), (1, -1), halves, moves, strict=True
        )
    }
    folder = run(write(tmp_path / "bids", runs), tmp_path / "out", "--merge-runs")
    truth = straight.take(np.r_[halves[0], halves[0][1:] + 1, halves[1], halves[1][1:] - 1])
    data = nib.load(one(folder, "_desc-preproc_dwi.nii.gz")).get_fdata()[truth.mask]
    first, second = (np.sqrt(np.mean(own**2)) for own in np.hsplit(data - truth.signal, 2))
    assert first < 45 and second < 60
    assert table_error(folder, truth) < 1
    assert "merged" not in str(record(folder, "sub-01")["Warnings"])


def test_python_gives_what_the_command_does(corrected, raw, tmp_path):
    scan = raw[0]
    data, reverse = (unmask(each.signal, each.mask) for each in raw)
    kept, bvecs = data.copy(), scan.gradients.directions @ table_frame(scan.affine, "fsl")
    given = dict(bvals=scan.gradients.bvals, bvecs=bvecs, affine=scan.affine, reverse=reverse)
    result = fodbids.correct(data, **given, phase_encoding="j", readout_time=READOUT, nprocs=2)
    np.testing.assert_array_equal(data, kept)
    written = nib.load(one(corrected, "_desc-preproc_dwi.nii.gz")).get_fdata()
    assert np.abs(result.dwi.get_fdata() - written).mean() < 0.1
    assert result.confounds["replaced_slices"][9] == 1
    result.save(tmp_path, "sub-x")
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "sub-x_desc-preproc_dwi.bvec").T, result.bvecs, atol=1e-7
    )
    with pytest.raises(InputError, match="PhaseEncodingDirection"):
        fodbids.correct(data, **given)


def test_the_field_map_is_among_the_sources(corrected):
    assert json.loads(one(corrected, "_desc-preproc_dwi.json").read_text())["Sources"] == [
        f"bids:source:sub-01/dwi/sub-01_dir-{name}_dwi.nii.gz" for name in ("PA", "AP")
    ]


def test_a_cyclic_swap_is_mended_on_a_tilted_grid(tmp_path, oblique):
    """Neither the swap nor the grid's rotation is its own transpose."""
    scan, frame = spoil(oblique, Artefacts(), 30), table_frame(oblique.affine, "fsl")
    swapped = np.roll(scan.gradients.directions @ frame, 1, 1) @ frame.T
    scan = replace(scan, gradients=replace(scan.gradients, directions=swapped))
    bids = write(tmp_path / "bids", {"sub-01": (scan, "i")})
    assert table_error(run(bids, tmp_path / "out", "--correct-gradients"), oblique) < 1


def test_a_run_that_was_planned_again_is_merged(tmp_path, straight, capfd):
    """The head lay still, so in the second run's tilted, shifted grid it seems to have moved."""
    first, second = straight.take(np.r_[0, 2:12]), straight.take(np.r_[1, 12:22])
    move = np.array([1.5, -4, 2, 0.1, 0, 0.05])
    turn = Rotation.from_rotvec(move[3:]).as_matrix()
    centre = apply_affine(straight.affine, (np.array(straight.mask.shape) - 1) / 2)
    pose = from_matvec(turn, centre + move[:3] - turn @ centre)
    seen = spoil(second, Artefacts(np.tile(move, (11, 1))), 30, 1)
    seen = replace(seen, affine=np.linalg.solve(pose, seen.affine), gradients=second.gradients)
    runs = {"sub-01_run-1": (spoil(first, Artefacts(), 30), "j"), "sub-01_run-2": (seen, "j")}
    bids = write(tmp_path / "bids", runs)
    folder, truth = (
        run(bids, tmp_path / "out", "--merge-runs"),
        straight.take(np.r_[0, 2:12, 1, 12:22]),
    )
    assert table_error(folder, truth) < 1
    assert image_error(nib.load(one(folder, "_desc-preproc_dwi.nii.gz")), truth) < 45
    for flags in (["--no-correction"], ["--ignore", "motion"]):
        words = [str(bids), str(tmp_path / "other"), "participant", *QUICK, "--merge-runs"]
        assert main([*words, *flags]) and "merged" in capfd.readouterr().err


def test_a_mended_field_map_is_noticed_by_the_command(tmp_path, small, capfd):
    runs = {"sub-01_dir-PA": (small.scan, "j"), "sub-01_dir-AP": (small.scan.take([0]), "j-")}
    bids = write(tmp_path / "bids", runs)

    def computes():
        run(bids, tmp_path / "out")
        return "already up to date" not in capfd.readouterr().err

    assert computes() and not computes()
    one(bids / "sub-01/dwi", "AP_dwi.json").write_text('{"PhaseEncodingDirection": "j-"}')
    assert computes()


def test_a_mended_sidecar_is_noticed_by_the_workflow(tmp_path, small):
    stem = write(tmp_path, {"sub-01": (small.scan, "j")}) / "sub-01/dwi/sub-01_dwi"

    def written():
        workflow = init_correction_wf()
        workflow.base_dir = tmp_path / "work"
        for name, ending in (("dwi", ".nii.gz"), ("bval", ".bval"), ("bvec", ".bvec")):
            setattr(workflow.inputs.inputnode, f"{name}_file", f"{stem}{ending}")
        workflow.run()
        path = next(workflow.base_dir.rglob("*preproc_dwi.json"))
        return json.loads(path.read_text())["PhaseEncodingDirection"], path.stat().st_mtime_ns

    assert written() == written()
    stem.with_suffix(".json").write_text('{"PhaseEncodingDirection": "i-"}')
    assert written()[0] == "i-"


def test_python_reads_the_units_of_a_field_map(raw, straight, tmp_path):
    hz, scan = displacement(straight) / READOUT, raw[0]
    nib.Nifti1Image(2 * np.pi * hz, scan.affine).to_filename(tmp_path / "map.nii")
    (tmp_path / "map.json").write_text('{"Units": "rad/s"}')
    result = fodbids.correct(
        unmask(scan.signal, scan.mask),
        scan.gradients.bvals,
        scan.gradients.directions,
        affine=scan.affine,
        phase_encoding="j",
        readout_time=READOUT,
        fieldmap=tmp_path / "map.nii",
        ignore=["motion", "eddy", "outliers"],
    )
    assert np.abs(result.fieldmap.get_fdata() - hz)[straight.mask].max() < 3
