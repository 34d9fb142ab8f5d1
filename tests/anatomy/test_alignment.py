"""The rigid alignment with an anatomical image, and the distortion that it reveals."""

from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from fodbids.anatomy.alignment import align
from fodbids.anatomy.distortion import unwarp
from fodbids.anatomy.matching import Anatomical


def error(found, truth, scan):
    """Millimetres at the brain's centre, and degrees."""
    left = np.linalg.solve(truth, found)
    centre = apply_affine(scan.affine, np.argwhere(scan.mask).mean(0))
    turn = np.degrees(Rotation.from_matrix(left[:3, :3]).magnitude())
    return max(np.linalg.norm(apply_affine(left, centre) - centre), turn)


@pytest.fixture(scope="module")
def scan(brain, contrasts):
    return contrasts(brain.scan)


def test_a_head_is_found_from_a_header_that_is_far_off(scan, t1w, pose):
    tilt = from_matvec(Rotation.from_euler("y", 9, degrees=True).as_matrix(), [70, 0, -40])
    found = align(replace(scan, affine=tilt @ scan.affine), t1w)
    assert found.is_sound and error(found.transform @ tilt, pose, scan) < 0.5


def test_another_contrast_serves(scan, brain):
    t2w = np.zeros(scan.mask.shape)
    t2w[scan.mask] = brain.tissues @ [300, 450, 1000]
    moved = from_matvec(np.eye(3), [5, -7, 3])
    found = align(scan, Anatomical(t2w, moved @ scan.affine))
    assert found.is_sound and error(found.transform, moved, scan) < 0.5


@pytest.mark.parametrize("fault", ["shuffled", "noise"])
def test_an_image_of_something_else_is_noticed(scan, t1w, fault):
    """All simulated people have the template's folds, so this one's are turned back to front."""
    noise = np.random.default_rng(0).random(t1w.volume.shape)
    other = replace(t1w, volume=t1w.volume[::-1] if fault == "shuffled" else noise)
    assert not align(scan, other).is_sound


def test_a_scan_too_small_to_judge_is_not_believed(scan, brain):
    """Even in its true place: so few voxels could be made to fit anywhere."""
    crop = np.zeros_like(scan.mask)
    crop[22:30, 28:36, 28:36] = True
    small = replace(scan, mask=crop)
    assert align(small, Anatomical(brain.t1w, scan.affine)).likeness == 0


def test_a_lesion_is_left_out(scan, t1w, pose):
    lesion = np.zeros(t1w.volume.shape, bool)
    lesion[:45] = True
    harmed = replace(t1w, volume=np.where(lesion, np.roll(t1w.volume, 2, 1), t1w.volume))
    assert error(align(scan, harmed).transform, pose, scan) > 2
    assert error(align(scan, replace(harmed, lesion=lesion)).transform, pose, scan) < 0.5


def test_distortion_is_found_along_its_own_axis(distorted, contrasts, t1w, shift, brain):
    found = unwarp(contrasts(distorted), t1w, 1)
    white = np.zeros(shift.shape, bool)
    white[brain.scan.mask] = brain.tissues[:, 0] > 0.5
    left = np.sqrt(np.mean((found.shift - shift)[white] ** 2))
    assert left < 0.4 * np.sqrt(np.mean(shift[white] ** 2))
    assert found.doubt is None


def test_no_distortion_is_invented(scan, t1w):
    assert "no better" in unwarp(scan, t1w, 1).doubt


def test_a_wrong_axis_is_noticed(distorted, contrasts, t1w):
    assert "axis j" in unwarp(contrasts(distorted), t1w, 0).doubt
