"""The one resampling: cubic splines, with the signal conserved where the image was stretched."""

import numpy as np
from scipy import ndimage

from fodbids.kernels import njit


class Distortion:
    """How far each voxel was displaced along the phase-encoding `axis`, in voxels."""

    def __init__(self, shift: np.ndarray, axis: int) -> None:
        self.shift, self.axis = np.asfortranarray(shift, np.float32), axis
        self.slopes = {
            along: np.gradient(self.shift, axis=along)
            for along in range(3)
            if shift.shape[along] > 1
        }

    def stretch(self, matrix: np.ndarray) -> np.ndarray:
        """The local change of length, for a head that `matrix` has turned."""
        direction = np.linalg.inv(matrix[:3, :3])[:, self.axis].astype(np.float32)
        change = sum(slope * direction[along] for along, slope in self.slopes.items())
        return np.maximum(1 + change, 0)


def resample(
    volume: np.ndarray, matrix: np.ndarray, distortion: Distortion | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """An (X, Y, Z) volume at `matrix @ voxel` plus the distortion, and where that is in view."""
    coefficients = ndimage.spline_filter(volume.T, 3, np.float32, "mirror")
    shift, along = np.zeros((1, 1, 1), np.float32), np.zeros(3)
    if distortion:
        shift, along[distortion.axis] = distortion.shift.T, 1
    values, seen = np.empty(volume.T.shape, np.float32), np.empty(volume.T.shape, bool)
    padded = np.ascontiguousarray(np.pad(coefficients, (1, 2), "reflect"))
    _cubic(padded, np.ascontiguousarray(matrix), shift, along, values, seen)
    values *= np.float32(abs(np.linalg.det(matrix)))
    if distortion:
        values *= distortion.stretch(matrix).T
    return values.T, seen.T


@njit(cache=True, nogil=True, fastmath=True, inline="always")
def _taps(position: float, count: int) -> tuple:
    """The first padded index and the four B-spline weights at a position."""
    position = min(max(position, 0.0), count - 1.0)
    first = np.uint64(position)
    t = np.float32(position - first)
    s, sixth, middle = np.float32(1) - t, np.float32(1 / 6), np.float32(2 / 3)
    a, d = sixth * s * s * s, sixth * t * t * t
    return first, (a, middle - t * t + np.float32(3) * d, middle - s * s + np.float32(3) * a, d)


@njit(cache=True, nogil=True, fastmath=True)
def _cubic(
    padded: np.ndarray,
    m: np.ndarray,
    shift: np.ndarray,
    along: np.ndarray,
    values: np.ndarray,
    seen: np.ndarray,
) -> None:
    """The arrays are (Z, Y, X). Ringing below zero is cut off."""
    nz, ny, nx = values.shape
    flat, distorted = padded.ravel(), along.any()
    row, plane = np.uint64(nx + 3), np.uint64((nx + 3) * (ny + 3))
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for k in range(nz):
        for j in range(ny):
            for i in range(nx):
                d = shift[k, j, i] if distorted else 0.0
                x = m[0, 0] * i + m[0, 1] * j + m[0, 2] * k + m[0, 3] + along[0] * d
                y = m[1, 0] * i + m[1, 1] * j + m[1, 2] * k + m[1, 3] + along[1] * d
                z = m[2, 0] * i + m[2, 1] * j + m[2, 2] * k + m[2, 3] + along[2] * d
                seen[k, j, i] = min(x, nx - 1 - x, y, ny - 1 - y, z, nz - 1 - z) >= -0.5
                x0, wx = _taps(x, nx)
                y0, wy = _taps(y, ny)
                z0, wz = _taps(z, nz)
                s0 = s1 = s2 = s3 = np.float32(0)
                start = z0 * plane + y0 * row + x0
                for outer in wz:
                    at = start
                    for inner in wy:
                        w = outer * inner
                        s0 += w * flat[at]
                        s1 += w * flat[at + one]
                        s2 += w * flat[at + two]
                        s3 += w * flat[at + three]
                        at += row
                    start += plane
                values[k, j, i] = max(wx[0] * s0 + wx[1] * s1 + wx[2] * s2 + wx[3] * s3, 0)
