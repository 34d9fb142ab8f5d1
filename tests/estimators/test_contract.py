"""What every estimator in the registry must do."""

import json
from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from fodbids.core import harmonics
from fodbids.core.calibration import calibrate
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.sphere import axis_angle
from fodbids.estimators.contract import FitOptions
from fodbids.estimators.registry import MODELS
from fodbids.io.weights import load_weights, shipped_path
from fodbids.simulation.karimi import Protocol
from fodbids.simulation.phantom import crossing_phantom
from fodbids.training.recipes import QUICK
from fodbids.training.simulated import simulated_training

TILT = Rotation.from_euler("xyz", [25, -35, 50], degrees=True).as_matrix()
OBLIQUE = from_matvec(TILT @ np.diag([-2.0, 2.0, 2.4]), [7, -11, 3])
BARELY_TRAINED = {name for name, model in MODELS.items() if model.weights == "trained"}


class SmallChunks(Workers):
    """Without these, the phantom would be one chunk for most models, and never meet a thread."""

    def map(self, work, count, chunk=2048):
        return super().map(work, count, min(chunk, 256))


@pytest.fixture(scope="module")
def truth():
    """Mirrored, tilted and anisotropic, so that any confusion of frames turns the fibres."""
    return crossing_phantom(((2000, 48),), snr=40, size=14, affine=OBLIQUE)


@pytest.fixture(scope="module")
def calibration(truth):
    return calibrate(truth.scan)


@pytest.fixture(scope="module", params=MODELS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def options(name, truth, calibration):
    if name not in BARELY_TRAINED:
        return FitOptions(
            SmallChunks(), 0, MODELS[name].weights and load_weights(shipped_path(name))
        )
    from fodbids.training.loop import train_network

    protocol = Protocol.nearest(truth.scan.gradients, calibration.diffusivities, calibration.snr)
    design, source = simulated_training(name, protocol)
    weights = train_network(design, QUICK[name].scaled(0.03), source, seed=0, workers=Workers())
    return FitOptions(SmallChunks(), 0, weights)


@pytest.fixture(scope="module")
def fit(name, truth, calibration, options):
    return MODELS[name].load()(truth.scan, calibration, options)


@pytest.fixture(scope="module")
def peaks(fit):
    return find_peaks(fit.sh, Workers())


def fractions(truth):
    return np.linalg.norm(truth.peaks, axis=-1)


def test_the_result_has_the_promised_form(fit, truth, peaks):
    voxels = len(truth.scan.signal)
    count = harmonics.coefficient_count(max(harmonics.order_of(fit.sh.shape[1]), 8))
    assert fit.sh.shape == (voxels, count) and fit.sh.dtype == np.float32
    assert np.isfinite(fit.sh).all()
    for label, values in fit.maps.items():
        assert label.isalnum() and len(values) == voxels and np.isfinite(values).all()
    assert json.loads(json.dumps(dict(fit.parameters), allow_nan=False)).keys() == set(
        fit.parameters
    )
    if fit.cones:
        assert np.array_equal(fit.cones(peaks) > 0, peaks.any(-1))


def test_single_fibres_point_the_right_way_and_can_be_tracked(name, truth, peaks):
    single = fractions(truth)[:, 0] > 0.9
    error = axis_angle(peaks[single, 0], truth.peaks[single, 0])
    assert single.sum() > 50
    assert np.percentile(error, 90) < (15 if name in BARELY_TRAINED else 6)
    assert np.median(np.linalg.norm(peaks[single, 0], axis=1)) > 0.2


def test_crossings_are_resolved(name, truth, peaks):
    if name == "dti" or name in BARELY_TRAINED:
        pytest.skip("a tensor has one axis, and crossings need full training")
    crossing = (fractions(truth)[:, 1] > 0.4) & (fractions(truth)[:, 2] == 0)
    error = axis_angle(truth.peaks[crossing, :2, None], peaks[crossing, None]).min(-1)
    assert crossing.sum() > 20
    assert np.median(error) < (15 if name == "qball" else 8)


def test_isotropic_tissue_is_weaker_than_white_matter(truth, peaks):
    heights, white = np.linalg.norm(peaks[:, 0], axis=1), fractions(truth)[:, 0]
    assert np.median(heights[white == 0]) < 0.5 * np.median(heights[white > 0.9])


def test_threads_do_not_change_the_result(name, truth, calibration, options, fit):
    again = MODELS[name].load()(truth.scan, calibration, replace(options, workers=SmallChunks(3)))
    assert np.array_equal(again.sh, fit.sh)


def test_dead_flat_and_wild_voxels_stay_finite(name, truth, calibration, options):
    rng = np.random.default_rng(0)
    signal = truth.scan.signal[:40].copy()
    is_b0 = truth.scan.gradients.is_b0
    signal[0], signal[1], signal[2, ~is_b0], signal[3, is_b0] = 0, 500, 0, 1e-3
    signal[4], signal[5] = rng.normal(0, 30, len(is_b0)), rng.uniform(0, 1e7, len(is_b0))
    mask = truth.scan.mask.copy()
    mask[mask] = np.arange(mask.sum()) < len(signal)
    fit = MODELS[name].load()(replace(truth.scan, signal=signal, mask=mask), calibration, options)
    assert all(np.isfinite(values).all() for values in (fit.sh, *fit.maps.values()))
