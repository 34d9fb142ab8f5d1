"""The shipped weights, on a phantom that shares no code with their simulator."""

from dataclasses import replace

import numpy as np
import pytest
from dipy.denoise.localpca import mppca
from scipy import ndimage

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


def denoised(phantom):
    scan = phantom.scan
    series = mppca(unmask(scan.signal, scan.mask), mask=scan.mask, patch_radius=2)
    return replace(phantom, scan=replace(scan, signal=series[scan.mask].astype(np.float32)))


def upsampled(phantom):
    scan, finer = phantom.scan, crossing_phantom(size=36)
    series = ndimage.zoom(
        unmask(scan.signal, scan.mask), [1.5] * 3 + [1], order=1, grid_mode=True, mode="nearest"
    )
    signal = series[finer.scan.mask]
    return replace(finer, scan=replace(finer.scan, signal=signal, gradients=scan.gradients))


@pytest.mark.parametrize("shells", [((1000, 12),), ((1000, 32),), ((3000, 64),)])
def test_beats_csd_on_any_shell(shells):
    phantom = crossing_phantom(shells, snr=15, rough=True)
    result = fit(phantom.scan)
    assert not result.warnings
    assert error(phantom, result.sh) < 0.7 * error(
        phantom, fit(phantom.scan, MODELS["csd"].load()).sh
    )


def test_a_second_shell_helps():
    phantom = crossing_phantom(((700, 12), (2500, 48)), snr=12, rough=True)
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


def test_cones_cover_the_truth_in_tubes():
    for snr in (10, 30):
        phantom = crossing_phantom(snr=snr, rough=True)
        result = fit(phantom.scan)
        peaks = find_peaks(result.sh, Workers(), 3, 0.25)
        cones, found = result.cones(peaks), peaks.any(2)
        np.testing.assert_array_equal(cones > 0, found)
        errors = axis_angle(peaks[:, :, None], phantom.peaks[:, None]).min(2)
        found &= white(phantom)[:, None]
        # No upper bound: tubes are easier than any tissue, and up to 99.9 % are covered. The
        # width below and the next test guard against cones that are too wide.
        assert (errors <= cones)[found].mean() > 0.85
        assert np.median(cones[found]) < 15


def test_cones_cover_about_nine_in_ten_in_a_brain_and_widen_with_noise(brain, make_brain):
    """Tubes cannot show the widening: their errors are far smaller than the cones at any SNR."""
    widths = []
    for one in (brain, make_brain(snr=8)):
        result, inside = fit(one.scan), white(one)
        peaks = find_peaks(result.sh * inside[:, None], Workers(), 3, 0.25)
        errors, cones = (
            axis_angle(peaks[:, :, None], one.peaks[:, None]).min(2),
            result.cones(peaks),
        )
        assert 0.83 < (errors <= cones)[peaks.any(2)].mean() < 0.98
        widths.append(np.median(cones[inside, 0]))
    assert widths[1] > 1.2 * widths[0]


@pytest.mark.parametrize("process", [denoised, upsampled])
def test_cones_hold_on_preprocessed_scans(process):
    phantom = process(crossing_phantom(((2000, 48),), snr=15))
    result = fit(phantom.scan)
    peaks = find_peaks(result.sh, Workers(), 3, 0.25)
    errors = axis_angle(peaks[:, :, None], phantom.peaks[:, None]).min(2)
    assert (errors <= result.cones(peaks))[peaks.any(2) & white(phantom)[:, None]].mean() > 0.85


@pytest.mark.parametrize("shells", [((1000, 32),), ((1000, 20), (2500, 40))])
def test_three_tissues_from_any_protocol(shells):
    phantom = crossing_phantom(shells, snr=25, rough=True)
    maps, fibres = fit(phantom.scan).maps, np.linalg.norm(phantom.peaks, axis=-1).sum(1)
    clean = crossing_phantom(shells, snr=1e6).scan.b0
    fluid = (clean - 1000 * fibres - 1200 * (1 - fibres)) / 800
    np.testing.assert_allclose(maps["wm"] + maps["gm"] + maps["csf"], 1, atol=1e-5)
    assert np.abs(maps["wm"] - fibres).mean() < 0.06
    assert np.abs(maps["csf"] - fluid).mean() < 0.03
    assert maps["csf"][fluid > 0.95].mean() > 0.85


