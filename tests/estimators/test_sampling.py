"""Scans without shells, and scans of very few directions."""

from dataclasses import replace

import numpy as np
import pytest

from fodbids.core.calibration import calibrate
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.shells import group_volumes
from fodbids.core.sphere import axis_angle, hemisphere, unit
from fodbids.errors import InputError
from fodbids.estimators.contract import FitOptions
from fodbids.estimators.registry import MODELS
from fodbids.estimators.support import given_to
from fodbids.inputs.checks.levels import gain_warnings, odd_volumes
from fodbids.inputs.checks.order import order_warnings
from fodbids.inputs.checks.slices import dropped_slices
from fodbids.io.weights import load_weights, shipped_path
from fodbids.simulation.phantom import crossing_phantom


def scanned_at(q, highest):
    q = np.vstack([np.zeros((2, 3)), np.random.default_rng(0).permutation(q)])
    squared = (q**2).sum(1)
    table = group_volumes(highest * squared / squared.max(), unit(q), 50, 80)
    return crossing_phantom(size=18, gradients=table)


@pytest.fixture(scope="module", params=["grid", "cube"])
def truth(request):
    if request.param == "cube":
        axes = hemisphere(40)
        return scanned_at(np.vstack([hemisphere(30), axes / np.abs(axes).max(1)[:, None]]), 2700)
    q = np.argwhere(np.ones((9, 9, 9)))[365:] - 4.0
    return scanned_at(q[(q**2).sum(1) <= 16], 4000)


def fit(model, scan):
    weights = MODELS[model].weights and load_weights(shipped_path(model))
    given = given_to(model, scan, 1000)
    return MODELS[model].load()(given, calibrate(scan), FitOptions(weights=weights))


def errors(truth, model, rank):
    """Angles from the fibres of one rank to their nearest peaks."""
    there = np.linalg.norm(truth.peaks[:, rank], axis=1) > 0.4
    peaks = find_peaks(fit(model, truth.scan).sh[there], Workers(), threshold=0.25)
    return axis_angle(truth.peaks[there, rank, None], peaks).min(1)


def test_decay_between_the_bands_is_isotropic(truth):
    gradients = truth.scan.gradients
    decays = np.exp(-np.outer([0.3e-3, 1e-3, 3e-3], gradients.bvals))
    assert np.abs(decays @ gradients.centring()).max() < 0.004


def test_noise_is_told_from_the_decay_within_bands(truth):
    assert calibrate(truth.scan).snr == pytest.approx(30, rel=0.25)


@pytest.mark.parametrize(("model", "limit"), [("deep", 5), ("msmt", 8), ("gqi", 15)])
def test_crossings_are_found_without_shells(truth, model, limit):
    assert np.median(errors(truth, model, 1)) < limit


def test_the_tensor_takes_the_low_bands_and_other_single_shell_models_refuse(truth):
    assert np.median(errors(truth, "dti", 0)) < 6
    with pytest.raises(InputError, match="csd needs a shell.*Use deep") as refusal:
        given_to("csd", truth.scan, 1000)
    assert ("--shell" in str(refusal.value)) == (len(truth.scan.gradients.bvals) == 72)


def test_checks_pass_a_sound_scan_and_find_what_is_wrong(truth):
    scan, numbers = truth.scan, np.arange(len(truth.scan.gradients.bvals))
    assert not odd_volumes(scan.signal, scan.gradients, numbers)[1]
    assert not gain_warnings(scan.signal, scan.gradients, numbers)
    assert not order_warnings(scan.signal, scan.gradients) and not dropped_slices(scan, 2)
    signal = scan.signal.copy()
    signal[:, 20] *= 0.5
    signal[np.nonzero(scan.mask)[2] == 9, 30] *= 0.3
    assert odd_volumes(signal, scan.gradients, numbers)[0].tolist() == [20]
    assert list(dropped_slices(replace(scan, signal=signal), 2)) == [30]


def test_bands_on_the_noise_floor_are_no_contradiction(truth):
    gradients = truth.scan.gradients
    noise = np.random.default_rng(0).normal(0, 400, (2, *truth.scan.signal.shape))
    signal = np.hypot(truth.scan.signal + noise[0], noise[1]) * (
        1 + 0.1 * (gradients.shells > 2200)
    )
    for voxels in (slice(None), slice(0, None, 50)):
        assert not odd_volumes(signal[voxels], gradients, np.arange(signal.shape[1]))[1]


def test_six_directions_give_the_noise_and_a_better_main_peak_than_the_tensor():
    six = scanned_at(np.array([np.roll([1, s, 0], k) for k in range(3) for s in (1, -1)]), 1000)
    assert calibrate(six.scan).snr == pytest.approx(30, rel=0.35)
    assert errors(six, "deep", 0).mean() < 0.85 * errors(six, "dti", 0).mean()
