import numpy as np
import pytest
from scipy.spatial.distance import jensenshannon
from scipy.stats import entropy

from fodbids.core import harmonics, metrics
from fodbids.core.sphere import hemisphere, unit

AXES = hemisphere(4000)
X, Y, Z = np.eye(3)


def watson(axis, kappa, order=16):
    return (harmonics.fit_matrix(AXES, order) @ np.exp(kappa * (AXES @ axis) ** 2))[None]


def test_acc_ignores_scale_and_the_isotropic_part():
    sh = watson(X, 4)
    other = 3 * sh
    other[:, 0] += 10
    assert metrics.acc(sh, other) == pytest.approx(1)
    assert metrics.acc(watson(X, 1, 2), watson(Y, 1, 2)) == pytest.approx(-0.5, abs=1e-3)


def test_missing_orders_count_as_zero():
    low, high = watson(X, 2, 4), watson(Y, 6, 8)
    for measure in (metrics.acc, metrics.jsd, metrics.symmetrised_kl):
        assert measure(low, high) == pytest.approx(measure(np.pad(low, [(0, 0), (0, 30)]), high))


def test_divergences_agree_with_scipy_and_differ_from_each_other():
    p, q = (np.exp(2 * (AXES @ axis) ** 2) for axis in (X, Y))
    first, second = watson(X, 2), 7 * watson(Y, 2)
    assert metrics.jsd(first, second) == pytest.approx(jensenshannon(p, q) ** 2, rel=0.01)
    expected = (entropy(p, q) + entropy(q, p)) / 2
    assert metrics.symmetrised_kl(first, second) == pytest.approx(expected, rel=0.01)


def test_disjoint_fibres_have_finite_divergences():
    first, second = watson(X, 15), watson(Y, 15)
    assert 0.65 < metrics.jsd(first, second) <= np.log(2)
    assert 5 < metrics.symmetrised_kl(first, second) < 12


def test_waae_weights_true_peaks_and_charges_missing_ones():
    tilted = -np.array([np.cos(np.radians(10)), 0, np.sin(np.radians(10))])
    truth = np.array([[3 * X, Y]] * 3)
    found = np.array([[Y, tilted, Z], [tilted, 0 * X, 0 * X], np.zeros((3, 3))])
    assert metrics.waae(truth, found) == pytest.approx([7.5, 30, 90])
    assert metrics.largest_peak_angle(truth, found) == pytest.approx([90, 10, 90])


@pytest.mark.parametrize("kappa", [0.5, 2, 8])
def test_odi_recovers_a_watson_distribution(kappa):
    axis = unit(np.array([1.0, -2, 3]))
    found = metrics.odi(watson(axis, kappa), 2 * axis[None, None])
    assert found == pytest.approx(2 / np.pi * np.arctan(1 / kappa), rel=0.01)


@pytest.mark.filterwarnings("error")
def test_empty_voxels_are_nan():
    empty, none, sh = np.zeros((1, 45)), np.zeros((1, 3, 3)), watson(X, 3, 8)
    results = [measure(empty, sh) for measure in (metrics.acc, metrics.jsd, metrics.symmetrised_kl)]
    results += [metrics.waae(none, none), metrics.largest_peak_angle(none, none)]
    assert np.isnan([*results, metrics.odi(empty, none)]).all()
