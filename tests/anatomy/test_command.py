"""The command with a T1w image: its alignment, its space, and the labels that were made on it."""

import json
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from fodbids.anatomy.files.find import AnatomyFiles, find_anatomy, image_of_labels
from fodbids.cli.main import main
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.sphere import axis_angle
from fodbids.errors import InputError
from fodbids.io.images import load_image, save_image
from fodbids.io.runs import Run
from fodbids.io.templates import OFFLINE_SPACE
from fodbids.spaces.sampling import grid_points, pull_labels

QUICK = ["--models", "dti", "--skip-bids-validation", "--no-correction", "--streamlines", "300"]
T1W = "sub-01/anat/sub-01_T1w.nii.gz"


def run(bids, out, *flags):
    return main([str(word) for word in (bids, out, "participant", *QUICK, *flags)])


def qc(out):
    return json.loads((out / "sub-01/dwi/sub-01_desc-qc_dwi.json").read_text())


def write_labels(path, labels, affine):
    save_image(path, labels.astype("i2"), affine)
    rows = "".join(f"{n}\tr{n}\n" for n in np.unique(labels)[1:])
    path.with_name(path.name.replace(".nii.gz", ".tsv")).write_text("index\tname\n" + rows)
    return path


@pytest.fixture(scope="module")
def labels(brain):
    """Eight octants on the scan's grid."""
    above = np.array(brain.scan.mask.shape) // 2 <= np.indices(brain.scan.mask.shape).T
    return (1 + above @ [1, 2, 4]).T * brain.scan.mask


@pytest.fixture(scope="module")
def done(tmp_path_factory, write_bids, brain, t1w, pose, labels):
    """Labels come on the T1w's grid, and as FreeSurfer's with their own image in another pose."""
    root = tmp_path_factory.mktemp("anatomy")
    bids, out = write_bids(root / "bids", {"sub-01": brain.scan}), root / "out"
    save_image(bids / T1W, t1w.volume, t1w.affine)
    world = grid_points(t1w.volume.shape, np.linalg.solve(pose, t1w.affine))
    lesion = np.linalg.norm(world - [30, 0, 20], axis=-1) < 12
    save_image(bids / "sub-01/anat/sub-01_label-lesion_roi.nii.gz", lesion, t1w.affine)
    on_t1w = pull_labels(labels, brain.scan.affine, world)
    own = write_labels(root / "mine.nii.gz", on_t1w, t1w.affine)
    (mri := root / "freesurfer/sub-01/mri").mkdir(parents=True)
    elsewhere = np.linalg.inv(pose) @ np.linalg.inv(pose) @ t1w.affine
    nib.MGHImage(t1w.volume, elsewhere).to_filename(mri / "orig.mgz")
    cortex = np.where(on_t1w, on_t1w + 1010, 0).astype("i4")
    nib.MGHImage(cortex, elsewhere).to_filename(mri / "aparc+aseg.mgz")
    flags = ["--output-spaces", "anat", "T1w:res-4", "--tract-format", "trx", "tck"]
    assert run(bids, out, *flags, "--atlases", own, mri / "aparc+aseg.mgz") == 0
    return bids, out / "sub-01/dwi"


def test_both_transforms_are_written_for_mrtrix_and_itk(done, pose, brain):
    points = apply_affine(brain.scan.affine, np.argwhere(brain.scan.mask))
    for name, truth in (("T1w_to-dwi", pose), ("dwi_to-T1w", np.linalg.inv(pose))):
        matrix = np.loadtxt(path := done[1] / f"sub-01_from-{name}_mode-image_xfm.txt")
        assert np.abs(apply_affine(matrix, points) - apply_affine(truth, points)).max() < 1
        numbers = np.array(path.with_suffix(".tfm").read_text().split("\n")[3].split()[1:], float)
        lps = (points * [-1, -1, 1]) @ numbers[:9].reshape(3, 3).T + numbers[9:]
        assert lps * [-1, -1, 1] == pytest.approx(apply_affine(matrix, points), abs=1e-4)


@pytest.mark.skipif(not shutil.which("mrtransform"), reason="needs MRtrix3")
def test_mrtransform_puts_the_scan_where_we_do(done, tmp_path):
    fa, transform = "model-tensor_param-fa_dwimap.nii.gz", "from-dwi_to-T1w_mode-image_xfm.txt"
    words = ["mrtransform", f"sub-01_{fa}", tmp_path / "fa.nii", "-linear", f"sub-01_{transform}"]
    subprocess.run(words, cwd=done[1], check=True)
    theirs, ours = map(nib.load, (tmp_path / "fa.nii", done[1] / f"sub-01_space-T1w_{fa}"))
    assert theirs.affine == pytest.approx(ours.affine, abs=1e-3)


@pytest.mark.parametrize("space", ["space-T1w", "space-T1w_res-4"])
def test_fibres_turn_with_the_head(done, space, brain, pose):
    single = (np.linalg.norm(brain.peaks, axis=-1) @ [1, -1, -1]) > 0.6
    places = apply_affine(pose @ brain.scan.affine, np.argwhere(brain.scan.mask)[single])
    truth = brain.peaks[single, 0] @ pose[:3, :3].T

    def at(name):
        values, affine = load_image(done[1] / f"sub-01_{space}_model-{name}_dwimap.nii.gz")
        return values[tuple(np.rint(apply_affine(np.linalg.inv(affine), places)).astype(int).T)]

    fod = find_peaks(at("dti_param-fod"), Workers())[:, 0]
    for found in (fod, at("dti_param-peaks")[:, :3], at("tensor_param-v1")):
        assert np.median(axis_angle(found, truth)) < 6


