import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from fodbids.core.harmonics import basis
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.sphere import axis_angle, unit
from fodbids.errors import InputError
from fodbids.microscopy.cylinders import cylinder_phantom
from fodbids.microscopy.odf import OdfGrid, OdfSettings, covering_grid, estimate_odfs, sum_harmonics
from fodbids.microscopy.scores import auc, odf_peaks, sweep
from fodbids.microscopy.structure import Scales, _decompose

AXIS = unit(np.array([1.0, 2.0, 3.0]))
TURN = Rotation.from_euler("xyz", [20, 35, 50], degrees=True).as_matrix()
MICRON = np.diag([1e-3, 1e-3, 1e-3, 1])


def grain(affine, axis=AXIS, shape=(40, 40, 40)):
    """A texture that is constant along a world axis."""
    points = 1000 * apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    waves = 0.3 * unit(np.cross(axis, np.random.default_rng(0).normal(size=(12, 3))))
    return np.cos(points @ waves.T + np.arange(12)).sum(-1)


def odfs(volume, affine=MICRON, size=500, threads=1, **settings):
    grid = covering_grid(volume.shape, affine, size)
    settings = OdfSettings(Scales(2, 3), **settings)
    return estimate_odfs(volume, affine, grid, np.eye(4), settings, Workers(threads))


def first_peaks(sh):
    return odf_peaks(sh.reshape(-1, sh.shape[-1]), Workers())[:, 0]


def test_axes_and_fa_agree_with_lapack():
    factors = np.random.default_rng(0).normal(size=(500, 3, 4))
    tensors = factors @ factors.swapaxes(1, 2)
    axes, fa = _decompose(tensors)
    values, vectors = np.linalg.eigh(tensors)
    assert axis_angle(axes.astype(float), vectors[..., 0]).max() < 0.01
    spread = ((values - np.roll(values, 1, axis=1)) ** 2).sum(1)
    assert np.allclose(fa, np.sqrt(spread / 2 / (values**2).sum(1)))


def test_a_flat_or_layered_image_has_no_axis():
    normal = TURN[0]
    axes, fa = _decompose(np.array([np.zeros((3, 3)), np.eye(3), np.outer(normal, normal)]))
    assert not axes.any() and fa == pytest.approx([0, 0, 1])


@pytest.mark.parametrize(("angle", "count"), [(17, 2), (24, 3)])
def test_a_peak_within_20_degrees_of_a_stronger_one_is_dropped(angle, count):
    near = [np.cos(np.radians(angle)), np.sin(np.radians(angle)), 0]
    sh = np.array([[1, 0.9, 0.6]]) @ basis(np.array([[1, 0, 0], near, [0, 0, 1]]) @ TURN, 30)
    assert find_peaks(sh, Workers(), 5, 0.3).any(2).sum() == 3
    (peaks,) = odf_peaks(sh, Workers())
    assert axis_angle(peaks[[0, count - 1]], TURN[[0, 2]]).max() < 2


@pytest.mark.parametrize(
    "linear",
    [np.eye(3), np.diag([-1, 1, 1]), np.eye(3)[[2, 0, 1]], TURN, TURN @ np.diag([1, -1, 2.5])],
    ids=["ras", "mirrored", "permuted", "oblique", "thick slices"],
)
def test_directions_are_in_the_world_frame(linear):
    affine = from_matvec(linear / 1000, [3, -2, 1])
    result = odfs(grain(affine), affine)
    assert axis_angle(first_peaks(result.sh), AXIS) < 1
    assert result.sh[..., 0] * np.sqrt(4 * np.pi) == pytest.approx(1, rel=1e-4)


def test_blocks_and_threads_do_not_change_the_result():
    volume = np.random.default_rng(0).normal(size=(40, 36, 30))
    whole, parts = odfs(volume, size=15), odfs(volume, size=15, chunk=11)
    assert np.array_equal(whole.count, parts.count)
    assert np.allclose(whole.sh, parts.sh, atol=1e-5)
    assert np.array_equal(parts.sh, odfs(volume, size=15, chunk=11, threads=3).sh)


def test_each_mri_voxel_gets_the_fibres_inside_it():
    other = unit(np.array([0.0, 1.0, -1.0]))
    result = odfs(np.concatenate([grain(MICRON), grain(MICRON, other)]), size=40)
    assert result.sh.shape == (2, 1, 1, 231)
    assert axis_angle(first_peaks(result.sh), np.array([AXIS, other])).max() < 1


def test_missing_values_and_unwanted_intensities_are_left_out():
    volume = grain(MICRON)
    volume[:15] = np.nan
    result = odfs(volume, intensity_range=(0, 100))
    assert 0 < result.count.sum() <= (volume >= 0).sum()
    assert axis_angle(first_peaks(result.sh), AXIS) < 1


def test_fa_threshold_separates_fibres_from_noise():
    noise = np.random.default_rng(0).normal(size=(40, 40, 40))
    volume = np.concatenate([grain(MICRON), noise])
    fibre, other = odfs(volume, size=40, fa_threshold=0.7).count.ravel()
    assert fibre > 3 * other


def test_unusable_volumes_are_refused():
    with pytest.raises(InputError, match="flat"):
        odfs(np.full((30, 30, 30), 1234.5))
    with pytest.raises(InputError, match="too few"):
        odfs(np.ones((30, 30, 5)))
    with pytest.raises(InputError, match="4 GB"):
        odfs(np.ones((30, 30, 30)), size=0.01)
    far = OdfGrid((2, 2, 2), from_matvec(np.eye(3), [9, 9, 9]))
    with pytest.raises(InputError, match="outside"):
        estimate_odfs(grain(MICRON), MICRON, far, np.eye(4), OdfSettings(Scales(2, 3)), Workers())


def test_sums_are_those_of_the_basis():
    rng = np.random.default_rng(0)
    axes, labels = unit(rng.normal(size=(2000, 3))), rng.integers(5, size=2000)
    expected = np.eye(5)[labels].T @ basis(axes, 20)
    assert np.allclose(sum_harmonics(axes, labels, 5, 20), expected)


def test_auc_counts_ordered_pairs_and_halves_ties():
    assert auc(np.array([0.1, 0.4, 0.4, 0.8]), np.array([0, 0, 1, 1], bool)) == 3.5 / 4


@pytest.mark.parametrize("angle, bundles", [(0, 1), (25, 2), (85, 2)])
def test_default_scales_recover_the_cylinders(angle, bundles):
    phantom = cylinder_phantom(angle, voxel_size=3)
    (row,) = sweep(phantom, [Scales.sigma_d], [Scales.sigma_n], 0, Workers())
    assert row["peaks"] == row["reference_peaks"] == bundles
    assert row["waae"] < 2 and row["acc"] > 0.85
