"""Values of an image at the points that a warp gives.

A warp is an (X, Y, Z, 3) image on the grid that is to be filled. Each voxel holds the world
position, in mm, at which the other image is read: what MRtrix3 calls a deformation field.
"""

from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from numba import uint64

from fodbids.kernels import inner, njit


def grid_points(shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """(X, Y, Z, 3) positions of a grid's voxels: the warp that moves nothing."""
    steps = affine[:3, :3].T.astype(np.float32)
    x, y, z = (np.arange(shape[i], dtype=np.float32)[:, None] * steps[i] for i in range(3))
    return x[:, None, None] + y[:, None] + (z + affine[:3, 3].astype(np.float32))


def pull_labels(labels: np.ndarray, affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The nearest voxel of a 3D image at (..., 3) world points; zero beyond the image."""
    voxels = np.rint(apply_affine(np.linalg.inv(affine), points))
    seen = within(labels.shape, voxels)
    found = np.zeros(seen.shape, labels.dtype)
    found[seen] = labels[tuple(voxels[seen].astype(np.intp).T)]
    return found


def pull(volume: np.ndarray, affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Trilinear values of an (X, Y, Z, ...) image at (..., 3) world points; zero beyond it."""
    voxels = apply_affine(np.linalg.inv(affine), points)
    values = interpolate(volume, voxels)
    values[~within(volume.shape, voxels)] = 0
    return values


def within(shape: tuple[int, ...], voxels: np.ndarray) -> np.ndarray:
    """Which of (..., 3) voxel coordinates lie in an image's field of view."""
    x, y, z = ((voxels[..., i] >= -0.5) & (voxels[..., i] < shape[i] - 0.5) for i in range(3))
    return x & y & z


def counted(shape: tuple[int, ...], voxels: np.ndarray, ignored: np.ndarray | None) -> np.ndarray:
    """Which of (..., 3) voxel coordinates are in view, and touch no voxel that is `ignored`."""
    seen = within(shape, voxels)
    return seen if ignored is None else seen & (interpolate(ignored, voxels) == 0)


def interpolate(volume: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Trilinear values at (..., 3) voxel coordinates; the edge voxels extend outwards."""
    channels = np.ascontiguousarray(volume.reshape(*volume.shape[:3], -1), np.float32)
    values = _trilinear(channels, np.ascontiguousarray(voxels.reshape(-1, 3), np.float32))
    return values.reshape(voxels.shape[:-1] + volume.shape[3:])


@njit(cache=True, nogil=True, inline="always")
def _cell(position: Any, size: int, stride: Any) -> tuple[Any, Any, np.float32]:
    """The offsets of the voxels around a position, and the second's share. NaN reads voxel 0."""
    inside = min(position, np.float32(size - 1)) if position > 0 else np.float32(0)
    low = int(inside)
    return uint64(low) * stride, uint64(min(low + 1, size - 1)) * stride, inside - np.float32(low)


@njit(cache=True, nogil=True)
def _trilinear(volume: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    values, flat = np.empty((len(voxels), volume.shape[3]), np.float32), volume.ravel()
    channels: Any = uint64(volume.shape[3])
    row = uint64(volume.shape[2]) * channels
    plane = uint64(volume.shape[1]) * row
    for n in range(len(voxels)):
        i, i1, x = _cell(voxels[n, 0], volume.shape[0], plane)
        j, j1, y = _cell(voxels[n, 1], volume.shape[1], row)
        k, k1, z = _cell(voxels[n, 2], volume.shape[2], channels)
        for c in range(channels):
            a, b = _mix(flat, i + j + c, k, k1, z), _mix(flat, i + j1 + c, k, k1, z)
            d, e = _mix(flat, i1 + j + c, k, k1, z), _mix(flat, i1 + j1 + c, k, k1, z)
            near, far = a + y * (b - a), d + y * (e - d)
            values[n, c] = near + x * (far - near)
    return values


@inner
def _mix(flat: np.ndarray, start: int, first: int, second: int, share: np.float32) -> np.float32:
    return flat[start + first] + share * (flat[start + second] - flat[start + first])
