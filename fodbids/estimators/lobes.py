"""Single fibres for the parametric models: their signal, and their lobe in an fODF."""

import numpy as np
from scipy.special import eval_legendre

from fodbids.core import harmonics
from fodbids.core.calibration import Calibration

_DEGREE = harmonics.orders(harmonics.DEFAULT_ORDER)
# Tapering keeps the ringing of an order-8 spike below the peak threshold.
_TAPER = np.exp(-0.012 * _DEGREE * (_DEGREE + 1.0)).astype(np.float32)
LOBE_HEIGHT = float(_TAPER.sum() / (4 * np.pi))


def fibres_to_sh(axes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(..., 45) float32 sum of lobes on (..., K, 3) unit axes, with (..., K) integrals."""
    lobes = harmonics.basis(axes.astype(np.float32))
    return np.einsum("...k,...kc->...c", weights.astype(np.float32), lobes) * _TAPER


def response_profile(calibration: Calibration, shell: int, cosines: np.ndarray) -> np.ndarray:
    """The single-fibre signal of a shell at the given cosines to the fibre."""
    zonal = calibration.white[calibration.shells.index(shell)]
    orders = 2 * np.arange(len(zonal))
    return eval_legendre(orders, cosines[:, None]) @ (zonal * np.sqrt((2 * orders + 1) / 4 / np.pi))


def tensor_response(calibration: Calibration, shell: int) -> tuple[float, float]:
    """The `height` and `decay` of the tensor signal height exp(-decay cos^2) nearest the response.

    The decay is the b-value times the difference of axial and radial diffusivity.
    """
    cosines, decays = np.linspace(0, 1, 50), np.geomspace(0.02, 30, 400)
    shapes = np.exp(-np.outer(decays, cosines**2))
    overlap, power = shapes @ response_profile(calibration, shell, cosines), (shapes**2).sum(1)
    best = np.argmax(overlap**2 / power)
    return float(overlap[best] / power[best]), float(decays[best])
