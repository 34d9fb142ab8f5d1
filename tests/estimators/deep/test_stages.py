"""What the stages read of a whole scan, and how their estimates are joined."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from fodbids.core import harmonics
from fodbids.core.calibration import calibrate
from fodbids.core.parallel import Workers
from fodbids.estimators.deep.evidence import gather_evidence
from fodbids.estimators.deep.geometry import measure_geometry
from fodbids.estimators.deep.stages import expected_fod, first_guess
from fodbids.io.weights import load_weights, shipped_path


def test_geometry_tells_square_crossings_from_oblique_ones_however_they_are_turned(small):
    calibration = calibrate(small.scan)

    def geometry(degrees, seed):
        angle = np.radians([0, degrees])
        axes = np.column_stack([np.cos(angle), np.sin(angle), [0, 0]])
        fod = [0.65, 0.35] @ harmonics.basis(Rotation.random(rng=seed).apply(axes))
        signal = np.tile(calibration.convolution(small.scan.gradients) @ fod, (len(small.sh), 1))
        scan = replace(small.scan, signal=signal.astype(np.float32))
        evidence = gather_evidence(scan, calibration, Workers())
        return measure_geometry(evidence, first_guess(evidence, Workers()))

    square, turned, oblique = geometry(90, 0), geometry(90, 1), geometry(50, 0)
    np.testing.assert_allclose(square[[0, 2, 3]], turned[[0, 2, 3]], atol=0.6)
    flatness, lopsided = 0, 4
    assert square[flatness] > oblique[flatness] + 1 and square[lopsided] < oblique[lopsided] - 1


def test_the_estimate_lies_between_those_of_the_two_networks(small):
    evidence = gather_evidence(small.scan, calibrate(small.scan), Workers())
    arrays = load_weights(shipped_path("deep")).arrays
    coarse, fine, blended = (
        expected_fod(evidence, {k: v for k, v in arrays.items() if k.startswith(names)}, Workers())
        for names in ("coarse", ("coarse", "fine"), ("coarse", "fine", "blend"))
    )
    share = np.vdot(blended - fine, coarse - fine) / np.vdot(coarse - fine, coarse - fine)
    assert 0.2 < share < 0.8
