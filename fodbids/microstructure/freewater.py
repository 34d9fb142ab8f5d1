"""A tensor beside free water (Hoy et al. 2014), by non-linear least squares.

The tensor is fitted as its Cholesky factor, so that no diffusivity can be negative.
"""

import numpy as np

from fodbids.core.eigen import eigh3
from fodbids.core.scan import Gradients
from fodbids.core.tensor import Tensors, fit_tensors
from fodbids.microstructure.contract import MOST_FLUID
from fodbids.microstructure.least_squares import minimise
from fodbids.microstructure.settings import MicrostructureSettings

_ROWS, _COLUMNS = np.tril_indices(3)
_LOW, _HIGH = np.r_[0, 0, np.full(6, -np.inf)], np.full(8, np.inf)  # tissue, water, the factor
_TISSUE = (0.01, 0.8)  # its mean diffusivity over water's: any slower is no fit, any faster water


class FreeWater:
    """`fwf`, and the tissue's `fa` and `md`."""

    def __init__(self, gradients: Gradients, settings: MicrostructureSettings) -> None:
        self._gradients, self._unit = gradients, settings.water_diffusivity
        decay = np.where(gradients.is_b0, 0, gradients.bvals) * self._unit
        self._water, self._q = np.exp(-decay), gradients.directions.T * np.sqrt(decay)

    def __call__(self, signal: np.ndarray) -> dict[str, np.ndarray]:
        found = minimise(self._predict, signal, self._start(signal), _LOW, _HIGH)
        factor = _factor(found)
        values, vectors = eigh3(factor @ factor.mT)
        tensors = Tensors(values[:, ::-1] * self._unit, vectors[..., 2])
        speed, fwf = tensors.md / self._unit, found[:, 1] / found[:, :2].sum(1)
        fwf[speed > _TISSUE[1]] = 1
        fwf[(speed < _TISSUE[0]) & (fwf < MOST_FLUID)] = np.nan
        fa, md = np.where(fwf < MOST_FLUID, (tensors.fa, tensors.md), np.nan)
        return {"fwf": fwf, "fa": fa, "md": md}

    def _start(self, signal: np.ndarray) -> np.ndarray:
        """A little water, and the plain tensor, made round and no faster than tissue."""
        plain = fit_tensors(signal, self._gradients)
        values = plain.eigenvalues / self._unit + 0.01
        values *= np.minimum(0.3 / values.mean(1, keepdims=True), 1)
        axial, radial = values[:, :1, None], values[:, 1:].mean(1)[:, None, None]
        along = plain.axis[:, :, None] * plain.axis[:, None]
        factor = np.linalg.cholesky(radial * np.eye(3) + (axial - radial) * along)
        return np.hstack([np.tile([0.85, 0.15], (len(signal), 1)), factor[:, _ROWS, _COLUMNS]])

    def _predict(self, values: np.ndarray, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        turned = _factor(values).mT @ self._q
        slopes = np.empty((len(values), 8, len(self._water)))
        slopes[:, 0], slopes[:, 1] = np.exp(-np.einsum("bin,bin->bn", turned, turned)), self._water
        tissue = values[:, :1] * slopes[:, 0]
        turned *= -2 * tissue[:, None]
        np.multiply(turned[:, _COLUMNS], self._q[_ROWS], out=slopes[:, 2:])
        return tissue + values[:, 1:2] * self._water, slopes


def _factor(values: np.ndarray) -> np.ndarray:
    factor = np.zeros((len(values), 3, 3))
    factor[:, _ROWS, _COLUMNS] = values[:, 2:]
    return factor
