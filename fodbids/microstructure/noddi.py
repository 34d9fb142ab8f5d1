"""NODDI (Zhang et al. 2012), by non-linear least squares about the tensor's axis.

Neurites are sticks with a Watson distribution. Their signal is a series of Legendre polynomials,
in which each term is that of a stick times that of the distribution.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import CubicSpline

from fodbids.core.scan import Gradients
from fodbids.core.tensor import fit_tensors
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
        self._gradients, self._decay = gradients, b * settings.neurite_diffusivity
        self._water = np.exp(-b * settings.water_diffusivity)
        cosines, weights = legendre.leggauss(200)
        terms = weights[:, None] * legendre.legvander(cosines, _ORDERS[-1])[:, _ORDERS]
        stick = np.exp(-np.outer(self._decay, cosines**2)) @ terms * (_ORDERS + 0.5)
        count = max(np.count_nonzero(np.abs(stick).max(0) > _NEGLIGIBLE), 2)
        self._stick = stick.T[:count]
        odi = np.geomspace(_LOW[3], 1, 100)
        watson = np.exp(np.outer(1 / np.tan(np.pi / 2 * odi), cosines**2 - 1)) @ terms[:, :count]
        self._watson = CubicSpline(odi, watson / watson[:, :1])

    def __call__(self, signal: np.ndarray) -> dict[str, np.ndarray]:
        tensors = fit_tensors(signal, self._gradients)
        cosines = tensors.axis @ self._gradients.directions.T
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
        start[:, 3] = np.interp(tensors.fa, (0, 0.3, 0.8), (0.7, 0.3, 0.07))
        tissue, water, ndi, odi = minimise(predict, signal, start, _LOW, _HIGH).T
        fwf = water / (tissue + water)
        ndi, odi = np.where(fwf < MOST_FLUID, (ndi, odi), np.nan)
        return {"ndi": ndi, "odi": np.where(ndi > 0, odi, np.nan), "fwf": fwf}
