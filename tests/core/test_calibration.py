from dataclasses import replace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

from fodbids.core.calibration import calibrate
from fodbids.core.eigen import eigh3
from fodbids.core.parallel import Workers
from fodbids.core.scan import Scan
from fodbids.core.shells import group_volumes
from fodbids.core.sphere import axis_angle, unit
from fodbids.core.tensor import fit_tensors
from fodbids.simulation.phantom import crossing_phantom


def test_eigh3_matches_lapack_even_when_degenerate():
    matrices = np.random.default_rng(0).normal(size=(500, 3, 3))
    matrices += matrices.transpose(0, 2, 1)
    matrices[:3] = [np.zeros((3, 3)), np.eye(3), np.ones((3, 3))]
    values, vectors = eigh3(matrices)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-9)
    np.testing.assert_allclose(matrices @ vectors, vectors * values[:, None], atol=1e-7)


def test_tensors_match_dipy(phantom):
    signal, gradients = phantom.scan.signal[::20], phantom.scan.gradients
    expected = TensorModel(gradient_table(gradients.bvals, bvecs=gradients.directions)).fit(signal)
    tensors = fit_tensors(signal, gradients)
    np.testing.assert_allclose(tensors.fa, expected.fa, atol=0.01)
    assert axis_angle(tensors.axis, expected.evecs[..., 0])[expected.fa > 0.5].max() < 1


@pytest.mark.parametrize("shells", [((1000, 12),), ((1000, 32),), ((1000, 20), (2000, 40))])
def test_noise_and_response_explain_the_phantom(shells):
    phantom = crossing_phantom(shells, snr=25)
    calibration = calibrate(phantom.scan)
    assert calibration.snr == pytest.approx(25, rel=0.2)
    white = phantom.sh[:, 0] > 0.95 * phantom.sh[:, 0].max()
    predicted = phantom.sh[white] @ calibration.convolution(phantom.scan.gradients).T
    assert np.std(predicted - phantom.scan.signal[white]) < 2 * calibration.noise


def test_response_needs_no_high_anisotropy(phantom):
    scan = phantom.scan
    faint = replace(scan, signal=scan.b0[:, None] * (scan.signal / scan.b0[:, None]) ** 0.3)
    calibration = calibrate(faint)
    assert calibration.voxels >= 20
    assert calibration.white[1, 1] < 0 < calibration.white[1, 0]


@pytest.mark.parametrize("shells", [((1000, 32),), ((1000, 20), (2000, 40))])
def test_the_edges_of_a_moving_head_do_not_pass_for_fibres(shells):
    still = crossing_phantom(shells, snr=25).scan
    gradients, signal = still.gradients, still.signal.copy()
    edge = signal[::10]  # bright cortex, which is out of the voxel in some volumes
    inside = gradients.is_b0 | (np.random.default_rng(0).random(edge.shape) < 0.6)
    edge[:] = 2 * np.median(still.b0) * np.exp(-8e-4 * gradients.bvals) * (0.05 + inside)
    true, found = (calibrate(scan).white for scan in (still, replace(still, signal=signal)))
    assert found[:, :2] == pytest.approx(true[:, :2], rel=0.05)


def test_workers_keep_order_and_report_progress():
    seen = []
    starts = Workers(3, seen.append).part(1, 2).map(lambda part: (part.start, part.stop), 10, 4)
    assert starts == [(0, 4), (4, 8), (8, 10)]
    assert seen == pytest.approx([4 / 6, 5 / 6, 1])


def test_noise_does_not_swamp_the_response_of_a_grid_with_many_bands():
    points = (np.argwhere(np.ones((11, 11, 11))) - 5)[665:]
    points = points[(points**2).sum(1) <= 25]
    gradients = group_volumes(140.0 * (points**2).sum(1), unit(points), 50, 80)
    assert len(gradients.weighted_shells) >= 7
    noise = np.random.default_rng(0).normal(0, 0.03, (125, len(points)))
    signal = (np.exp(-8e-4 * gradients.bvals) + noise).astype(np.float32)
    found = calibrate(Scan(signal, np.ones((5, 5, 5), bool), np.eye(4), gradients))
    true = np.sqrt(4 * np.pi) * np.exp(-8e-4 * np.array(found.shells))
    np.testing.assert_allclose([found.grey, found.white[:, 0]], [true, true], atol=0.1)
