"""Lesion masks: which are found, how they are read, and where they land on the scan."""

import json

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

import fodbids
from fodbids.anatomy.files.aligned import load_anatomy
from fodbids.anatomy.files.find import AnatomyFiles
from fodbids.anatomy.files.lesions import find_lesions
from fodbids.anatomy.files.placing import LesionPlacer
from fodbids.cli.main import main
from fodbids.core.scan import unmask
from fodbids.core.tensor import fit_tensors
from fodbids.errors import InputError
from fodbids.io.images import load_image, save_image
from fodbids.io.runs import Run
from fodbids.spaces.normalise import Registration
from fodbids.spaces.sampling import grid_points

HERE, THERE, RADIUS = np.array([30, 0, 20]), np.array([-28, -30, 24]), 12
ROI = "label-lesion_roi"


def ball(shape, to_scan, centre=HERE):
    return np.linalg.norm(grid_points(shape, to_scan) - centre, axis=-1) < RADIUS


class Dataset:
    """One subject, whose T1w the scan has been aligned with."""

    def __init__(self, root, scan, maps, t1w, pose):
        self.root, self.scan, self.maps, self.t1w, self.pose = root, scan, maps, t1w, pose
        self.drawn = ball(t1w.volume.shape, np.linalg.solve(pose, t1w.affine))
        self.anatomy = None

    def save(self, name, values, affine=None, folder="anat", code="scanner"):
        path = self.root / f"sub-01/{folder}/sub-01_{name}.nii.gz"
        save_image(path, values, self.t1w.affine if affine is None else affine, code)
        return path

    def add_t1w(self, name="T1w"):
        self.anatomy = self.save(name, self.t1w.volume)

    def place(self, source="sub-01"):
        run = Run(self.root / "dwi.nii", source, "01", dataset=self.root)
        placer = LesionPlacer(
            self.maps, self.scan.mask, self.scan.affine, "", {self.anatomy: self.pose}
        )
        return placer.place(find_lesions(run, [], self.anatomy))

    def dice(self, placed, centres=(HERE,)):
        true = np.any([ball(self.scan.mask.shape, self.scan.affine, at) for at in centres], axis=0)
        return 2 * (true & placed.mask).sum() / (true.sum() + placed.mask.sum())


@pytest.fixture(scope="module")
def maps(brain):
    tensors = fit_tensors(brain.scan.signal, brain.scan.gradients)
    return tuple(unmask(v, brain.scan.mask) for v in (brain.scan.b0, tensors.fa, tensors.md))


@pytest.fixture
def data(tmp_path, brain, maps, t1w, pose):
    return Dataset(tmp_path, brain.scan, maps, t1w, pose)


@pytest.mark.parametrize(
    "name", [ROI, f"space-T1w_{ROI}", "desc-lesion_mask", "label-L_desc-T1lesion_mask", "lesion"]
)
def test_a_mask_on_the_t1w_is_known_by_any_usual_name(data, name):
    data.add_t1w()
    data.save("desc-lesionfilled_T1w", data.t1w.volume)
    data.save(name, data.drawn)
    placed = data.place()
    assert data.dice(placed) > 0.9 and not placed.warnings
    assert [(one["Used"], one["Space"]) for one in placed.facts] == [(True, "sub-01_T1w.nii.gz")]


@pytest.mark.parametrize("has_t1w", [False, True])
@pytest.mark.parametrize("folder", ["anat", "dwi"])
def test_a_mask_on_the_scans_grid_stays_as_it_is(data, folder, has_t1w):
    if has_t1w:
        data.add_t1w()
    data.save(ROI, ball(data.scan.mask.shape, data.scan.affine), data.scan.affine, folder)
    assert data.dice(placed := data.place()) == 1 and not placed.warnings


def test_without_its_t1w_a_mask_goes_by_its_header_with_a_warning(data):
    data.save(ROI, data.drawn, np.linalg.solve(data.pose, data.t1w.affine))
    assert data.dice(placed := data.place()) > 0.9 and "header alone" in placed.warnings[0]


def test_a_mask_of_another_run_goes_through_that_runs_image(data):
    data.add_t1w("run-1_T1w")
    moved = from_matvec(np.eye(3), [4, -12, 10]) @ data.t1w.affine
    data.save("run-2_T1w", data.t1w.volume, moved)
    data.save(f"run-2_{ROI}", data.drawn, moved)
    assert data.dice(data.place()) > 0.9
    assert load_anatomy(AnatomyFiles(data.anatomy)).lesion is None


def test_a_blank_header_is_replaced_by_the_t1ws(data):
    data.add_t1w()
    data.save(ROI, data.drawn, np.eye(4))
    assert data.dice(placed := data.place()) > 0.9 and "blank header" in placed.warnings[0]
    assert (load_anatomy(AnatomyFiles(data.anatomy)).lesion == data.drawn).all()


@pytest.mark.parametrize("height", [1, 255])
def test_an_interpolated_mask_is_cut_at_half_its_height(data, height):
    data.add_t1w()
    data.save(ROI, height * ndimage.shift(data.drawn.astype("f4"), 0.2))
    assert data.dice(data.place()) > 0.88
    assert load_anatomy(AnatomyFiles(data.anatomy)).lesion.sum() < 1.1 * data.drawn.sum()


