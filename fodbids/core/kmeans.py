"""Fibre directions as centroids of an ODF's highest samples (Zhang et al., spherical k-means).

A maximum cannot tell two merged lobes from one; the centroids of an elongated lobe can.
"""

import numpy as np

from fodbids.core.harmonics import basis, order_of
from fodbids.core.parallel import Workers
from fodbids.core.sphere import hemisphere, unit
from fodbids.kernels import njit

SAMPLES = 755
_NEIGHBOURS = 8
_STARTS = 3
_MAX_STEPS = 30
_LOBE_LEVEL = 0.7  # of each lobe's own height
_FLAT = 1e-4  # an ODF whose range is a smaller share of its maximum is isotropic
# Mean squared sine within one grid cell: no class can be known to be tighter.
_CELL_SPREAD = 1 / SAMPLES


@njit(cache=True, nogil=True, fastmath=True, inline="always")
def _nearest(axes: np.ndarray, index: int, centroids: np.ndarray, count: int) -> tuple[int, float]:
    """The closest of the first `count` centroids to one axis, and their signed cosine."""
    best, best_cosine = 0, 0.0
    for j in range(count):
        cosine = 0.0
        for c in range(3):
            cosine += axes[index, c] * centroids[j, c]
        if abs(cosine) > abs(best_cosine):
            best, best_cosine = j, cosine
    return best, best_cosine


@njit(cache=True, nogil=True, fastmath=True)
def _initial_centroids(axes: np.ndarray, weights: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """k-means++: each draw picks an axis, favouring those far from the ones already picked."""
    centroids, odds = np.empty((len(draws), 3)), np.empty(len(axes))
    for j in range(len(draws)):
        total = 0.0
        for i in range(len(axes)):
            total += weights[i] * max(1 - _nearest(axes, i, centroids, j)[1] ** 2, 0.0)
            odds[i] = total
        centroids[j] = axes[min(np.searchsorted(odds, draws[j] * total), len(axes) - 1)]
    return centroids


@njit(cache=True, nogil=True, fastmath=True)
def cluster_axes(axes: np.ndarray, weights: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """(k, 3) unit centroids of (N, 3) weighted unit axes; an axis equals its opposite.

    `draws` holds (starts, k) numbers in [0, 1). The start whose classes end tightest wins.
    """
    count = draws.shape[1]
    best, best_quality, sums = np.zeros((count, 3)), -1.0, np.empty((count, 3))
    for start in draws:
        centroids, quality = _initial_centroids(axes, weights, start), 0.0
        for _ in range(_MAX_STEPS):
            sums[:] = 0.0
            for i in range(len(axes)):
                j, cosine = _nearest(axes, i, centroids, count)
                for c in range(3):
                    sums[j, c] += np.copysign(weights[i], cosine) * axes[i, c]
            before, quality = quality, 0.0
            for j in range(count):
                length = np.sqrt(sums[j, 0] ** 2 + sums[j, 1] ** 2 + sums[j, 2] ** 2)
                quality += length
                if length > 0:
                    for c in range(3):
                        centroids[j, c] = sums[j, c] / length
            if quality - before < 1e-7 * quality:
                break
        if quality > best_quality:
            best, best_quality = centroids, quality
    return best


@njit(cache=True, nogil=True, fastmath=True)
def _description_length(axes: np.ndarray, weights: np.ndarray, centroids: np.ndarray) -> float:
    """Nats per sample to name its class and place it in a round lobe about the centroid."""
    count = len(centroids)
    mass, spread = np.zeros(count), np.zeros(count)
    for i in range(len(axes)):
        j, cosine = _nearest(axes, i, centroids, count)
        mass[j] += weights[i]
        spread[j] += weights[i] * (1 - cosine**2)
    if mass.min() == 0:
        return 1e30
    share = mass / mass.sum()
    return (share * np.log((spread / mass + _CELL_SPREAD) / share)).sum()


@njit(cache=True, nogil=True, fastmath=True)
def _lobe_weights(
    odf: np.ndarray, neighbours: np.ndarray, count: int, threshold: float
) -> np.ndarray:
    """How far each sample rises above the level of its lobe, for the `count` highest lobes."""
    weights = np.zeros(len(odf))
    floor, top = max(odf.min(), 0.0), odf.max()
    if top - floor <= _FLAT * abs(top):
        return weights
    height = (odf - floor) / (top - floor)
    high = np.flatnonzero(height > threshold * _LOBE_LEVEL)
    uphill = np.arange(len(odf))
    for i in high:
        for other in neighbours[i]:
            if height[other] > height[uphill[i]]:
                uphill[i] = other
    summits = np.sort(height[high[uphill[high] == high]])
    lowest = max(summits[max(len(summits) - count, 0)], threshold)
    for i in high:
        summit = i
        while uphill[summit] != summit:
            summit = uphill[summit]
        if height[summit] >= lowest:
            weights[i] = max(height[i] - _LOBE_LEVEL * height[summit], 0.0)
    return weights


@njit(cache=True, nogil=True)
def _centroids(
    odfs: np.ndarray, grid: np.ndarray, neighbours: np.ndarray, draws: np.ndarray, threshold: float
) -> np.ndarray:
    """(V, count, 3) centroids of the partition with the shortest description, padded with zeros."""
    count = draws.shape[1]
    out = np.zeros((len(odfs), count, 3))
    for voxel, odf in enumerate(odfs):
        weights = _lobe_weights(odf, neighbours, count, threshold)
        kept = np.flatnonzero(weights)
        axes, weights, shortest = grid[kept], weights[kept], 1e30
        for k in range(1, min(count, len(kept)) + 1):
            centroids = cluster_axes(axes, weights, draws[:, :k].copy())
            length = _description_length(axes, weights, centroids)
            if length < shortest:
                shortest = length
                out[voxel, :k] = centroids
    return out


def kmeans_peaks(
    sh: np.ndarray, workers: Workers, count: int = 3, seed: int = 0, threshold: float = 0.1
) -> np.ndarray:
    """(V, count, 3) float32 fibre directions of (V, coefficients) ODFs.

    A vector's length is the ODF's amplitude along it. The strongest comes first and zeros
    stand for none. Lobes below `threshold` times the ODF's range are left out. All voxels share
    the seeded draws, so none depends on its place in `sh`.
    """
    order, grid = order_of(sh.shape[1]), hemisphere(SAMPLES)
    sampler = basis(grid.astype(np.float32), order).T
    neighbours = np.argsort(-np.abs(grid @ grid.T), axis=1)[:, 1 : _NEIGHBOURS + 1].copy()
    draws = np.random.default_rng(seed).random((_STARTS, count))
    peaks = np.zeros((len(sh), count, 3), np.float32)

    def work(part: slice) -> None:
        odfs = np.nan_to_num(sh[part].astype(np.float32), posinf=0, neginf=0)
        axes = unit(_centroids(odfs @ sampler, grid, neighbours, draws, float(threshold)))
        amplitude = np.einsum("vkc,vc->vk", basis(axes, order), odfs).clip(0) * axes.any(-1)
        rank = np.argsort(-amplitude, axis=1, kind="stable")
        peaks[part] = np.take_along_axis(axes * amplitude[..., None], rank[..., None], axis=1)

    workers.map(work, len(sh))
    return peaks
