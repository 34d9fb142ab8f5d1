import numpy as np
import pytest

from fodbids.core import harmonics
from fodbids.core.ascent import sh_to_tensor, shape_at
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.sphere import axis_angle, hemisphere, unit


def lobes(axes, weights, order=8):
    degree = harmonics.orders(order)
    return np.asarray(weights) @ harmonics.basis(axes, order) * np.exp(-((degree / order) ** 2))


@pytest.mark.parametrize("order", [2, 4, 8, 12, 20])
def test_one_lobe_is_found_off_the_grid(order):
    axes = np.vstack([np.eye(3), unit(np.random.default_rng(0).normal(size=(300, 3)))])
    sh = lobes(axes[:, None], [1.0], order)
    peaks = find_peaks(sh, Workers())
    assert axis_angle(peaks[:, 0].astype(float), axes).max() < 0.01
    heights = (sh * harmonics.basis(axes, order)).sum(1)
    assert np.linalg.norm(peaks[:, 0], axis=1) == pytest.approx(heights, rel=1e-4)
    assert not peaks[:, 1:].any()


def test_peaks_are_sorted_counted_and_thresholded():
    sh = lobes(np.eye(3), [0.3, 1.0, 0.6])[None]
    assert axis_angle(find_peaks(sh, Workers())[0], np.eye(3)[[1, 2, 0]]).max() < 0.1
    assert axis_angle(find_peaks(sh, Workers(), count=2)[0], np.eye(3)[[1, 2]]).max() < 0.1
    assert find_peaks(1e-6 * sh, Workers(), threshold=0.5)[0].any(1).tolist() == [True, True, False]


def test_rough_functions_agree_with_a_dense_search_at_any_thread_count():
    sh = np.random.default_rng(1).normal(size=(600, 45))
    peaks = find_peaks(sh, Workers(), count=5)
    highest = (sh @ harmonics.basis(hemisphere(10_000)).T).max(1)
    assert np.linalg.norm(peaks[:, 0], axis=1) == pytest.approx(highest, rel=0.01)
    assert axis_angle(peaks[:, 0], peaks[:, 1]).min() > 5
    assert np.array_equal(find_peaks(sh, Workers(3), count=5), peaks)


def test_flat_empty_and_negative_functions_have_no_peaks():
    sh = np.zeros((4, 45), np.float32)
    sh[1, 0], sh[2, [0, 3]], sh[3] = 1, (-1, 0.1), np.nan
    assert not find_peaks(sh, Workers()).any()
    assert find_peaks(sh[:0], Workers()).shape == (0, 3, 3)


@pytest.mark.parametrize("order", [6, 8])
@pytest.mark.parametrize(("kind", "stride"), [("f4", 1), ("f8", 2)])
def test_a_tensor_has_the_value_of_its_harmonics(order, kind, stride):
    sh = np.random.default_rng(0).normal(size=harmonics.coefficient_count(order))
    tensor = (sh @ sh_to_tensor(order)).astype(kind).repeat(stride)[::stride]
    axis = np.array([0.48, -0.6, 0.64])
    value = shape_at(tensor, order, *axis, np.empty(45))[0]
    assert value == pytest.approx(harmonics.basis(axis, order) @ sh, abs=1e-4)
