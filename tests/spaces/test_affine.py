import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from fodbids.core import harmonics
from fodbids.core.sphere import axis_angle, hemisphere, unit
from fodbids.errors import InputError
from fodbids.spaces.affine import register, resample, resample_fod
from fodbids.spaces.reorient import reorientation

TURN = Rotation.from_euler("xyz", [14, -8, 11], degrees=True).as_matrix()
GRID = from_matvec(4 * np.eye(3), [-78, -78, -78])
SAGITTAL = from_matvec(4 * np.eye(3)[:, [1, 2, 0]] * [1, 1, -1], [78, -78, -78])


def head(affine, transform):
    """A lumpy ellipsoid moved by `transform`, sampled on a grid."""
    voxels = np.indices((40, 40, 40)).transpose(1, 2, 3, 0)
    points = apply_affine(np.linalg.inv(transform) @ affine, voxels)
    lumps = np.random.default_rng(0).uniform(-35, 35, (25, 3))
    texture = np.exp(-((points[..., None, :] - lumps) ** 2).sum(-1) / 150).sum(-1)
    return (1 + texture) * (np.linalg.norm(points / [45, 58, 40], axis=-1) < 1)


def error(found, true):
    points = 40 * hemisphere(50)
    return np.linalg.norm(apply_affine(found, points) - apply_affine(true, points), axis=1).max()


def test_rigid_motion_is_recovered_across_axis_orders_and_far_origins():
    motion, far = from_matvec(TURN, [5, -7, 3]), from_matvec(np.eye(3), [300, 0, -200])
    found = register(head(GRID, np.eye(4)), GRID, head(SAGITTAL, motion), far @ SAGITTAL)
    assert error(found, far @ motion) < 0.4
    assert found[:3, :3] @ found[:3, :3].T == pytest.approx(np.eye(3), abs=1e-9)


def test_affine_motion_is_recovered_across_contrasts():
    motion = from_matvec(TURN * [0.8, 0.9, 0.75], [5, -7, 3])
    moving = head(GRID, motion)
    inverted = np.where(moving > 0, 5 - moving, 0)
    assert error(register(head(GRID, np.eye(4)), GRID, inverted, GRID, "affine"), motion) < 1.5


def test_a_slab_is_not_dragged_to_the_centre():
    whole = head(GRID, np.eye(4))
    found = register(whole, GRID, whole[:, :, 22:27], GRID @ from_matvec(np.eye(3), [0, 0, 22]))
    assert error(found, np.eye(4)) < 1


def test_an_empty_image_is_refused():
    with pytest.raises(InputError, match="empty"):
        register(np.zeros((4, 4, 4)), GRID, np.ones((4, 4, 4)), GRID)


def test_resampling_interpolates_and_is_zero_beyond_the_volume():
    ramp = np.indices((3, 2, 2))[0] + 1.0
    shift = from_matvec(np.eye(3), [3, 0, 0])
    values = resample(ramp, GRID, shift, np.ones((3, 1, 1), bool), GRID)
    assert values == pytest.approx([1.75, 2.75, 0])


def test_a_resampled_fibre_points_along_the_fixed_anatomy():
    fibre = unit(np.array([1.0, 2, 3]))
    volume = np.tile(harmonics.basis(TURN @ fibre), (40, 40, 40, 1))
    mask = np.zeros((40, 40, 40), bool)
    mask[20, 20, 20] = True
    sh = resample_fod(volume, SAGITTAL, from_matvec(TURN), mask, GRID)
    assert sh[0] == pytest.approx(harmonics.basis(fibre), abs=1e-5)


def test_shear_moves_the_peak_and_keeps_the_integral():
    shear, fibre = np.array([[1, 0.25, 0], [0, 1, 0], [0, 0, 1.1]]), unit(np.array([0, 1.0, 0.3]))
    degree = harmonics.orders(8)
    sh = harmonics.basis(fibre) * np.exp(-0.025 * degree * (degree + 1))
    moved, axes = sh @ reorientation(shear), hemisphere(20_000)
    assert axis_angle(axes[(harmonics.basis(axes) @ moved).argmax()], shear @ fibre) < 2
    assert moved[0] == pytest.approx(sh[0], rel=1e-3)
