"""Smooth volumes as sums of cosines, in which bending energy is a diagonal matrix."""

from collections.abc import Sequence

import numpy as np


class Cosines:
    """Products of one cosine per axis over a box, down to a wavelength, sampled on a grid.

    Lengths are in mm from the box's corner. A smaller `wavelength` only adds coefficients, and
    each function has a mean square of one.

    Attributes
    ----------
    wavenumbers : the squared wavenumber of each coefficient.
    """

    def __init__(self, box: np.ndarray, wavelength: np.ndarray, at: Sequence[np.ndarray]) -> None:
        counts = (2 * box / wavelength).astype(int) + 1
        waves = [np.pi * np.arange(count) / side for count, side in zip(counts, box, strict=True)]
        self.shape = tuple(counts)
        self.wavenumbers = sum(np.ix_(*(k**2 for k in waves)), np.zeros(())).astype(np.float32)
        self._x, self._y, z = (
            (np.cos(np.outer(places, k)) * np.where(k > 0, np.sqrt(2), 1)).astype(np.float32)
            for places, k in zip(at, waves, strict=True)
        )
        self._z = z, -(np.sqrt(2) * waves[2] * np.sin(np.outer(at[2], waves[2]))).astype(np.float32)

    def padded(self, coefficients: np.ndarray) -> np.ndarray:
        """The same volume, given its coefficients for a longer wavelength."""
        return np.pad(coefficients, [(0, n) for n in np.subtract(self.shape, coefficients.shape)])

    def expand(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """The volume on the grid, and its slope along the last axis."""
        lines = self._y @ np.tensordot(self._x, coefficients, 1)
        return [np.tensordot(lines, z, (2, 1)) for z in self._z]

    def project(self, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The transpose of `expand`."""
        lines = np.tensordot(values, self._z[0], 1) + np.tensordot(slopes, self._z[1], 1)
        return np.tensordot(self._x.T, self._y.T @ lines, 1)
