"""The shipped weights, on a phantom that shares no code with their simulator."""

from dataclasses import replace

import numpy as np
import pytest

from fodbids.core.calibration import calibrate
from fodbids.core.metrics import waae
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.scan import unmask
from fodbids.core.sphere import axis_angle
from fodbids.errors import InputError
from fodbids.estimators.contract import FitOptions, Weights
from fodbids.estimators.deep.estimator import estimate
from fodbids.estimators.registry import MODELS
from fodbids.io.weights import load_weights, shipped_path
from fodbids.simulation.phantom import crossing_phantom

OPTIONS = FitOptions(weights=load_weights(shipped_path("deep")))


def fit(scan, estimator=estimate):
    return estimator(scan, calibrate(scan), OPTIONS)


def white(phantom):
    return np.linalg.norm(phantom.peaks, axis=-1).sum(1) > 0.5


def error(phantom, sh):
    return waae(phantom.peaks, find_peaks(sh, Workers(), 3, 0.2))[white(phantom)].mean()


def keeping(phantom, mask):
    rows = mask[phantom.scan.mask]
    scan = replace(phantom.scan, signal=phantom.scan.signal[rows], mask=mask & phantom.scan.mask)
    return replace(phantom, scan=scan, peaks=phantom.peaks[rows], sh=phantom.sh[rows])


@pytest.mark.parametrize("shells", [((1000, 12),), ((1000, 32),), ((3000, 64),)])
def test_beats_csd_on_any_shell(shells):
    phantom = crossing_phantom(shells, snr=15)
    result = fit(phantom.scan)
    assert not result.warnings
    assert error(phantom, result.sh) < 0.7 * error(
        phantom, fit(phantom.scan, MODELS["csd"].load()).sh
    )


def test_a_second_shell_helps():
    phantom = crossing_phantom(((700, 12), (2500, 48)), snr=12)
    inner = phantom.scan.take(phantom.scan.gradients.shells < 1000)
    assert error(phantom, fit(phantom.scan).sh) < 0.85 * error(phantom, fit(inner).sh)


def test_storage_order_and_units_change_nothing(phantom):
    scan, reorder = phantom.scan, lambda volume: volume.swapaxes(0, 2)[::-1]
    mask = reorder(scan.mask)
    affine = scan.affine[:, [2, 1, 0, 3]] * [-1, 1, 1, 1]
    signal = reorder(unmask(scan.signal, scan.mask))[mask] / 1024
    other = fit(replace(scan, signal=signal, mask=mask, affine=affine)).sh
    difference = np.abs(other - reorder(unmask(fit(scan).sh, scan.mask))[mask]).max(1)
    assert np.percentile(difference, 99) < 1e-3


def test_a_bias_field_costs_little(phantom):
    scan = phantom.scan
    bias = np.exp(np.argwhere(scan.mask)[:, :1] / scan.mask.shape[0], dtype=np.float32)
    shaded = replace(scan, signal=scan.signal * bias)
    assert error(phantom, fit(shaded).sh) < error(phantom, fit(scan).sh) + 0.3


def test_a_single_slice(phantom):
    middle = np.indices(phantom.scan.mask.shape)[2] == phantom.scan.mask.shape[2] // 2
    slab = keeping(phantom, middle)
    assert error(slab, fit(slab.scan).sh) < 5


def test_slices_from_different_places_are_not_mixed(phantom):
    scan = phantom.scan
    volume, middle = unmask(scan.signal, scan.mask), scan.mask.shape[2] // 2
    pair = np.stack([volume[:, :, middle], volume[:, :, 3]], axis=2)
    mask = pair.any(-1)
    (warning,) = fit(replace(scan, signal=pair[mask], mask=mask)).warnings
    assert "axis k" in warning


def test_cones_cover_the_truth_and_widen_with_noise():
    widths = []
    for snr in (10, 30):
        phantom = crossing_phantom(snr=snr)
        result = fit(phantom.scan)
        peaks = find_peaks(result.sh, Workers(), 3, 0.25)
        cones, found = result.cones(peaks), peaks.any(2)
        np.testing.assert_array_equal(cones > 0, found)
        errors = axis_angle(peaks[:, :, None], phantom.peaks[:, None]).min(2)
        found &= white(phantom)[:, None]
        assert 0.8 < (errors <= cones)[found].mean() < 0.995
        widths.append(np.median(cones[found]))
    assert widths[1] < widths[0] < 15


def test_warns_outside_the_training_range(phantom):
    thick = replace(phantom.scan, affine=phantom.scan.affine * [1, 1, 3, 1])
    assert any("voxel edge" in warning for warning in fit(thick).warnings)
    barely_weighted = crossing_phantom(((150, 32),), snr=100).scan
    assert any("signal left" in warning for warning in fit(barely_weighted).warnings)


def test_unfinished_weights_are_refused(phantom):
    options = FitOptions(weights=Weights("deep", {}, {}))
    with pytest.raises(InputError, match="finished"):
        estimate(phantom.scan, calibrate(phantom.scan), options)
