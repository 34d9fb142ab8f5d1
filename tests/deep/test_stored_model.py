"""`format1.npz` is a tiny, barely trained model that stands for users' files, and
`format1_outputs.npz` holds what version 0.1.0 made with it. Keep both as they are."""

from pathlib import Path

import numpy as np

from fodbids.core.calibration import calibrate
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.estimators.contract import FitOptions
from fodbids.estimators.deep.estimator import estimate
from fodbids.estimators.deep.sizes import expected_shapes
from fodbids.io.weights import load_weights, shipped_path
from fodbids.simulation.phantom import crossing_phantom

WEIGHTS = load_weights(Path(__file__).with_name("format1.npz"))


def test_a_format_1_model_gives_what_it_gave():
    scan = crossing_phantom(size=12).scan
    fit = estimate(scan, calibrate(scan), FitOptions(weights=WEIGHTS))
    with np.load(Path(__file__).with_name("format1_outputs.npz")) as stored:
        np.testing.assert_allclose(fit.sh[::12], stored["sh"], atol=3e-4)
        cones = fit.cones(find_peaks(fit.sh, Workers()))[::12]
        np.testing.assert_allclose(cones, stored["cones"], rtol=3e-3)
    assert set(fit.maps) == {"residual"}


def test_each_format_has_its_own_shapes():
    shipped = load_weights(shipped_path("deep")).arrays
    assert expected_shapes(shipped) == {k: v.shape for k, v in shipped.items() if "." in k}
    for name in ("coarse.0", "fine.0", "cones.0"):
        assert expected_shapes(WEIGHTS.arrays)[name][1] == WEIGHTS.arrays[name].shape[1]
    assert "tissues.0" not in expected_shapes(WEIGHTS.arrays)
