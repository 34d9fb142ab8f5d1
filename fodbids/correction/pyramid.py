"""Blurred, coarser copies of volumes, and their values at scattered points."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage, sparse

from fodbids.correction.geometry import Body
from fodbids.kernels import njit

SCALES = (1 / 6, 1 / 12, 1 / 24)
"""Grid spacings from coarse to fine, as shares of the object's radius."""

_BLUR = 0.7  # Gaussian sigma over grid spacing
_RIM = 2  # grid steps over which a blurred outline reaches inwards
_LEAST_CORE = 0.2  # of the body


@dataclass(frozen=True, eq=False)
class Samples:
    """N volumes at P points.

    Attributes
    ----------
    values, seen : (N, P); beyond the field of view the edge is extended and `seen` is False.
    slopes : (P, 3) gradient of the mean of the volumes that see each point.
    """

    values: np.ndarray
    seen: np.ndarray
    slopes: np.ndarray


def sample(
    volumes: np.ndarray,
    matrices: np.ndarray,
    points: np.ndarray,
    which: np.ndarray | None = None,
    margin: np.ndarray | float = -0.5,
) -> Samples:
    """Trilinear values of `which` of the (X, Y, Z, N) volumes.

    Each has a (4, 4) matrix from the (P, 3) points to its voxels. A point is seen if it lies
    `margin` voxels inside the outermost voxel centres.
    """
    which = np.arange(len(matrices)) if which is None else which
    values = np.empty((len(which), len(points)), np.float32)
    seen, slopes = np.empty(values.shape, bool), np.zeros((len(points), 3), np.float32)
    _trilinear(
        volumes.T,
        np.ascontiguousarray(which),
        np.ascontiguousarray(matrices, np.float32),
        np.ascontiguousarray(points, np.float32),
        np.full(3, margin, np.float32),
        values,
        seen,
        slopes,
    )
    return Samples(values, seen, slopes / np.maximum(seen.sum(0, np.float32), 1)[:, None])


class Level:
    """A coarser grid, with voxels of about `spacing` millimetres along the `free` axes."""

    def __init__(
        self, shape: tuple[int, ...], sizes: np.ndarray, free: np.ndarray, spacing: float
    ) -> None:
        counts = np.array(shape[:3])
        steps = np.where(free, np.clip(spacing / sizes, 1, np.maximum(counts / 10, 1)), 1)
        kept = np.rint((counts - 1) / steps).astype(int) + 1
        self.steps = np.where(kept > 1, (counts - 1) / np.maximum(kept - 1, 1), 1)
        self.shape, self.free = tuple(kept), free
        self.from_voxels = from_matvec(np.diag(1 / self.steps))
        self._blurs = [_blur(*axis) for axis in zip(counts, kept, self.steps, free, strict=True)]

    def shrink(self, volume: np.ndarray) -> np.ndarray:
        """An (X, Y, Z) volume on this grid."""
        result = volume.T
        for blur in reversed(self._blurs):
            rows = blur @ result.reshape(len(result), -1)
            result = rows.T.reshape(*result.shape[1:], -1)
        return np.asfortranarray(result.T)

    def sample(self, volumes: np.ndarray, matrices: np.ndarray, points: np.ndarray) -> Samples:
        """`sample` shrunken volumes, given matrices that lead to the original voxels."""
        # Near the edge of the grid the blur is one-sided, which would pass for a shift.
        margin = np.where(self.free, 0.75, -0.5)
        return sample(volumes, self.from_voxels @ matrices, points, margin=margin)

    def choose_points(
        self, body: Body, image: np.ndarray, count: int, *, inner: bool = False, seed: int = 0
    ) -> np.ndarray:
        """Up to `count` points of the frame, in and near the body, mostly at edges of `image`.

        They lie off the grid, so that no movement is favoured for the noise it averages away.
        If `inner`, they keep clear of the outline, unless the body is little else.
        """
        filled = self.shrink(body.mask.astype(np.float32))
        near = filled > 0.02
        if inner:
            core = ndimage.minimum_filter(filled, 1 + 2 * _RIM * self.free, mode="nearest") > 0.5
            near = core if core.sum() > _LEAST_CORE * filled.sum() else near
        edges = np.sqrt(
            sum(
                ndimage.correlate1d(image, [-1, 0, 1], axis, mode="nearest") ** 2
                for axis in np.flatnonzero(self.free)
            )
        )
        voxels, strength = np.argwhere(near.T)[:, ::-1], edges.T[near.T].astype(float)
        share = np.cumsum(np.minimum(strength, np.percentile(strength, 90)) + 1e-30)
        count = min(count, 2 * len(voxels))
        marks = np.arange(count) + 0.5 / (1 + seed)
        chosen = voxels[np.searchsorted(share, marks / count * share[-1])]
        jitter = np.random.default_rng(seed).uniform(-0.5, 0.5, chosen.shape) * self.free
        return apply_affine(body.to_frame, (chosen + jitter) * self.steps).astype(np.float32)


