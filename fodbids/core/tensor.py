"""The diffusion tensor, by weighted linear least squares."""

from dataclasses import dataclass

import numpy as np

from fodbids.core.eigen import eigh3
from fodbids.core.scan import Gradients
from fodbids.core.shells import MIN_DIRECTIONS, distinct_axes
from fodbids.kernels import njit

_LOW_SHELLS = (500, 1500)
"""Perfusion adds to the decay below this range of b, and above it the decay is not Gaussian."""
_RIDGE = 1e-12
_BLOCK = 1000  # voxels that fit the processor's cache
_ROWS, _COLUMNS = np.triu_indices(3)
_SQUARE = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


@dataclass(frozen=True, eq=False)
class Tensors:
    """Eigenvalues (V, 3) in mm^2/s, largest first, and world-frame principal axes (V, 3)."""

    eigenvalues: np.ndarray
    axis: np.ndarray

    @property
    def md(self) -> np.ndarray:
        """(V,) mean diffusivity."""
        return self.eigenvalues.mean(1)

    @property
    def fa(self) -> np.ndarray:
        """(V,) fractional anisotropy."""
        spread = ((self.eigenvalues - self.md[:, None]) ** 2).sum(1)
        return np.sqrt(1.5 * spread / np.maximum((self.eigenvalues**2).sum(1), 1e-30))


def tensor_shells(gradients: Gradients) -> tuple[int, ...]:
    """The shells up to b=1500, and the next ones only until b and the directions suffice."""
    shells = gradients.weighted_shells
    for count in range(max(sum(b <= _LOW_SHELLS[1] for b in shells), 1), len(shells)):
        axes = distinct_axes(gradients.directions[np.isin(gradients.shells, shells[:count])])
        if shells[count - 1] >= _LOW_SHELLS[0] and len(axes) >= MIN_DIRECTIONS:
            return shells[:count]
    return shells


def fit_tensors(signal: np.ndarray, gradients: Gradients) -> Tensors:
    """Fit (V, N) signals. Negative eigenvalues are raised to zero."""
    g, scale = gradients.directions, gradients.bvals.max()
    products = g[:, _ROWS] * g[:, _COLUMNS] * np.where(_ROWS == _COLUMNS, 1, 2)
    design = np.column_stack([-gradients.bvals[:, None] / scale * products, np.ones(len(g))])
    rows, columns = np.tril_indices(7)
    outer, inverse = design[:, rows] * design[:, columns], np.linalg.pinv(design)
    elements = np.empty((len(signal), 6))
    for start in range(0, len(signal), _BLOCK):
        logs = signal[start : start + _BLOCK].T.astype(np.float64, order="C")
        logs /= np.maximum(logs.max(0), 1e-30)
        np.log(np.maximum(logs, 1e-3, out=logs), out=logs)
        weights = np.exp(2 * design @ (inverse @ logs))
        solution = design.T @ (weights * logs)
        _solve(outer.T @ weights, solution)
        elements[start : start + _BLOCK] = solution[:6].T / scale
    values, vectors = eigh3(elements[:, _SQUARE])
    return Tensors(np.maximum(values[:, ::-1], 0), vectors[:, :, 2])


@njit(cache=True, nogil=True, error_model="numpy")
def _solve(lower: np.ndarray, sides: np.ndarray) -> None:
    """Solve normal equations side by side, in place; LAPACK's cost per call dominates at this size.

    `lower` is (28, B): the lower triangle of each matrix, row by row. `sides` is (7, B).
    """
    size, count = sides.shape
    factors = np.empty(count)
    for k in range(size):
        for n in range(count):
            lower[k * (k + 3) // 2, n] += _RIDGE
    for k in range(size):
        pivot = lower[k * (k + 3) // 2]
        for n in range(count):
            pivot[n] = 1 / max(pivot[n], _RIDGE)
        for i in range(k + 1, size):
            entry = lower[i * (i + 1) // 2 + k]
            for n in range(count):
                factors[n] = entry[n] * pivot[n]
            for j in range(k + 1, i + 1):
                _subtract(lower[i * (i + 1) // 2 + j], factors, lower[j * (j + 1) // 2 + k])
            _subtract(sides[i], factors, sides[k])
    for k in range(size - 1, -1, -1):
        for i in range(k + 1, size):
            _subtract(sides[k], lower[i * (i + 1) // 2 + k], sides[i])
        for n in range(count):
            sides[k, n] *= lower[k * (k + 3) // 2, n]


@njit(cache=True, nogil=True)
def _subtract(total: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    for n in range(len(total)):
        total[n] -= first[n] * second[n]
