import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from fodbids.core.frames import table_frame
from fodbids.core.scan import Gradients, Scan
from fodbids.errors import InputError
from fodbids.inputs.checks.coherence import CHANGES, check_gradients, describe

OBLIQUE = Rotation.from_euler("xyz", [24, -13, 17], degrees=True).as_matrix() * [2, 2, 2.6]
LAYOUTS = {
    "ras": np.diag([2.0, 2, 2]),
    "las": np.diag([-2.0, 2, 2]),
    "lps": np.diag([-2.0, -2, 2]),
    "sagittal": np.array([[0.0, 0, 2], [-2, 0, 0], [0, 2, 0]]),
    "oblique": OBLIQUE,
    "oblique mirrored": OBLIQUE * [1, -1, 1],
}


@pytest.mark.parametrize(
    ("layout", "world"),
    [("las", [-1, 2, 3]), ("ras", [-1, 2, 3]), ("lps", [1, -2, 3]), ("sagittal", [3, -1, 2])],
)
def test_fsl_vectors_by_hand(layout, world):
    np.testing.assert_allclose(table_frame(from_matvec(LAYOUTS[layout]), "fsl") @ [1, 2, 3], world)


@settings(derandomize=True, database=None, deadline=None)
@given(
    turn=st.tuples(*[st.floats(-3, 3)] * 3),
    sizes=st.tuples(*[st.floats(0.05, 8)] * 3),
    mirror=st.sampled_from([-1, 1]),
)
def test_frames_hold_for_any_placement(turn, sizes, mirror):
    axes = Rotation.from_rotvec(turn).as_matrix() * [1, mirror, 1]
    affine = from_matvec(axes * sizes).astype(np.float32).astype(float)
    fsl = table_frame(affine, "fsl")
    np.testing.assert_allclose(table_frame(affine, "voxel"), axes, atol=1e-5)
    assert np.linalg.det(fsl) == pytest.approx(-1)
    # FSL's tables survive reversing the first image axis unchanged.
    np.testing.assert_allclose(table_frame(affine * [-1, 1, 1, 1], "fsl"), fsl, atol=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_world_directions(store, phantom, layout):
    gradients = store(affine=from_matvec(LAYOUTS[layout])).read().scan.gradients
    np.testing.assert_allclose(gradients.directions, phantom.scan.gradients.directions, atol=1e-5)


@pytest.mark.skipif(not shutil.which("mrinfo"), reason="needs MRtrix3")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_world_directions_agree_with_mrtrix(store, layout):
    stored = store(affine=from_matvec(LAYOUTS[layout]))
    ours, run = stored.read().scan.gradients.directions, stored.run
    command = ["mrinfo", run.dwi, "-fslgrad", run.bvec, run.bval, "-dwgrad"]
    theirs = np.loadtxt(subprocess.check_output(command, text=True).splitlines())
    np.testing.assert_allclose(ours, theirs[:, :3], atol=1e-4)


def test_header_rounding_is_tolerated_and_shear_is_not(store):
    stored = store(affine=from_matvec(OBLIQUE))
    stored.affine = stored.affine.round(3)
    directions = stored.read().scan.gradients.directions
    np.testing.assert_allclose(directions, stored.scan.gradients.directions, atol=1e-3)
    stored.affine[:3, 1] += 0.1 * stored.affine[:3, 0]
    with pytest.raises(InputError, match="nii.gz: the voxel axes are sheared by 5.7"):
        stored.read()


def test_convention_can_be_overridden(store):
    stored = store(affine=from_matvec(OBLIQUE))
    world = stored.scan.gradients.directions
    for convention, bvecs in (("voxel", stored.bvecs * [-1, 1, 1]), ("world", world)):
        stored.bvecs = bvecs
        loaded = stored.read(bvec_convention=convention)
        np.testing.assert_allclose(loaded.scan.gradients.directions, world, atol=1e-5)


def test_every_flip_and_swap_is_found_and_undone(store):
    axes = Rotation.from_euler("xyz", [-20, 10, 30], degrees=True).as_matrix() * [2, 2, 2.6]
    stored = store(size=28, affine=from_matvec(axes), shells=((1000, 12),))
    scan, frame = stored.scan, table_frame(stored.affine, "fsl")
    assert check_gradients(scan, frame).status == "passed"
    for change in CHANGES[1:]:
        directions = stored.bvecs @ change.T @ frame.T
        wrong = Gradients(scan.gradients.bvals, directions, scan.gradients.shells)
        check = check_gradients(Scan(scan.signal, scan.mask, scan.affine, wrong), frame)
        assert check.status == "failed", describe(change)
        assert abs(np.trace(check.change @ change)) == 3, describe(change)


def test_wrong_table_is_corrected_only_on_request(store):
    stored = store(size=24, affine=from_matvec(LAYOUTS["sagittal"]))
    world = stored.scan.gradients.directions
    assert stored.read(correct_gradients=True).qc["GradientCheck"]["Corrected"] is False
    stored.bvecs[:, 1] *= -1
    loaded = stored.read()
    assert "LOOKS WRONG" in loaded.warnings[0] and "(x,-y,z)" in loaded.warnings[0]
    np.testing.assert_allclose(loaded.scan.gradients.directions, world * [1, 1, -1], atol=1e-5)
    loaded = stored.read(correct_gradients=True)
    assert (
        "corrected as requested" in loaded.warnings[0] and loaded.qc["GradientCheck"]["Corrected"]
    )
    np.testing.assert_allclose(loaded.scan.gradients.directions, world, atol=1e-5)


def test_weak_evidence_warns_but_corrects_nothing(store):
    stored = store(size=12)
    stored.bvecs[:, 0] *= -1
    loaded = stored.read(correct_gradients=True)
    assert "may be wrong" in loaded.warnings[0] and not loaded.qc["GradientCheck"]["Corrected"]


def test_a_slab_cannot_show_the_sign_across_it(store):
    stored = store(size=32)
    stored.data = stored.data[:, :, [13, 17]]
    check = stored.read(correct_gradients=True).qc["GradientCheck"]
    assert (check["Status"], check["Passed"], check["Corrected"]) == ("inconclusive", None, False)
    assert "inconclusive" in check["Message"] and "(x,y,-z)" in check["Message"]


def test_tissue_without_fibres_is_inconclusive(stored):
    noise = np.random.default_rng(0).normal(0, 20, (20, 20, 20, 34))
    stored.data = (np.where(stored.bvals, 400, 1000) + noise).astype(np.float32)
    assert stored.read().qc["GradientCheck"]["Status"] == "inconclusive"


def test_large_scan_is_pooled_and_still_checked(store):
    stored = store(size=32, shells=((1000, 12),))
    stored.data = stored.data.repeat(2, 0).repeat(2, 1).repeat(2, 2)
    stored.bvecs = stored.bvecs[:, [1, 0, 2]]
    loaded = stored.read()
    assert loaded.qc["MaskVoxels"] > 100_000 and loaded.qc["GradientCheck"]["BestChange"] == "y,x,z"