def test_several_masks_and_all_their_labels_are_joined(data):
    data.add_t1w()
    other = ball(data.drawn.shape, np.linalg.solve(data.pose, data.t1w.affine), THERE)
    data.save(f"desc-acute_{ROI}", data.drawn * (1 + 3 * (np.indices(other.shape)[0] % 2)))
    data.save(f"desc-chronic_{ROI}", other)
    assert data.dice(data.place(), (HERE, THERE)) > 0.9
    assert (load_anatomy(AnatomyFiles(data.anatomy)).lesion == data.drawn | other).all()


def test_a_lesion_smaller_than_a_voxel_is_kept(data):
    speck = np.zeros((9, 9, 9), bool)
    speck[3:6, 3:5, 3:5] = True
    data.save(f"space-dwi_{ROI}", speck, from_matvec(np.eye(3), HERE))
    assert 1 <= data.place().mask.sum() <= 2


@pytest.mark.parametrize("fault", ["inverted", "misses the brain", "0.5 or more", "readable"])
def test_a_bad_mask_is_named_and_spoils_nothing(data, fault):
    data.add_t1w()
    data.save(f"desc-good_{ROI}", data.drawn)
    values = {"inverted": ~data.drawn, "0.5 or more": 0.2 * data.drawn}.get(fault, data.drawn)
    away = from_matvec(np.eye(3), [300 * (fault == "misses the brain"), 0, 0])
    path = data.save(f"desc-bad_{ROI}", values, away @ data.t1w.affine)
    if fault == "readable":
        path.write_bytes(b"no image" * 99)
    placed = data.place()
    (warning,) = placed.warnings
    assert path.name in warning and fault in warning and data.dice(placed) > 0.9
    assert (load_anatomy(AnatomyFiles(data.anatomy)).lesion == data.drawn).all()


def test_another_sessions_mask_is_named_and_warned_of_only_if_there_is_no_other(data):
    on_scan = ball(data.scan.mask.shape, data.scan.affine), data.scan.affine
    data.save(f"ses-1_{ROI}", *on_scan, "ses-1/anat")
    assert (placed := data.place("sub-01_ses-2")).mask is None
    assert "another session" in placed.warnings[0]
    data.save(f"ses-2_{ROI}", *on_scan, "ses-2/anat")
    assert not (placed := data.place("sub-01_ses-2")).warnings
    assert [one["Used"] for one in placed.facts] == [True, False]


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("space-MNI152NLin2009aSym_", ""),
        ("space-MNI152NLin6Asym_", "not installed"),
        ("", "names no"),
    ],
)
def test_a_mask_in_a_template_goes_through_the_warp(data, monkeypatch, name, warning):
    def registered(scan, affine, *template, workers):
        places = grid_points(scan.shape, affine) + THERE - HERE
        return Registration(np.eye(4), places, places, {"Plausible": True})

    monkeypatch.setattr("fodbids.anatomy.files.placing.normalise", registered)
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(data.root / "none"))
    data.add_t1w()
    grid = from_matvec(np.diag([-2, 2, 2]), [90, -126, -72])
    data.save(name + ROI, ball((91, 109, 91), grid, THERE), grid, code="mni")
    assert data.dice(placed := data.place()) > 0.9
    assert warning in "".join(placed.warnings) and len(placed.warnings) == bool(warning)


def test_the_command_and_python_give_a_mask_to_the_search_without_a_t1w(
    tmp_path, write_bids, small, monkeypatch
):
    def stop(scan, affine, template, brain, grid, ignored, workers):
        raise InputError(f"{ignored.sum()} voxels were to be ignored")

    monkeypatch.setattr("fodbids.spaces.files.normalise", stop)
    monkeypatch.setattr("fodbids.api.bundle_result.normalise", stop)
    scan, out = small.scan, tmp_path / "out"
    bids = write_bids(tmp_path / "bids", {"sub-01": scan})
    centre = apply_affine(scan.affine, np.argwhere(scan.mask).mean(0))
    lesion = np.linalg.norm(grid_points(scan.mask.shape, scan.affine) - centre, axis=-1) < 4
    save_image(path := bids / f"sub-01/anat/sub-01_{ROI}.nii.gz", lesion, scan.affine)
    flags = "--models dti --skip-bids-validation --no-correction --tracking none --no-report"
    assert main([str(bids), str(out), "participant", *flags.split(), "--bundles", "CST"]) == 65
    qc = json.loads((out / "sub-01/dwi/sub-01_desc-qc_dwi.json").read_text())
    assert qc["Lesions"][0]["Source"] == path.name and f" {lesion.sum()} voxels" in str(
        qc["Spaces"]
    )
    assert (load_image(out / "sub-01/dwi/sub-01_desc-lesion_mask.nii.gz")[0] == lesion).all()

    stem = bids / "sub-01/dwi/sub-01_dwi"
    result = fodbids.fit(f"{stem}.nii.gz", f"{stem}.bval", f"{stem}.bvec", model="dti")
    for given in (path, [str(path)], lesion, nib.load(path)):
        with pytest.raises(InputError, match=f"^{lesion.sum()} voxels"):
            result.bundles(["CST"], lesion=given)
    with pytest.raises(InputError, match="seems inverted"):
        result.bundles(["CST"], lesion=~lesion)
