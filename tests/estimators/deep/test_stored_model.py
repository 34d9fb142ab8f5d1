"""`formatN.npz` is a tiny model that stands for users' files, and `formatN_outputs.npz` holds what
the release that brought format N made with it. Keep them as they are."""

from pathlib import Path

import numpy as np
import pytest

from fodbids.core.calibration import calibrate
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.estimators.contract import FitOptions
from fodbids.estimators.deep.estimator import estimate
from fodbids.estimators.deep.sizes import expected_shapes
from fodbids.io.weights import load_weights, shipped_path
from fodbids.simulation.phantom import crossing_phantom

HERE = Path(__file__).parent
TISSUES = ["wm", "gm", "csf"]


def assert_alike(found, stored, tolerance):
    """Another processor's rounding can mirror one voxel's frame, which its neighbours then feel."""
    differences = np.abs(found - stored).max(1)
    assert (np.percentile(differences, [70, 95]) < [tolerance, 30 * tolerance]).all()


@pytest.mark.parametrize(
    ("name", "maps"), [("format1", []), *((f"format{n}", TISSUES) for n in (2, 3, 4))]
)
def test_a_model_of_any_format_gives_what_it_gave(name, maps):
    scan, weights = crossing_phantom(size=12).scan, load_weights(HERE / f"{name}.npz")
    fit = estimate(scan, calibrate(scan), FitOptions(weights=weights))
    assert set(fit.maps) == {"residual", *maps}
    with np.load(HERE / f"{name}_outputs.npz") as stored:
        assert_alike(fit.sh[::12], stored["sh"], 3e-4)
        cones = fit.cones(find_peaks(fit.sh, Workers()))[::12]
        assert_alike(np.log(cones + 1e-9), np.log(stored["cones"] + 1e-9), 3e-3)
        for tissue in maps:
            assert_alike(fit.maps[tissue][::12, None], stored[tissue][:, None], 1e-4)


def test_each_format_has_its_own_shapes():
    shipped = load_weights(shipped_path("deep")).arrays
    assert expected_shapes(shipped) == {k: v.shape for k, v in shipped.items() if "." in k}
    for name in ("format1", "format2", "format3", "format4"):
        arrays = load_weights(HERE / f"{name}.npz").arrays
        entries = {k: shape[1] for k, shape in expected_shapes(arrays).items() if k.endswith(".0")}
        assert entries == {k: v.shape[1] for k, v in arrays.items() if k.endswith(".0")}
