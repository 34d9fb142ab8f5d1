"""The diffusion tensor, by weighted linear least squares."""

from dataclasses import dataclass

import numpy as np

from fodbids.core.eigen import eigh3
from fodbids.core.scan import Gradients
from fodbids.core.shells import MIN_DIRECTIONS, distinct_axes

_LOW_SHELLS = (500, 1500)
"""Perfusion adds to the decay below this range of b, and above it the decay is not Gaussian."""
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
    outer = (design[:, :, None] * design[:, None]).reshape(len(g), -1)
    hat = design @ np.linalg.pinv(design)
    elements = np.empty((len(signal), 6))
    for start in range(0, len(signal), 8192):
        block = signal[start : start + 8192].astype(np.float64)
        top = np.maximum(block.max(1, keepdims=True), 1e-30)
        logs = np.log(np.maximum(block / top, 1e-3))
        weights = np.exp(2 * logs @ hat)
        normal = (weights @ outer).reshape(-1, 7, 7) + 1e-12 * np.eye(7)
        solution = np.linalg.solve(normal, ((weights * logs) @ design)[..., None])
        elements[start : start + 8192] = solution[:, :6, 0] / scale
    values, vectors = eigh3(elements[:, _SQUARE])
    return Tensors(np.maximum(values[:, ::-1], 0), vectors[:, :, 2])
