"""Values and slopes of an image at displaced points, by quadratic B-splines."""

import numpy as np

from fodbids.kernels import njit

_compiled = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


@_compiled
def _taps(place: float, size: int) -> tuple[tuple, tuple, tuple]:
    """Indices, weights and the weights' slopes of a quadratic B-spline."""
    place = min(max(place, -1.0), size)
    middle = int(place + 1.5) - 1
    t, last = place - middle, size - 1
    return (
        (min(max(middle - 1, 0), last), min(max(middle, 0), last), min(middle + 1, last)),
        (0.5 * (0.5 - t) ** 2, 0.75 - t * t, 0.5 * (0.5 + t) ** 2),
        (t - 0.5, -2 * t, t + 0.5),
    )


@_compiled
def sample(image: np.ndarray, matrix: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Read `image` at `matrix @ (i, j, k, 1, shift[i, j, k])`, for a (3, 5) matrix.

    Returns (5, *shift.shape): the value, its slopes along the image's axes, and a weight that
    falls to zero outside the image. The spline blurs a little and equally at every position, so
    noise does not draw a fit to the gaps between voxels, as linear interpolation would.
    """
    out = np.empty((5, *shift.shape), np.float32)
    place = np.empty(3)
    for i, j, k in np.ndindex(shift.shape):
        seen = 1.0
        for axis in range(3):
            row = matrix[axis]
            at = row[0] * i + row[1] * j + row[2] * k + row[3] + row[4] * shift[i, j, k]
            seen *= min(max(2 * min(at + 0.5, image.shape[axis] - 0.5 - at), 0.0), 1.0)
            place[axis] = at
        xs, wx, sx = _taps(place[0], image.shape[0])
        ys, wy, sy = _taps(place[1], image.shape[1])
        zs, wz, sz = _taps(place[2], image.shape[2])
        value = dx = dy = dz = 0.0
        for a in range(3):
            for b in range(3):
                x, y = xs[a], ys[b]
                p, q, r = image[x, y, zs[0]], image[x, y, zs[1]], image[x, y, zs[2]]
                line = wz[0] * p + wz[1] * q + wz[2] * r
                value += wx[a] * wy[b] * line
                dx += sx[a] * wy[b] * line
                dy += wx[a] * sy[b] * line
                dz += wx[a] * wy[b] * (sz[0] * p + sz[1] * q + sz[2] * r)
        out[0, i, j, k], out[1, i, j, k], out[2, i, j, k], out[3, i, j, k] = value, dx, dy, dz
        out[4, i, j, k] = seen
    return out
