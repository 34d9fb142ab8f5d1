"""NODDI (Zhang et al. 2012), by non-linear least squares.

Neurites are sticks with a Watson distribution. Their signal is a series of Legendre polynomials,
in which each term is that of a stick times that of the distribution. The mean axis is read from the
term of order 2, and then held.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import CubicSpline

from fodbids.core.eigen import eigh3
from fodbids.core.scan import Gradients
from fodbids.microstructure.contract import MOST_FLUID
from fodbids.microstructure.least_squares import minimise
from fodbids.microstructure.settings import MicrostructureSettings

_LOW, _HIGH = np.array([[0, 0, 0, 0.005], [np.inf, np.inf, 1, 1]])  # tissue, water, ndi, odi
_ORDERS = np.arange(0, 41, 2)
_NEGLIGIBLE = 1e-4  # of the signal at b=0


class Noddi:
    """`ndi`, `odi` and `fwf`."""

    def __init__(self, gradients: Gradients, settings: MicrostructureSettings) -> None:
        b = np.where(gradients.is_b0, 0, gradients.bvals)
        self._directions, self._decay = gradients.directions, b * settings.neurite_diffusivity
        self._water = np.exp(-b * settings.water_diffusivity)
        cosines, weights = legendre.leggauss(200)
        terms = weights[:, None] * legendre.legvander(cosines, _ORDERS[-1])[:, _ORDERS]
        stick = np.exp(-np.outer(self._decay, cosines**2)) @ terms * (_ORDERS + 0.5)
        count = max(np.count_nonzero(np.abs(stick).max(0) > _NEGLIGIBLE), 2)
        self._stick = stick.T[:count]
        odi = np.geomspace(_LOW[3], 1, 100)
        watson = np.exp(np.outer(1 / np.tan(np.pi / 2 * odi), cosines**2 - 1)) @ terms[:, :count]
        self._watson = CubicSpline(odi, watson / watson[:, :1])
        squares = self._directions[:, :, None] * self._directions[:, None] - np.eye(3) / 3
        design = gradients.centring() @ (self._stick[1, :, None] * squares.reshape(-1, 9))
        self._to_scatter = np.linalg.pinv(design, 1e-6).T

    def __call__(self, signal: np.ndarray) -> dict[str, np.ndarray]:
        scatter, axes = eigh3((signal @ self._to_scatter).reshape(-1, 3, 3))
        cosines = axes[..., 2] @ self._directions.T
        even = legendre.legvander(cosines, 2 * len(self._stick) - 2)[..., ::2]
        sticks, tilt = np.ascontiguousarray(even.mT) * self._stick, even[..., 1] * 2 / 3

        def predict(values: np.ndarray, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            tissue, water, ndi, odi = values.T[..., None]
            watson = np.hstack([self._watson(odi), self._watson(odi, 1)])
            inside, inside_by_odi = (watson @ sticks[voxels]).transpose(1, 0, 2)
            # Outside the neurites, diffusion across them is slowed by their share.
            leaning = tilt[voxels] * self._decay
            across = 2 / 3 * self._decay - watson[:, :1, 1] * leaning
            outside = np.exp(ndi * across - self._decay)
            slopes = np.empty((len(values), 4, len(self._decay)))
            rest = (1 - ndi) * outside
            slopes[:, 0], slopes[:, 1] = ndi * inside + rest, self._water
            slopes[:, 2] = tissue * (inside - outside + rest * across)
            slopes[:, 3] = tissue * ndi * (inside_by_odi - rest * watson[:, 1:, 1] * leaning)
            return tissue * slopes[:, 0] + water * self._water, slopes

        start = np.tile([0.9, 0.1, 0.5, 0], (len(signal), 1))
        start[:, 3] = np.interp(scatter[:, 2], (0, 0.25, 0.8), (0.7, 0.3, 0.07))
        tissue, water, ndi, odi = minimise(predict, signal, start, _LOW, _HIGH).T
        fwf = water / (tissue + water)
        # A tissue of nothing but neurites is the bound that stopped a failing fit.
        ndi, odi = np.where((fwf < MOST_FLUID) & (ndi < 1), (ndi, odi), np.nan)
        return {"ndi": ndi, "odi": np.where(ndi > 0, odi, np.nan), "fwf": fwf}
