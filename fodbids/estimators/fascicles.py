"""Least-squares fits of a constant plus one to three equal, axially symmetric tensors.

On one shell such a tensor's signal is weight exp(-decay cos^2), and any isotropic tissue is a
constant. Fits are made by Levenberg-Marquardt, for a block of voxels at once.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fodbids.core import sphere

MOST_FIBRES = 3
_ITERATIONS = 10
_CANDIDATES = sphere.hemisphere(100).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Fascicles:
    """A fit with K fibres: unit `axes` (V, K, 3), `weights` (V, K) and a `constant` (V, 1)."""

    axes: np.ndarray
    weights: np.ndarray
    constant: np.ndarray

    def signal(self, directions: np.ndarray, decay: float) -> np.ndarray:
        """(V, N) predicted signal."""
        shapes = np.exp(-decay * _cosines(self.axes, directions) ** 2)
        return self.constant + np.einsum("vk,vkn->vn", self.weights, shapes)

    def jacobian(self, directions: np.ndarray, decay: float) -> np.ndarray:
        """(V, 3K + 1, N) derivatives by the weights, two tilts of each axis, and the constant."""
        cosines = _cosines(self.axes, directions)
        shapes = np.exp(-decay * cosines**2)
        slopes = (-2 * decay * self.weights[..., None]) * cosines * shapes
        tilts = [slopes * _cosines(tangent, directions) for tangent in _tangents(self.axes)]
        ones = np.ones((len(shapes), 1, len(directions)), np.float32)
        return np.concatenate([shapes, *tilts, ones], axis=1)


def fibres_supported(directions: int) -> int:
    """The most fibres to try, leaving two directions for each unknown."""
    return int(np.clip((directions // 2 - 1) // 3, 1, MOST_FIBRES))


def nested_fits(
    signal: np.ndarray, directions: np.ndarray, decay: float, most: int
) -> Iterator[Fascicles]:
    """Fits of (V, N) float32 signals of order 1 with 0 to `most` fibres, each from the last."""
    empty = np.zeros((len(signal), 0, 3), np.float32)
    fit = Fascicles(empty, empty[..., 0], signal.mean(1, keepdims=True))
    yield fit
    shapes = np.exp(-decay * (_CANDIDATES @ directions.T) ** 2)
    means = shapes.mean(1)
    shapes -= means[:, None]
    power = (shapes**2).sum(1)
    for _ in range(most):
        overlap = (signal - fit.signal(directions, decay)) @ shapes.T
        best = (overlap / np.sqrt(power)).argmax(1)[:, None]
        weight = np.maximum(np.take_along_axis(overlap, best, 1) / power[best], 0)
        fit = Fascicles(
            np.concatenate([fit.axes, _CANDIDATES[best]], axis=1),
            np.hstack([fit.weights, weight]),
            fit.constant - weight * means[best],
        )
        fit = _refine(fit, signal, directions, decay)
        yield fit


def _refine(fit: Fascicles, signal: np.ndarray, directions: np.ndarray, decay: float) -> Fascicles:
    count = fit.weights.shape[1]
    damping = np.full(len(signal), 1e-2, np.float32)
    residual = signal - fit.signal(directions, decay)
    diagonal = np.arange(3 * count + 1)
    for _ in range(_ITERATIONS):
        jacobian = fit.jacobian(directions, decay)
        normal = jacobian @ jacobian.swapaxes(1, 2)
        normal[:, diagonal, diagonal] += damping[:, None] * (normal[:, diagonal, diagonal] + 1e-3)
        step = np.linalg.solve(normal, jacobian @ residual[..., None])
        weights, first, second, constant = np.split(step, count * np.arange(1, 4), axis=1)
        across, up = _tangents(fit.axes)
        trial = Fascicles(
            sphere.unit(fit.axes + first * across + second * up),
            np.maximum(fit.weights + weights[..., 0], 0),
            fit.constant + constant[..., 0],
        )
        left = signal - trial.signal(directions, decay)
        better = (left**2).sum(1, keepdims=True) < (residual**2).sum(1, keepdims=True)
        fit = Fascicles(
            np.where(better[..., None], trial.axes, fit.axes),
            np.where(better, trial.weights, fit.weights),
            np.where(better, trial.constant, fit.constant),
        )
        residual = np.where(better, left, residual)
        damping = np.maximum(np.where(better[:, 0], damping / 4, damping * 10), 1e-4)
    return fit


def _cosines(axes: np.ndarray, directions: np.ndarray) -> np.ndarray:
    return (axes.reshape(-1, 3) @ directions.T).reshape(*axes.shape[:-1], len(directions))


def _tangents(axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two unit vectors perpendicular to each axis and to each other."""
    other = np.eye(3, dtype=np.float32)[(np.abs(axes[..., 0]) > 0.7).astype(int)]
    across = sphere.unit(np.cross(axes, other))
    return across, np.cross(axes, across)