def _blur(count: int, kept: int, step: float, free: bool) -> sparse.csr_array:
    """(kept, count) Gaussian weights along one axis."""
    distance = (np.arange(count) - step * np.arange(kept)[:, None]) / (_BLUR * step)
    weights = np.exp(-0.5 * distance**2) * (np.abs(distance) < (3 if free else 0.1))
    return sparse.csr_array((weights / weights.sum(1, keepdims=True)).astype(np.float32))


@njit(cache=True, nogil=True, fastmath=True)
def _trilinear(
    volumes: np.ndarray,
    which: np.ndarray,
    matrices: np.ndarray,
    points: np.ndarray,
    margin: np.ndarray,
    values: np.ndarray,
    seen: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """`volumes` is (N, Z, Y, X); `slopes` gathers the sum of the gradients."""
    nz, ny, nx = volumes.shape[1:]
    zero = np.float32(0)
    ex, ey, ez = np.float32(nx - 1), np.float32(ny - 1), np.float32(nz - 1)
    for n in range(len(which)):
        v, m = volumes[which[n]], matrices[n]
        for p in range(len(points)):
            px, py, pz = points[p, 0], points[p, 1], points[p, 2]
            x = m[0, 0] * px + m[0, 1] * py + m[0, 2] * pz + m[0, 3]
            y = m[1, 0] * px + m[1, 1] * py + m[1, 2] * pz + m[1, 3]
            z = m[2, 0] * px + m[2, 1] * py + m[2, 2] * pz + m[2, 3]
            inside = (
                min(x, ex - x) >= margin[0]
                and min(y, ey - y) >= margin[1]
                and min(z, ez - z) >= margin[2]
            )
            x, y, z = min(max(x, zero), ex), min(max(y, zero), ey), min(max(z, zero), ez)
            i, j, k = np.uint32(x), np.uint32(y), np.uint32(z)
            x, y, z = x - np.float32(i), y - np.float32(j), z - np.float32(k)
            i1 = np.uint32(min(i + 1, nx - 1))
            j1 = np.uint32(min(j + 1, ny - 1))
            k1 = np.uint32(min(k + 1, nz - 1))
            a, b, c, d = v[k, j, i], v[k, j1, i], v[k1, j, i], v[k1, j1, i]
            da, db, dc, dd = v[k, j, i1] - a, v[k, j1, i1] - b, v[k1, j, i1] - c, v[k1, j1, i1] - d
            a, b, c, d = a + x * da, b + x * db, c + x * dc, d + x * dd
            low, high = a + y * (b - a), c + y * (d - c)
            values[n, p], seen[n, p] = low + z * (high - low), inside
            if inside:
                da, dc = da + y * (db - da), dc + y * (dd - dc)
                gx, gy, gz = da + z * (dc - da), b - a + z * (d - c - b + a), high - low
                for axis in range(3):
                    slopes[p, axis] += gx * m[0, axis] + gy * m[1, axis] + gz * m[2, axis]
