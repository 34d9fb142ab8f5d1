from pathlib import Path

import numpy as np

from fodbids.core.calibration import calibrate
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.estimators.contract import FitOptions
from fodbids.estimators.deep.estimator import estimate
from fodbids.io.weights import load_weights


def test_a_format_1_model_still_runs(phantom):
    """`format1.npz` is a tiny, barely trained model that stands for users' files. Keep it as is."""
    weights = load_weights(Path(__file__).with_name("format1.npz"))
    fit = estimate(phantom.scan, calibrate(phantom.scan), FitOptions(weights=weights))
    assert np.corrcoef(fit.sh[:, 1:6].ravel(), phantom.sh[:, 1:6].ravel())[0, 1] > 0.8
    assert np.isfinite(fit.cones(find_peaks(fit.sh, Workers()))).all()
