"""Bounded non-linear least squares for many voxels side by side; SciPy takes one at a time."""

from collections.abc import Callable

import numpy as np

_MOST_STEPS = 60
_SETTLED = 1e-4  # the share of the misfit that a step must still remove
_EXACT = 1e-11  # a misfit that is only rounding

Predict = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From (B, P) parameters and their voxels' indices to (B, N) signals and (B, P, N) derivatives."""


def minimise(
    predict: Predict, signal: np.ndarray, start: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The (B, P) parameters within (P,) bounds that best explain (B, N) signals.

    This is the method of Levenberg and Marquardt, for parameters of a size near 1. One that
    presses against its bound is held there for a step.
    """

    def assess(values: np.ndarray, voxels: np.ndarray) -> tuple[np.ndarray, ...]:
        predicted, slopes = predict(values, voxels)
        left = signal[voxels] - predicted
        return (left**2).sum(1), (slopes @ left[..., None])[..., 0], slopes @ slopes.mT

    found, voxels, unit = start.copy(), np.arange(len(start)), np.eye(len(low))
    misfit, downhill, curvature = assess(found, voxels)
    damping = np.full(len(found), 1e-2)
    for _ in range(_MOST_STEPS):
        now, pull = found[voxels], downhill[voxels]
        free = ~(((now <= low) & (pull < 0)) | ((now >= high) & (pull > 0)))
        system = curvature[voxels] * (free[:, None] & free[..., None])
        system += damping[voxels, None, None] * unit
        step = np.linalg.solve(system, (pull * free)[..., None])[..., 0]
        promising = (step * pull).sum(1) > _SETTLED * misfit[voxels] + _EXACT
        voxels, trial = voxels[promising], np.clip(now + step, low, high)[promising]
        if not len(voxels):
            break
        assessed = assess(trial, voxels)
        better = assessed[0] < misfit[voxels]
        for kept, new in zip((found, misfit, downhill, curvature), (trial, *assessed), strict=True):
            kept[voxels[better]] = new[better]
        damping[voxels] = np.maximum(damping[voxels] * np.where(better, 0.2, 10), 1e-8)
    return found
