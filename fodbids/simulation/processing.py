"""What reconstruction and preprocessing do to an (X, Y, Z, N) series, imitated cheaply."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import ndimage


def blur(series: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Mix each voxel with the share `sides[axis]` of both its neighbours along each axis."""
    for axis in np.flatnonzero(sides).tolist():
        series = _convolve(series, [sides[axis], 1 - 2 * sides[axis], sides[axis]], axis)
    return series


def ring(series: np.ndarray, strength: float) -> np.ndarray:
    """Add Gibbs ringing within slices."""
    taps = strength * np.array([0.03, -0.08, 0.1, -0.08, 0.03]) + [0, 0, 1, 0, 0]
    return _convolve(_convolve(series, taps, 0), taps, 1)


def coarsen(series: np.ndarray, factor: float) -> np.ndarray:
    """Average into voxels about `factor` times as long."""
    for axis, size in enumerate(series.shape[:3] if factor > 1 else ()):
        edges = np.linspace(0, size, max(round(size / factor), 1) + 1)
        overlap = np.diff(np.clip(edges[:, None] - np.arange(size), 0, 1), axis=0)
        series = _along(series, overlap / overlap.sum(1, keepdims=True), axis)
    return series


def upsample(series: np.ndarray, grid: Sequence[int], *, cubic: bool) -> np.ndarray:
    """Interpolate to a finer grid of the same extent."""
    for axis, (size, wanted) in enumerate(zip(series.shape[:3], grid, strict=True)):
        if size != wanted:
            places = [(np.arange(wanted) + 0.5) * size / wanted - 0.5]
            columns = [
                ndimage.map_coordinates(spike, places, order=3 if cubic else 1, mode="nearest")
                for spike in np.eye(size)
            ]
            series = _along(series, np.column_stack(columns), axis)
    return series


def shift_back(series: np.ndarray, losses: np.ndarray, *, cubic: bool) -> np.ndarray:
    """Smooth as interpolation between voxels does, by (3, N) or (3, 1) `losses` of up to 0.5."""
    taps = np.array([-1, 4, -6, 4, -1]) / 9 if cubic else np.array([1, -2, 1]) / 3
    for axis in np.flatnonzero((np.array(series.shape[:3]) > 4) & losses.any(1)).tolist():
        series = series + losses[axis].astype(np.float32) * _convolve(series, taps, axis)
    return series


def replace_slices(series: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Predict a few slices from what the volumes have in common."""
    series, flat = np.array(series, order="C"), series.reshape(-1, series.shape[3])
    common = np.linalg.eigh(flat.T @ flat)[1][:, -8:]
    for k, volume in np.argwhere(rng.random(series.shape[2:]) < rng.uniform(0, 0.04)):
        series[:, :, k, volume] = series[:, :, k] @ (common @ common[volume])
    return series


def denoise(series: np.ndarray, extent: int) -> np.ndarray:
    """MP-PCA (Veraart et al. 2016), with one window for every 27 voxels to save time."""
    shape, count, out = np.array(series.shape[:3]), series.shape[3], np.empty_like(series)
    window = np.minimum([extent + 4 * (shape[2] < 3)] * 2 + [extent], shape)
    stride = np.array([3, 3, 3])
    for corner in product(*map(range, [0, 0, 0], shape, stride)):
        start = np.clip(corner - (window - stride) // 2, 0, shape - window)
        patch = series[tuple(map(slice, start, start + window))].reshape(-1, count).astype(float)
        values, vectors = np.linalg.eigh(patch.T @ patch)
        values = values[-min(patch.shape) :] / max(patch.shape)
        noise = np.arange(1, len(values) + 1)
        spread = (values - values[0]) / (4 * np.sqrt(noise / max(patch.shape)))
        dropped = noise[spread < values.cumsum() / noise].max(initial=0)
        kept = vectors[:, -max(len(values) - dropped, 1) :]
        here = tuple(map(slice, corner, corner + stride))
        out[here] = series[here] @ kept @ kept.T
    return out


def _convolve(series: np.ndarray, taps: Sequence[float] | np.ndarray, axis: int) -> np.ndarray:
    return _along(series, ndimage.convolve1d(np.eye(series.shape[axis]), taps, 0), axis)


def _along(series: np.ndarray, matrix: np.ndarray, axis: int) -> np.ndarray:
    """Apply a (new size, old size) matrix along one axis."""
    before, after = series.shape[:axis], series.shape[axis + 1 :]
    flat = series.reshape(*before, series.shape[axis], -1)
    return (matrix.astype(np.float32) @ flat).reshape(*before, len(matrix), *after)
