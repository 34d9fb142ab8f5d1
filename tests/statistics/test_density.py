"""Normalised fibre density loses the coil's shading and the scanner's scale, and keeps a loss."""

from pathlib import Path

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

from fodbids.core.calibration import calibrate
from fodbids.core.parallel import Workers
from fodbids.core.scan import Gradients, Scan
from fodbids.core.sphere import hemisphere, unit
from fodbids.fitting.model import fit_model
from fodbids.settings import PeakSettings

SIZE = 22
POINTS = (np.moveaxis(np.indices((SIZE,) * 3), 0, -1) - (SIZE - 1) / 2) / (SIZE / 2)
MASK = np.linalg.norm(POINTS, axis=-1) < 1
X, Y, Z = POINTS[MASK].T
DEPTH = np.sqrt(X**2 + Y**2 + Z**2)
ROUGH = gaussian_filter(np.random.default_rng(0).normal(size=MASK.shape), 1)[MASK]
FLUID = np.clip((0.22 - DEPTH) / 0.05, 0, 1)
WHITE = np.clip((0.8 - DEPTH + ROUGH) / 0.1, 0, 1) * (1 - FLUID)
LEFT, RIGHT = ((WHITE > 0.95) & (side * X > 0.3) for side in (-1, 1))


def density(model="csd", *, shading=1.0, lost=0.0, to="nothing", param="fdnorm", shell=1000):
    """Of a ball of fibres in a folded cortex, from which a share of the axons may be `lost`."""
    b = np.r_[0, 0, np.full(30, shell)]
    table = Gradients(b.astype(float), np.vstack([np.zeros((2, 3)), hemisphere(30)]), b)
    along = (unit(np.column_stack([-Y, X, 0.5 + ROUGH])) @ table.directions.T) ** 2
    tissues = {"grey": 1.25 * np.exp(-b * 8e-4), "fluid": 2.5 * np.exp(-b * 3e-3), "nothing": 0 * b}
    fibres = 0.6 * np.exp(-b * 2e-3 * along) + 0.4 * np.exp(-b * (5e-4 + 1.4e-3 * along))
    signal = (WHITE * (1 - lost))[:, None] * fibres
    for share, name in ((1 - WHITE - FLUID, "grey"), (FLUID, "fluid"), (WHITE * lost, to)):
        signal += np.outer(share, tissues[name])
    noise = np.random.default_rng(1).normal(0, 1 / 30, (2, *signal.shape))
    signal = np.hypot(signal + noise[0], noise[1]) * np.reshape(shading, (-1, 1))
    affine = from_matvec(Rotation.from_rotvec([0.3, 0.2, 0]).as_matrix() * [2, 2, 2.5])
    scan = Scan(signal.astype(np.float32), MASK, affine, table)
    rest = {"model_file": None, "model_cache": Path(), "seed": 0, "workers": Workers()}
    fitted = fit_model(model, scan, shell, calibrate(scan), peaks=PeakSettings(), **rest)
    return fitted.maps.get(param)


@pytest.fixture(scope="module")
def healthy():
    return density()


def test_the_density_has_a_logarithm_where_there_are_no_fibres(monkeypatch):
    monkeypatch.setattr("fodbids.fitting.model.fibre_density", lambda sh: WHITE)
    assert 0 < density().min() < 1e-5


@pytest.mark.parametrize("shape", [X, 2 * DEPTH**2 - 1], ids=["slope", "bowl"])
def test_shading_and_scale_are_removed(healthy, shape):
    shaded = density(shading=700 * (1 + 0.2 * shape))
    for side in (LEFT, RIGHT):
        assert shaded[side].mean() == pytest.approx(healthy[side].mean(), rel=0.03)


@pytest.mark.parametrize("shell", [700, 2500, 4000])  # at 4000, the noise floor would cost 6 %
def test_one_tissue_has_one_density_at_any_b_value(healthy, shell):
    assert density(shell=shell)[LEFT].mean() == pytest.approx(healthy[LEFT].mean(), rel=0.03)


@pytest.mark.parametrize("to", ["grey", "fluid", "nothing"])
def test_a_loss_throughout_the_white_matter_survives(healthy, to):
    ratio = density(lost=0.2, to=to)[LEFT].mean() / healthy[LEFT].mean()
    assert ratio == pytest.approx(0.8, abs=0.05)


def test_a_local_loss_survives_and_stays_local():
    lesion = np.linalg.norm(POINTS[MASK] - [-0.5, 0, 0], axis=1) < 0.3
    before, after = density("deep"), density("deep", lost=0.4 * lesion, to="fluid")
    assert after[lesion & LEFT].mean() < 0.8 * before[lesion & LEFT].mean()
    assert after[RIGHT].mean() == pytest.approx(before[RIGHT].mean(), rel=0.02)


def test_a_model_whose_fodfs_have_no_scale_gets_no_field():
    assert density("dti", param="bias") is None