def test_streamlines_move_with_the_head(done, pose):
    native, moved = (
        nib.streamlines.load(done[1] / f"sub-01_{space}model-dti_track-det_tractogram.tck")
        for space in ("", "space-T1w_")
    )
    expected = apply_affine(pose, native.streamlines.get_data())
    assert np.abs(moved.streamlines.get_data() - expected).max() < 1


@pytest.mark.parametrize(("atlas", "first"), [("mine", 0), ("aparcaseg", 1010)])
def test_labels_come_through_their_own_images_alignment(done, labels, atlas, first):
    placed = load_image(done[1] / f"sub-01_seg-{atlas}_dseg.nii.gz")[0]
    assert np.mean(placed[labels > 0] == labels[labels > 0] + first) > 0.99
    assert qc(done[1].parents[1])["Atlases"][atlas]["Space"] == "anat"


def test_the_lesion_reaches_the_scan_and_the_report_shows_the_alignment(done):
    lesion, affine = load_image(done[1] / "sub-01_desc-lesion_mask.nii.gz")
    assert apply_affine(affine, ndimage.center_of_mass(lesion)) == pytest.approx([30, 0, 20], abs=1)
    page = (done[1].parents[1] / "sub-01.html").read_text()
    assert "should follow the edge of the white matter" in page and "could not be drawn" not in page


def test_the_group_level_takes_no_anatomical_space_for_a_template(done):
    out = done[1].parents[1]
    assert main([str(done[0]), str(out), "group", "--output-spaces", "T1w", "--no-report"]) == 0
    assert not list(out.glob("group/space-*"))


def test_another_head_is_not_used(tmp_path, done, t1w):
    bids = shutil.copytree(done[0], tmp_path / "bids")
    save_image(bids / T1W, t1w.volume[::-1], t1w.affine)
    assert run(bids, tmp_path / "out", "--no-report", "--output-spaces", "T1w") == 65
    assert "does not match the scan" in " ".join(qc(tmp_path / "out")["Warnings"])
    assert not [*tmp_path.glob("out/**/*xfm*"), *tmp_path.glob("out/**/*space-T1w*")]


@pytest.mark.parametrize("fault", ["unfetched", "cut short"])
def test_a_broken_image_matters_only_to_a_flag_that_needs_it(
    tmp_path, write_bids, small, t1w, fault, capfd
):
    bids = write_bids(tmp_path / "bids", {"sub-01": small.scan})
    save_image(path := bids / T1W, t1w.volume, t1w.affine)
    path.write_bytes(path.read_bytes()[: 0 if fault == "unfetched" else 90_000])
    assert run(bids, tmp_path / "out", "--no-report") == 0
    assert "T1w" not in " ".join(qc(tmp_path / "out")["Warnings"])
    capfd.readouterr()
    assert run(bids, tmp_path / "out", "--no-report", "--output-spaces", "T1w") in (65, 66)
    assert "sub-01_T1w.nii.gz" in capfd.readouterr().err


def test_labels_on_another_grid_get_a_warning_without_a_t1w(tmp_path, write_bids, small):
    bids = write_bids(tmp_path / "bids", {"sub-01": small.scan})
    fine = small.scan.mask.repeat(2, 0).repeat(2, 1).repeat(2, 2)
    atlas = write_labels(tmp_path / "a.nii.gz", 1 * fine, small.scan.affine * [0.5, 0.5, 0.5, 1])
    assert run(bids, tmp_path / "out", "--no-report", "--atlases", atlas) == 0
    assert "by its header alone" in " ".join(qc(tmp_path / "out")["Warnings"])


def test_the_sessions_t1w_comes_first_then_the_subjects_then_a_t2w(tmp_path):
    names = ["ses-2/anat/sub-01_ses-2_T1w", "ses-1/anat/sub-01_ses-1_T1w"]
    names += ["ses-2/anat/sub-01_ses-2_T2w", "ses-2/anat/sub-01_ses-2_space-MNI305_T1w"]
    paths = [tmp_path / f"sub-01/{name}.nii.gz" for name in names]
    for number, path in enumerate(paths):
        save_image(path, np.ones((4, 4, 4)), np.diag([1 + 5 * number, 1, 1, 1]))
    save_image(labels := tmp_path / "labels.nii", np.ones((8, 8, 8)), np.diag([3, 0.5, 0.5, 1]))
    assert image_of_labels(labels, paths) == paths[1]
    scan = Run(tmp_path / "dwi.nii", "sub-01_ses-2", "01", "2", dataset=tmp_path)
    for path in paths[:3]:
        assert find_anatomy(scan) == AnatomyFiles(path)
        path.unlink()
    assert find_anatomy(scan) is None


def test_a_templates_registration_leaves_the_lesion_out(done, tmp_path, monkeypatch):
    def stop(scan, affine, template, brain, grid, ignored, workers):
        raise InputError(f"{ignored.sum()} voxels were to be ignored")

    monkeypatch.setattr("fodbids.spaces.files.normalise", stop)
    assert run(done[0], tmp_path, "--no-report", "--tracking", "none", "--bundles", "CST") == 65
    lesion = load_image(done[1] / "sub-01_desc-lesion_mask.nii.gz")[0]
    assert f" {lesion.sum():.0f} voxels were" in qc(tmp_path)["Spaces"][OFFLINE_SPACE]["Reason"]
