"""Peaks of fODFs: local maxima on a grid, each refined off the grid."""

from functools import cache

import numpy as np

from fodbids.core import harmonics, sphere
from fodbids.core.ascent import climb, sh_to_tensor
from fodbids.core.parallel import Workers
from fodbids.kernels import njit

_SAME_PEAK = float(np.cos(np.radians(5)))


def find_peaks(
    sh: np.ndarray, workers: Workers, count: int = 3, threshold: float = 0.1
) -> np.ndarray:
    """The `count` highest maxima of (V, C) fODFs of any order, as (V, count, 3) float32.

    A vector's length is the fODF's amplitude. The strongest comes first. Peaks below
    `threshold` times the voxel's strongest are dropped, and missing peaks are zero.
    """
    peaks = np.zeros((len(sh), count, 3), np.float32)
    order = harmonics.order_of(sh.shape[1])
    if order < 2:
        return peaks
    axes, neighbours, sampling = _grid(order)
    to_tensor = sh_to_tensor(order)

    def work(part: slice) -> None:
        block = np.asarray(sh[part], np.float32)
        amplitudes = sampling @ block.T
        top = amplitudes.max(0)
        # The grid misses the summit of a peak, so its own threshold is lower.
        floor = np.maximum(0.8 * threshold * top, 0)
        is_flat = top - amplitudes.min(0) <= 1e-4 * np.abs(top)
        is_maximum = _maxima(amplitudes, neighbours, np.where(is_flat, np.inf, floor))
        starts, voxels = np.divmod(np.flatnonzero(is_maximum), len(block))
        found, heights = np.zeros((len(block), count, 3)), np.zeros((len(block), count))
        tensors = (block @ to_tensor).astype(np.float32)
        _refine(tensors, order, voxels, axes[starts], found, heights, np.empty(sh.shape[1]))
        heights[heights < threshold * heights[:, :1]] = 0
        peaks[part] = found * heights[..., None]

    workers.map(work, len(sh), 512)
    return peaks


@cache
def _grid(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Axes about 45 / `order` degrees apart, the six nearest to each, and the basis at them."""
    axes = sphere.hemisphere(10 * max(order, 6) ** 2)
    nearest = [np.argpartition(-np.abs(axes @ axis), range(7))[1:7] for axis in axes]
    return axes, np.array(nearest), harmonics.basis(axes, order).astype(np.float32, order="C")


@njit(cache=True, nogil=True)
def _maxima(amplitudes: np.ndarray, neighbours: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Where (axes, B) amplitudes are above a (B,) floor and below none of their six neighbours."""
    found = np.empty(amplitudes.shape, np.bool_)
    for axis in range(len(amplitudes)):
        near, own, out = neighbours[axis], amplitudes[axis], found[axis]
        a, b, c = amplitudes[near[0]], amplitudes[near[1]], amplitudes[near[2]]
        d, e, f = amplitudes[near[3]], amplitudes[near[4]], amplitudes[near[5]]
        for i in range(len(own)):
            out[i] = (own[i] > floor[i]) & (own[i] >= max(a[i], b[i], c[i], d[i], e[i], f[i]))
    return found


@njit(cache=True, nogil=True, error_model="numpy")
def _refine(
    tensors: np.ndarray,
    order: int,
    voxels: np.ndarray,
    starts: np.ndarray,
    found: np.ndarray,
    heights: np.ndarray,
    work: np.ndarray,
) -> None:
    """Climb from each start and insert the summit, if new, in its voxel's sorted list."""
    count = heights.shape[1]
    for i in range(len(voxels)):
        v = voxels[i]
        x, y, z, height = climb(
            tensors[v], order, starts[i, 0], starts[i, 1], starts[i, 2], 1e-3, work
        )
        for k in range(count):
            if abs(x * found[v, k, 0] + y * found[v, k, 1] + z * found[v, k, 2]) > _SAME_PEAK:
                height = 0.0
        for k in range(count):
            if height > heights[v, k]:
                height, heights[v, k] = heights[v, k], height
                x, found[v, k, 0] = found[v, k, 0], x
                y, found[v, k, 1] = found[v, k, 1], y
                z, found[v, k, 2] = found[v, k, 2], z
