import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fodbids.core.harmonics import basis, orders
from fodbids.core.kmeans import cluster_axes, kmeans_peaks
from fodbids.core.parallel import Workers
from fodbids.core.sphere import axis_angle, unit


def rotated_odfs(fibres, fractions, voxels=50):
    """Smooth lobes along `fibres`, turned at random in each voxel, and their true axes."""
    turns = Rotation.random(voxels, rng=0).as_matrix()
    truth = np.einsum("vij,kj->vki", turns, np.array(fibres, float))
    taper = np.exp(-0.015 * orders(8) * (orders(8) + 1))
    return np.einsum("vkc,k->vc", basis(truth), fractions) * taper, truth


def in_plane(*degrees):
    return [(np.cos(angle), np.sin(angle), 0) for angle in np.radians(degrees)]


@pytest.mark.parametrize(
    "fibres, fractions, tolerance",
    [
        (in_plane(0), [1], 0.5),
        (in_plane(0, 90), [0.75, 0.25], 1),
        (in_plane(0, 60), [0.6, 0.4], 2),
        (np.eye(3), [0.45, 0.33, 0.22], 1),
    ],
)
def test_finds_the_number_and_axes_of_fibres_strongest_first(fibres, fractions, tolerance):
    sh, truth = rotated_odfs(fibres, fractions)
    peaks = kmeans_peaks(sh, Workers())
    assert axis_angle(peaks[:, : len(fibres)], truth).max() < tolerance
    assert not peaks[:, len(fibres) :].any()


def test_splits_a_crossing_whose_lobes_have_one_maximum():
    sh, truth = rotated_odfs(in_plane(0, 30), [0.5, 0.5])
    arc = unit(np.linspace(truth[0, 0], truth[0, 1], 21))
    assert (basis(arc) @ sh[0]).argmax() == 10
    peaks = kmeans_peaks(sh, Workers())
    assert axis_angle(peaks[:, :, None], truth[:, None]).min(1).max() < 15 / 2


def test_length_is_the_amplitude():
    sh, _ = rotated_odfs(in_plane(0), [1])
    first = kmeans_peaks(sh, Workers())[:, 0]
    assert np.allclose(np.linalg.norm(first, axis=1), (basis(unit(first)) * sh).sum(1), rtol=1e-4)


def test_a_small_count_keeps_the_strongest_fibre_and_does_not_average():
    sh, truth = rotated_odfs(in_plane(0, 70), [0.6, 0.4])
    assert axis_angle(kmeans_peaks(sh, Workers(), count=1)[:, 0], truth[:, 0]).max() < 2


def test_empty_isotropic_and_undefined_voxels_have_no_peaks():
    sh = np.zeros((4, 45))
    sh[1, 0], sh[2, 0], sh[3] = 1, -1, np.nan
    assert not kmeans_peaks(sh, Workers()).any()
    assert kmeans_peaks(sh[:0], Workers()).shape == (0, 3, 3)


def test_result_is_the_same_at_any_thread_count():
    sh = np.random.default_rng(0).normal(size=(5000, 45))
    assert np.array_equal(kmeans_peaks(sh, Workers(1), 3, 7), kmeans_peaks(sh, Workers(3), 3, 7))


def test_opposite_axes_fall_in_one_class():
    rng = np.random.default_rng(0)
    axes = unit(np.repeat(np.eye(3)[:2], 200, axis=0) + rng.normal(0, 0.1, (400, 3)))
    centroids = cluster_axes(axes * rng.choice([-1, 1], (400, 1)), np.ones(400), rng.random((3, 2)))
    assert axis_angle(centroids[:, None], np.eye(3)[:2]).min(0).max() < 2


def test_threshold_drops_weak_lobes():
    sh, _ = rotated_odfs(in_plane(0, 90), [0.75, 0.25])
    assert (kmeans_peaks(sh, Workers(), threshold=0.5).any(2).sum(1) == 1).all()
