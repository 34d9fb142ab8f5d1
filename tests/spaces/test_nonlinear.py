import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.core.sphere import axis_angle, hemisphere, unit
from fodbids.spaces.nonlinear import JACOBIAN_LIMITS, Deformation, relax
from fodbids.spaces.normalise import normalise, warp_fod
from fodbids.spaces.reorient import reorient
from fodbids.spaces.sampling import grid_points, pull, pull_labels

GRID = from_matvec(4 * np.eye(3), [-70, -70, -70])
SAGITTAL = from_matvec(4 * np.eye(3)[:, [1, 2, 0]] * [1, 1, -1], [70, -70, -70])
SHAPE = (36, 36, 36)
TURN = Rotation.from_euler("xyz", [12, -8, 10], degrees=True).as_matrix()


def to_template(points):
    """The true map from the scan's world: a turn, a shift and waves of 4 mm."""
    return points @ TURN + [3, -2, 4] + 4 * np.sin(points[..., [1, 2, 0]] / 13)


def tissue(points):
    """White matter's share, in blobs, and the brain."""
    waves = np.random.default_rng(0).normal(0, 0.13, (3, 30))
    white = 1 / (1 + np.exp(-np.cos(points @ waves + np.arange(30)).sum(-1) / 2))
    return white, np.linalg.norm(points / [50, 60, 46], axis=-1) < 1


def register(slices=slice(None), scan_axes=SAGITTAL, lesion=None, ignored=None, threads=1):
    white, brain = tissue(grid_points(SHAPE, GRID))
    template = ((3 - 2 * white) * brain)[..., None]  # white matter is dark in it
    white, mask = tissue(to_template(grid_points(SHAPE, SAGITTAL)))
    noise = np.random.default_rng(1).normal(0, 0.02, (*SHAPE, 2))
    scan = (np.stack([2 - white, 0.1 + 0.6 * white], -1) + noise) * mask[..., None]
    if lesion is not None:
        scan[lesion] = np.roll(scan, 2, 0)[lesion]
    found = normalise(scan[:, slices], scan_axes, template, brain, GRID, ignored, Workers(threads))
    return found, brain


def misses(points, where):
    return np.linalg.norm(to_template(points) - grid_points(SHAPE, GRID), axis=-1)[where]


def determinants(warp, affine):
    return np.linalg.det(np.stack(np.gradient(warp, axis=(0, 1, 2)), -1)) / np.linalg.det(affine)


@pytest.fixture(scope="module")
def registered():
    return register()


def test_a_known_warp_is_recovered_across_contrasts_and_axis_orders(registered):
    found, brain = registered
    assert found.facts["Plausible"] and found.facts["Nonlinear"]
    assert misses(grid_points(SHAPE, found.transform @ GRID), brain).mean() > 4
    assert misses(found.warp, brain).mean() < 1.8


def test_threads_do_not_change_the_warps(registered):
    alone, shared = registered[0], register(threads=3)[0]
    np.testing.assert_array_equal(shared.warp, alone.warp)
    np.testing.assert_array_equal(shared.inverse_warp, alone.inverse_warp)


def test_ignored_voxels_do_not_pull(registered):
    """The lesion holds tissue from 8 mm away, which a registration would follow."""
    lesion = np.linalg.norm(grid_points(SHAPE, SAGITTAL) - [15, 10, 0], axis=-1) < 22
    near = np.linalg.norm(grid_points(SHAPE, GRID) - to_template(np.array([15, 10, 0])), axis=-1)
    misled, spared = (
        misses(register(lesion=lesion, ignored=ignored)[0].warp, near < 16).mean()
        for ignored in (None, lesion)
    )
    assert spared < 0.7 * misled


def test_the_warps_undo_each_other_and_do_not_fold(registered):
    found, brain = registered
    there_and_back = pull(found.inverse_warp, SAGITTAL, found.warp[brain])
    assert np.abs(there_and_back - grid_points(SHAPE, GRID)[brain]).max() < 0.6
    assert determinants(found.warp, GRID).min() > 0.2
    assert determinants(found.inverse_warp, SAGITTAL).min() > 0.2


def test_a_brain_cut_off_by_the_field_of_view_is_not_stretched_to_fill_the_template():
    found, brain = register(slice(0, 23))
    top = brain & (grid_points(SHAPE, GRID)[..., 2] > 36)
    assert found.facts["Nonlinear"] and found.facts["Coverage"] < 0.9
    assert not pull(np.ones((36, 23, 36)), SAGITTAL, found.warp[top]).any()


def test_an_implausible_affine_is_not_bent_into_shape():
    found, _ = register(scan_axes=SAGITTAL * [[2], [1], [1], [1]])
    assert found.facts["Stretch"] > 1.5 and not found.facts["Plausible"]
    assert found.warp == pytest.approx(grid_points(SHAPE, found.transform @ GRID), abs=1e-3)


def test_a_fold_is_smoothed_away_and_the_rest_is_left_alone():
    shifts = np.full((30, 30, 30, 3), 2, np.float32)
    shifts[5:8, 5:8, 5:8, 0] += 4
    assert Deformation(shifts, GRID).volume_change().min() < 0
    relaxed = relax(shifts)
    assert Deformation(relaxed, GRID).volume_change().min() >= JACOBIAN_LIMITS[0]
    assert relaxed[20:] == pytest.approx(2) and relaxed[6, 6, 6, 0] > 2.5


def lobe(axis, order=8):
    degree = harmonics.orders(order)
    return harmonics.basis(axis, order) * np.exp(
        -2.5 * degree * (degree + 1) / (order * (order + 1))
    )


@pytest.mark.parametrize("order", [4, 8, 12])
def test_each_lobe_follows_its_own_matrix_and_keeps_its_shape(order):
    random = np.random.default_rng(0)
    fibres = unit(random.normal(size=(20, 3)))
    sh, linear = lobe(fibres, order), TURN + random.normal(0, 0.15, (20, 3, 3))
    linear[0] = -2 * TURN
    expected = lobe(unit(np.einsum("vij,vj->vi", linear, fibres)), order)
    errors = np.linalg.norm(reorient(sh, linear, Workers(2)) - expected, axis=1)
    assert errors[0] < 1e-4 and np.median(errors) < 0.1 * np.linalg.norm(sh[0])


def test_straight_fibres_bend_with_the_warp():
    """The warp unrolls circles about the z axis into lines along y."""
    grid = from_matvec(np.diag([-1.0, 1, 1]), [30, -10, 0])
    x, y, z = np.moveaxis(grid_points((5, 21, 3), grid), -1, 0)
    warp = np.stack([x * np.cos(y / 20), x * np.sin(y / 20), z], -1)
    around = unit(np.cross([0, 0, 1], grid_points(SHAPE, GRID)))
    where = np.ones(warp.shape[:3], bool)
    sh, axes = warp_fod(lobe(around), GRID, warp, grid, where, Workers()), hemisphere(5000)
    assert axis_angle(axes[(sh @ harmonics.basis(axes).T).argmax(1)], np.eye(3)[1]).max() < 3


def test_labels_are_never_mixed_and_end_with_the_image():
    labels = np.array([7, 2**24 + 1]).reshape(2, 1, 1)
    points = apply_affine(SAGITTAL, [[x, 0, 0] for x in (-0.6, 0.4, 0.6, 1.6)])
    assert pull_labels(labels, SAGITTAL, points).tolist() == [0, 7, 2**24 + 1, 0]
