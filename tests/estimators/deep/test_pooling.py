"""Detail is taken from the neighbours only where unseen volumes speak for it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import hadamard
from scipy.spatial.transform import Rotation

from fodbids.core import harmonics
from fodbids.core.calibration import calibrate
from fodbids.core.metrics import waae
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.estimators.contract import FitOptions
from fodbids.estimators.deep import pooling
from fodbids.estimators.deep.estimator import estimate
from fodbids.estimators.deep.evidence import gather_evidence
from fodbids.io.weights import load_weights, shipped_path
from fodbids.simulation.phantom import crossing_phantom

WEIGHTS = load_weights(shipped_path("deep"))
UNPOOLED = replace(WEIGHTS, arrays={k: v for k, v in WEIGHTS.arrays.items() if k != "pooling"})


def fit(scan, weights=WEIGHTS, threads=1):
    return estimate(scan, calibrate(scan), FitOptions(weights=weights, workers=Workers(threads)))


@pytest.fixture(scope="module")
def noisy_fibres():
    """Noise that grows with anisotropy, as motion's does, escapes the scan's estimate of it."""
    phantom = crossing_phantom(((2000, 24),), snr=60, rough=True)
    scan, rng = phantom.scan, np.random.default_rng(0)
    contrast = scan.signal[:, ~scan.gradients.is_b0].std(1, keepdims=True)
    signal = np.abs(scan.signal + 0.5 * contrast * rng.standard_normal(scan.signal.shape))
    return replace(phantom, scan=replace(scan, signal=signal.astype(np.float32)))


def test_a_scan_whose_detail_is_overtrusted_is_pooled_and_gains(noisy_fibres):
    steadied, plain = (fit(noisy_fibres.scan, weights) for weights in (WEIGHTS, UNPOOLED))
    assert 0.1 < steadied.parameters["PooledShare"] <= 0.25
    assert plain.parameters["PooledShare"] == 0
    white = np.linalg.norm(noisy_fibres.peaks, axis=-1).sum(1) > 0.5
    after, before = (
        waae(noisy_fibres.peaks, find_peaks(result.sh, Workers(), 3, 0.2))[white].mean()
        for result in (steadied, plain)
    )
    assert after < 0.97 * before


def test_the_order_of_volumes_and_the_threads_do_not_change_the_share(noisy_fibres):
    scan, arrays = noisy_fibres.scan, {**WEIGHTS.arrays, "pooling": np.array(9.0)}
    shuffled = scan.take(np.random.default_rng(0).permutation(scan.signal.shape[1]))
    first = pooling.tested_share(scan, calibrate(scan), arrays, Workers())
    second = pooling.tested_share(shuffled, calibrate(scan), arrays, Workers(2))
    assert first == pytest.approx(second, abs=0.01) and first > 0.1


def test_fibres_that_waver_from_voxel_to_voxel_keep_their_own_detail():
    scan, rng = crossing_phantom(((2000, 48),), snr=40).scan, np.random.default_rng(0)
    axes = Rotation.from_rotvec(rng.normal(0, 0.3, (len(scan.signal), 3))).apply([0.6, 0, 0.8])
    cosines = axes @ scan.gradients.directions.T
    clean = 1000 * np.exp(-scan.gradients.bvals * (3e-4 + 1.4e-3 * cosines**2))
    signal = np.abs(clean + rng.normal(0, 25, clean.shape)).astype(np.float32)
    assert fit(replace(scan, signal=signal)).parameters["PooledShare"] < 0.01


@pytest.mark.parametrize(("gain", "taken"), [(0.05, 0), (0.2, 0.1)])
def test_a_share_is_taken_less_its_standard_error(small, monkeypatch, gain, taken):
    *terms, noise = hadamard(8)[1:6]  # six trials of these give a standard error of 0.1
    measured = np.array([1, 1, 1, gain]) @ terms + 0.1 * np.sqrt(48) * noise
    monkeypatch.setattr(pooling, "_predictions", lambda *_: np.array([*terms, measured]))
    share = pooling.tested_share(small.scan, calibrate(small.scan), WEIGHTS.arrays, Workers())
    assert share == pytest.approx(taken, abs=0.002)


def test_too_few_directions_are_not_judged(noisy_fibres):
    scan = noisy_fibres.scan
    volumes = np.r_[0, np.flatnonzero(~scan.gradients.is_b0)[::3]]
    assert fit(scan.take(volumes)).parameters["PooledShare"] == 0


def test_weak_orders_take_more_from_the_neighbours_than_strong_ones(small):
    evidence = gather_evidence(small.scan, calibrate(small.scan), Workers())
    degree, middle = harmonics.orders(8), (np.argwhere(small.scan.mask) == 7).all(1)
    around, own = harmonics.basis(np.array([[0, 0, 1.0], [0.6, 0, 0.8]]))
    own = own * np.array([1, 1, 1, 0.5, 2])[degree // 2]
    fod = np.where(middle[:, None], own, around).astype(np.float32)
    change = pooling.pooled(evidence, fod, 0.1, Workers())[middle][0] - own
    np.testing.assert_allclose(
        change, np.array([0, 0, 0.1, 0.4, 0.1])[degree // 2] * (around - own), atol=2e-3
    )


def test_a_thin_bundle_on_a_tilted_grid_is_steadied_along_itself_and_does_not_spread(small):
    turn = Rotation.from_rotvec([0.4, -0.7, 0.2]).as_matrix()
    affine = np.eye(4)
    affine[:3, :3] = 2 * turn
    scan = replace(small.scan, affine=affine)
    evidence, voxels = gather_evidence(scan, calibrate(scan), Workers()), np.argwhere(scan.mask)
    middle = np.array(scan.mask.shape) // 2
    line, centre = (voxels[:, 1:] == middle[1:]).all(1), (voxels == middle).all(1)
    degree = harmonics.orders(8)
    lobe = harmonics.basis(turn[:, :1].T)[0] * np.exp(-0.02 * degree * (degree + 1))
    fod = np.outer(line, lobe).astype(np.float32)
    fod[centre, 15:] = 0
    out = pooling.pooled(evidence, fod, 0.25, Workers())
    assert not out[~line].any()
    np.testing.assert_array_equal(out[:, :6], fod[:, :6])
    restored = out[centre, 15:][0]
    assert restored @ lobe[15:] > 0.9 * np.linalg.norm(restored) * np.linalg.norm(lobe[15:])
    assert np.linalg.norm(restored) > 0.5 * np.linalg.norm(lobe[15:])


@pytest.mark.filterwarnings("error")
def test_a_scan_without_fibres_is_not_pooled(small):
    scan = small.scan
    fluid = np.tile(2000 * np.exp(-3e-3 * scan.gradients.bvals), (len(scan.signal), 1))
    water = replace(scan, signal=fluid.astype(np.float32))
    assert pooling.tested_share(water, calibrate(scan), WEIGHTS.arrays, Workers()) == 0
