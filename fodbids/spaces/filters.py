"""Smoothing of (X, Y, Z, channels) images, as `scipy.ndimage` does it with mode="nearest".

A registration spends most of its time here, and these loops are several times as fast.
"""

from collections.abc import Sequence

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage

from fodbids.core.parallel import ONE_THREAD, Workers
from fodbids.kernels import njit


def gaussian(
    image: np.ndarray,
    sigma: float | np.ndarray,
    truncate: float = 2.5,
    workers: Workers = ONE_THREAD,
) -> np.ndarray:
    """Blur by a sigma in voxels, or by one for each axis."""
    taps = []
    for width in np.broadcast_to(sigma, 3):
        radius = int(truncate * width + 0.5)
        taps.append(np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(width, 1e-9)) ** 2))
    return _separable(image, taps, workers)


def wide_gaussian(volume: np.ndarray, sigmas: np.ndarray, *, edge: bool = False) -> np.ndarray:
    """By matrices, which is faster for many voxels. Beyond the image is zero, or its `edge`."""
    volume = volume.astype(np.float32)
    for sigma in sigmas:
        bell = ndimage.gaussian_filter1d(
            np.eye(len(volume), dtype="f4"), sigma, mode="nearest" if edge else "constant"
        )
        volume = np.tensordot(volume, bell, (0, 0))
    return volume


def coarsened(image: np.ndarray, affine: np.ndarray, size: float) -> np.ndarray:
    """An image as blurred as one with voxels of this size."""
    sigmas = 0.45 * np.sqrt(np.maximum((size / voxel_sizes(affine)) ** 2 - 1, 0))
    return gaussian(image, sigmas, truncate=4)


def box(image: np.ndarray, size: int) -> np.ndarray:
    """The mean over a cube with an odd number of voxels a side."""
    return _separable(image, [np.ones(size)] * 3, ONE_THREAD)


def _separable(image: np.ndarray, taps: Sequence[np.ndarray], workers: Workers) -> np.ndarray:
    x, y, z = ((tap / tap.sum()).astype(np.float32) for tap in taps)
    rows = np.ascontiguousarray(image, np.float32).reshape(*image.shape[:2], -1)
    out, channels = np.zeros_like(rows), rows.shape[2] // image.shape[2]
    workers.share(lambda part: _filter(rows, channels, x, y, z, part.start, out[part]), len(rows))
    return out.reshape(image.shape)


@njit(cache=True, nogil=True)
def _filter(
    rows: np.ndarray,
    channels: int,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    first: int,
    out: np.ndarray,
) -> None:
    """Fill `out` with the planes from `first` on, of (X, Y, Z * channels) `rows`.

    A plane at a time stays in the processor's cache.
    """
    planes, count, length = rows.shape
    margin = len(z) // 2 * channels
    plane, row = np.empty((count, length), np.float32), np.empty(length + 2 * margin, np.float32)
    for i in range(first, first + len(out)):
        plane[:] = 0
        for tap in range(len(x)):
            _add(
                plane.ravel(), x[tap], rows[min(max(i + tap - len(x) // 2, 0), planes - 1)].ravel()
            )
        for j in range(count):
            row[:] = 0
            for tap in range(len(y)):
                _add(row[margin:], y[tap], plane[min(max(j + tap - len(y) // 2, 0), count - 1)])
            for n in range(margin):
                row[margin - 1 - n] = row[margin - 1 - n + channels]
                row[margin + length + n] = row[margin + length + n - channels]
            for tap in range(len(z)):
                _add(out[i - first, j], z[tap], row[tap * channels : tap * channels + length])


@njit(cache=True, nogil=True)
def _add(total: np.ndarray, weight: np.float32, values: np.ndarray) -> None:
    for n in range(len(values)):
        total[n] += weight * values[n]
