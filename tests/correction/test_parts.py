"""Interpolation, prediction and registration, each against an independent answer."""

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from fodbids.core.scan import Gradients, unmask
from fodbids.core.sphere import hemisphere
from fodbids.correction.gain import estimate_gains
from fodbids.correction.prediction import predictors
from fodbids.correction.pyramid import sample
from fodbids.correction.resampling import resample
from fodbids.correction.rigid import align

MATRIX = from_matvec(Rotation.from_rotvec([0.1, -0.2, 0.15]).as_matrix() * 1.05, [0.7, -1.2, 0.4])


def test_resampling_is_scipys_cubic_spline_times_the_jacobian():
    volume = np.random.default_rng(0).uniform(5, 9, (12, 9, 7)).astype(np.float32)
    values, seen = resample(volume, MATRIX)
    points = apply_affine(MATRIX, np.moveaxis(np.indices(volume.shape), 0, -1))
    inside = ((points >= 0) & (points <= np.array(volume.shape) - 1)).all(-1)
    expected = ndimage.affine_transform(volume, MATRIX, mode="mirror") * 1.05**3
    np.testing.assert_allclose(values[inside], expected[inside], rtol=1e-4)
    within = (np.abs(points - (np.array(volume.shape) - 1) / 2) <= np.array(volume.shape) / 2).all(
        -1
    )
    np.testing.assert_array_equal(seen, within)


def test_sampling_gives_the_values_and_slopes_of_a_ramp():
    slope = np.array([1.0, -2.0, 0.5])
    ramp = np.asfortranarray(np.moveaxis(np.indices((12, 12, 12)), 0, -1) @ slope, np.float32)
    points = np.random.default_rng(0).uniform(4, 7, (50, 3))
    found = sample(ramp[..., None], MATRIX[None], points)
    np.testing.assert_allclose(found.values[0], apply_affine(MATRIX, points) @ slope, atol=1e-4)
    np.testing.assert_allclose(found.slopes, np.tile(slope @ MATRIX[:3, :3], (50, 1)), atol=1e-4)


def test_a_volume_is_predicted_from_others_only():
    directions = hemisphere(30)
    signal = np.exp(-0.3 - 1.4 * (directions @ [0.6, 0, 0.8]) ** 2)
    for target in range(30):
        others, weights = predictors(directions, 1000, target)
        assert target not in others
        assert weights @ signal[others] == pytest.approx(signal[target], abs=0.05)


def test_registration_crosses_contrasts_under_strong_shading(straight):
    volumes = unmask(straight.signal, straight.mask)
    shading = np.exp(np.linspace(-0.7, 0.7, volumes.shape[2]))
    b0, weighted = volumes[..., 0] * shading, volumes[..., 2:].mean(3) * shading
    move = from_matvec(Rotation.from_rotvec([0.05, -0.07, 0.04]).as_matrix(), [2, 1, -3])
    found = align(b0, straight.affine, weighted, move @ straight.affine)
    points = apply_affine(straight.affine, np.argwhere(straight.mask))
    assert np.abs(apply_affine(found, points) - apply_affine(move, points)).max() < 0.75


@pytest.mark.parametrize("drift, first", [(-0.08, 1), (0, 0.7)])
def test_drift_needs_more_than_one_odd_volume(drift, first):
    rng, shells = np.random.default_rng(0), np.repeat([0, 800, 0], [1, 30, 4])
    directions = rng.permutation(hemisphere(35)) * (shells > 0)[:, None]
    levels = np.where(shells, 0.4, 1) * np.linspace(1, 1 + drift, 35) * rng.normal(1, 0.01, 35)
    levels[0] *= first
    gains = estimate_gains(levels, Gradients(1.0 * shells, directions, shells), np.zeros(35, int))
    assert gains.drift == pytest.approx(drift, abs=0.015) and not gains.steps