def test_no_bundle_in_a_bright_cavity_whose_signal_depends_on_direction(phantom):
    scan, rng = phantom.scan, np.random.default_rng(0)
    cavity = np.linalg.norm(np.argwhere(scan.mask) - [6, 12, 12], axis=1) < 6
    felt = scan.gradients.bvals * (0.93 + 0.14 * scan.gradients.directions[:, 0] ** 2)
    signal = scan.signal.copy()
    signal[cavity] = np.abs(7000 * np.exp(-3e-3 * felt) + rng.normal(0, 33, signal[cavity].shape))
    result = fit(replace(scan, signal=signal))
    heights = np.linalg.norm(find_peaks(result.sh, Workers(), 1)[:, 0], axis=1)
    assert heights[cavity].mean() < 0.05 * heights[white(phantom) & ~cavity].mean()
    assert result.maps["csf"][cavity].mean() > 0.9
    assert any("±7%" in warning and "left-right" in warning for warning in result.warnings)


# A faint fibre is partly taken for noise, which keeps false peaks rare: 0.15 reads as 0.09. The
# model card says so.
@pytest.mark.parametrize(("weaker", "slack"), [(0.15, 0.07), (0.25, 0.05), (0.4, 0.03)])
def test_lobes_are_in_proportion_to_fibre_fractions(phantom, weaker, slack):
    scan, axes = phantom.scan, np.array([[0.8, 0.6, 0], [0, 0.28, 0.96]])
    fibres = np.exp(
        -scan.gradients.bvals * (3e-4 + 1.4e-3 * (axes @ scan.gradients.directions.T) ** 2)
    )
    region = np.abs(np.argwhere(scan.mask) - [7, 12, 12]).max(1)
    signal, noise = scan.signal.copy(), np.random.default_rng(0).normal(0, 33, scan.signal.shape)
    signal[region < 5] = np.abs(1000 * np.array([1 - weaker, weaker]) @ fibres + noise[region < 5])
    sh = fit(replace(scan, signal=signal)).sh[region < 3]
    heights = np.linalg.norm(find_peaks(sh, Workers(), 2, 0.02), axis=-1)
    assert np.mean(heights[:, 1] / heights.sum(1)) == pytest.approx(weaker, abs=slack)


def test_the_residual_is_the_noise_but_for_an_artefact_which_is_named(phantom):
    scan = phantom.scan
    assert np.median(fit(scan).maps["residual"]) == pytest.approx(1, abs=0.12)
    spoilt = np.linalg.norm(np.argwhere(scan.mask) - [14, 12, 12], axis=1) < 4
    signal = scan.signal.copy()
    signal[np.ix_(spoilt, range(3, 34, 4))] *= 0.2
    result = fit(replace(scan, signal=signal))
    assert np.median(result.maps["residual"][spoilt]) > 3
    (warning,) = result.warnings
    assert "does not explain" in warning and "x = 5, y = 1, z = 1 mm" in warning


def test_warns_outside_the_training_range(phantom):
    for ratio, warned in ((5.5, False), (7, True)):
        thick = replace(phantom.scan, affine=phantom.scan.affine * [1, 1, ratio, 1])
        assert any("voxel edge" in warning for warning in fit(thick).warnings) == warned
    barely_weighted = crossing_phantom(((150, 32),), snr=100).scan
    assert any("signal left" in warning for warning in fit(barely_weighted).warnings)


def test_unfinished_weights_are_refused(phantom):
    options = FitOptions(weights=Weights("deep", {}, {}))
    with pytest.raises(InputError, match="finished"):
        estimate(phantom.scan, calibrate(phantom.scan), options)
