"""Greedy diffeomorphic registration by local correlation.

Each iteration composes the deformation with a small, smooth step up the gradient of the
correlation in small windows, and smooths the result. The template's contrast is first mapped to
each of the scan's channels, so any kind of template will do.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy import ndimage

from fodbids.core.parallel import ONE_THREAD, Workers
from fodbids.core.sphere import lengths
from fodbids.kernels import inner, njit
from fodbids.spaces.affine import contrast_basis, extent
from fodbids.spaces.filters import box, coarsened, gaussian
from fodbids.spaces.sampling import counted, grid_points, interpolate, pull

JACOBIAN_LIMITS = (0.25, 4.0)

# Lengths are in voxels of the level at hand, so they follow the size of the brain.
# Iterations by a level's voxel size over the finest level's, and the smoothing of the whole field.
_SUPPLE = ({4: 15, 2: 20, 1: 20}, 0.85)
_STIFF = ({4: 15, 2: 10}, 1.3)
_FINEST_PER_RADIUS, _COARSEST_PER_RADIUS = 30, 6
_MARGIN = 4
_WINDOW = 5
_STEP = 0.6
_STEP_SIGMA = 1.4
_FLAT = 0.1  # added to a window's variance, as a share of the image's, so that noise pulls little
_CHECK_EVERY = 5
_TAINTED = 0.5  # a coarse voxel is ignored if this much of it is
_FILL_SIGMA = 2


@dataclass(frozen=True, eq=False)
class Deformation:
    """An invertible map of the world onto itself. Beyond its grid, the edge's shifts go on.

    `shifts` is (X, Y, Z, 3), in the voxels of the grid that `affine` places.
    """

    shifts: np.ndarray
    affine: np.ndarray

    def forward(self, points: np.ndarray) -> np.ndarray:
        """Where (..., 3) world points go."""
        voxels = apply_affine(np.linalg.inv(self.affine), points)
        return apply_affine(self.affine, voxels + interpolate(self.shifts, voxels))

    def backward(self, points: np.ndarray) -> np.ndarray:
        """Where (..., 3) world points came from, by damped fixed-point iteration."""
        goals = apply_affine(np.linalg.inv(self.affine), points).reshape(-1, 3).astype(np.float32)
        voxels, open_ = goals - interpolate(self.shifts, goals), np.arange(len(goals))
        for _ in range(200):
            at = voxels[open_]
            miss = at + interpolate(self.shifts, at) - goals[open_]
            voxels[open_] = at - 0.4 * miss
            open_ = open_[np.einsum("ij,ij->i", miss, miss) > 0.005**2]
            if not len(open_):
                break
        return apply_affine(self.affine, voxels).reshape(points.shape)

    def volume_change(self) -> np.ndarray:
        """The Jacobian determinant at each voxel of the grid, and of a layer around it."""
        return _determinants(self.shifts)


def deform(
    fixed: np.ndarray,
    fixed_affine: np.ndarray,
    moving: np.ndarray,
    moving_affine: np.ndarray,
    transform: np.ndarray,
    weights: tuple[float, ...],
    ignored: np.ndarray | None = None,
    workers: Workers = ONE_THREAD,
    *,
    stiff: bool = False,
) -> Deformation:
    """The deformation of the fixed world after which `transform` best aligns two images.

    Both are (X, Y, Z, channels) and zero outside the brain; `weights` has one entry for each
    moving channel. Points outside the moving image's field of view pull on nothing, nor do its
    `ignored` voxels. A `stiff` one is quick, and too smooth to bend round anything small.
    """
    schedule, smoothing = _STIFF if stiff else _SUPPLE
    if ignored is not None:
        moving = _filled(moving, ignored)
    fixed = np.concatenate([fixed, fixed.any(3, keepdims=True)], axis=3, dtype=np.float32)
    radius, voxel = extent(fixed, fixed_affine)[1], voxel_sizes(fixed_affine).min()
    finest = voxel * max(round(radius / _FINEST_PER_RADIUS / voxel), 1)
    brain = apply_affine(fixed_affine, np.argwhere(fixed[..., -1]))
    low, high = brain.min(0) - _MARGIN * finest, brain.max(0) + _MARGIN * finest
    scale = abs(np.linalg.det(transform)) ** (1 / 3)
    shifts = np.zeros((1, 1, 1, 3), np.float32)
    for factor, iterations in schedule.items():
        size = factor * finest
        grid = from_matvec(size * np.eye(3), low)
        voxels = grid_points(tuple(np.ceil((high - low) / size).astype(int) + 1), np.eye(4))
        shifts = 2 * interpolate(shifts, voxels / 2)
        if factor > 1 and size > radius / _COARSEST_PER_RADIUS:
            continue
        level = _Level(
            pull(coarsened(fixed, fixed_affine, size), fixed_affine, apply_affine(grid, voxels)),
            coarsened(moving, moving_affine, size * scale),
            np.linalg.inv(moving_affine) @ transform @ grid,
            voxels + shifts,
            None if ignored is None else coarsened(ignored, moving_affine, size * scale) > _TAINTED,
        )
        for iteration in range(1, iterations + 1):
            step = level.step(voxels + shifts, weights, workers)
            shifts = gaussian(_composed(shifts, step, voxels, workers), smoothing, workers=workers)
            if iteration % _CHECK_EVERY == 0:
                shifts = relax(shifts)
    return Deformation(shifts, grid)


def relax(shifts: np.ndarray) -> np.ndarray:
    """Smooth (X, Y, Z, 3) shifts around the voxels that they squeeze or swell beyond the limits."""
    attempt = 0
    while True:
        change = _determinants(shifts)
        beyond = (change < JACOBIAN_LIMITS[0]) | (change > JACOBIAN_LIMITS[1])
        if not beyond.any():
            return shifts
        near = gaussian(box(beyond, 5)[1:-1, 1:-1, 1:-1, None] > 0, 1)
        shifts = shifts + near * (gaussian(shifts, 1.2) - shifts)
        attempt += 1
        if attempt > 15:  # A knot that smoothing does not undo goes as the whole field shrinks.
            shifts *= 0.9


class _Level:
    """The images at one voxel size. `fixed` has its outline as the last channel."""

    def __init__(
        self,
        fixed: np.ndarray,
        moving: np.ndarray,
        to_moving: np.ndarray,
        start: np.ndarray,
        ignored: np.ndarray | None,
    ) -> None:
        self.to_moving, self.ignored = to_moving.astype(np.float32), ignored
        voxels = self._in_moving(start)
        near = ndimage.maximum_filter(fixed[..., -1] > 0.1, 3)
        self.counted = near & counted(moving.shape, voxels, ignored)
        values, basis = interpolate(moving, voxels[self.counted]), contrast_basis(fixed[near])
        seen = basis[self.counted[near]]
        mapped = np.zeros((*near.shape, moving.shape[3]), np.float32)
        mapped[near] = basis @ np.linalg.lstsq(seen.T @ seen, seen.T @ values, 1e-8)[0]
        mapped /= _spread(mapped[self.counted])
        self.shape, moving = moving.shape, moving / _spread(values)
        kept = None if ignored is None else interpolate(ignored, voxels) == 0
        self.channels = [
            _Channel(mapped[..., c], moving[..., c], kept) for c in range(moving.shape[3])
        ]

    def step(
        self, positions: np.ndarray, weights: tuple[float, ...], workers: Workers
    ) -> np.ndarray:
        """A smooth step up the summed correlations, nowhere longer than `_STEP`."""
        voxels = self._in_moving(positions)
        seen = counted(self.shape, voxels, self.ignored)

        def pull_of(part: slice) -> np.ndarray:
            weight = seen * np.float32(weights[part.start])
            return self.channels[part.start].gradient(voxels, self.counted, weight)

        pulls = Workers(workers.threads).map(pull_of, len(weights), 1)
        step = gaussian(reduce(np.add, pulls), _STEP_SIGMA, workers=workers)
        length = lengths(step)
        usual = max(np.percentile(length[self.counted], 99), np.float32(1e-6))
        return step * (_STEP / np.maximum(length, usual))[..., None]

    def _in_moving(self, positions: np.ndarray) -> np.ndarray:
        return positions @ self.to_moving[:3, :3].T + self.to_moving[:3, 3]


class _Channel:
    """One contrast of the moving image, and the fixed image mapped to it.

    Only the voxels that are `kept` enter a window, or a lesion would pull through its neighbours.
    """

    def __init__(self, fixed: np.ndarray, moving: np.ndarray, kept: np.ndarray | None) -> None:
        self.fixed, self.moving = np.ascontiguousarray(fixed), np.ascontiguousarray(moving)
        self.kept = None if kept is None else (kept, _windowed(kept).clip(1e-3))
        self.mean = self._mean(self.fixed)
        self.variance = self._mean(self.fixed**2) - self.mean**2 + _FLAT

    def _mean(self, image: np.ndarray) -> np.ndarray:
        if self.kept is None:
            return _windowed(image)
        kept, share = self.kept
        return _windowed(image * kept) / share

    def gradient(self, voxels: np.ndarray, windows: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """(X, Y, Z, 3) weighted gradient of the correlations in `windows`, read at `voxels`."""
        moved = interpolate(self.moving, voxels)
        mean = self._mean(moved)
        variance = self._mean(moved**2) - mean**2 + _FLAT
        covariance = self._mean(self.fixed * moved) - self.mean * mean
        # A voxel's value enters every window around it, so its derivative is windowed again.
        a = windows / np.sqrt(self.variance * variance)
        b = a * covariance / variance
        gain = (
            self.fixed * _windowed(a) - moved * _windowed(b) - _windowed(a * self.mean - b * mean)
        )
        if self.kept is not None:
            gain *= self.kept[0]
        return _weighted_slopes(moved[..., None], gain * weight)


def _composed(
    shifts: np.ndarray, step: np.ndarray, voxels: np.ndarray, workers: Workers
) -> np.ndarray:
    """The shifts of a grid's `voxels` that take `step` first."""
    return np.concatenate(
        workers.share(lambda s: step[s] + interpolate(shifts, voxels[s] + step[s]), len(step))
    )


@njit(cache=True, nogil=True)
def _weighted_slopes(image: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(X, Y, Z, 3) weight times the gradient of an image of one channel; zero on the faces."""
    slopes = np.zeros((*image.shape[:3], 3), np.float32)
    for i in range(1, image.shape[0] - 1):
        for j in range(1, image.shape[1] - 1):
            for k in range(1, image.shape[2] - 1):
                for axis, slope in enumerate(_slope(image, i, j, k, 0)):
                    slopes[i, j, k, axis] = weights[i, j, k] * slope
    return slopes


def _determinants(shifts: np.ndarray) -> np.ndarray:
    return _padded_determinants(np.pad(shifts, [(2, 2)] * 3 + [(0, 0)], "edge"))


@njit(cache=True, nogil=True)
def _padded_determinants(shifts: np.ndarray) -> np.ndarray:
    out = np.empty((shifts.shape[0] - 2, shifts.shape[1] - 2, shifts.shape[2] - 2), np.float32)
    for x, y, z in np.ndindex(out.shape):
        a, b, c = _slope(shifts, x + 1, y + 1, z + 1, 0)
        d, e, f = _slope(shifts, x + 1, y + 1, z + 1, 1)
        g, h, i = _slope(shifts, x + 1, y + 1, z + 1, 2)
        a, e, i = a + 1, e + 1, i + 1
        out[x, y, z] = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
    return out


@inner
def _slope(image: np.ndarray, i: int, j: int, k: int, channel: int) -> tuple[float, float, float]:
    return (
        (image[i + 1, j, k, channel] - image[i - 1, j, k, channel]) / 2,
        (image[i, j + 1, k, channel] - image[i, j - 1, k, channel]) / 2,
        (image[i, j, k + 1, channel] - image[i, j, k - 1, channel]) / 2,
    )


def _filled(image: np.ndarray, ignored: np.ndarray) -> np.ndarray:
    """An image whose `ignored` voxels continue their neighbours, and so leave no edge to blur."""
    kept = ~ignored.astype(bool)[..., None]
    around = gaussian(image * kept, _FILL_SIGMA) / gaussian(kept, _FILL_SIGMA).clip(1e-6)
    return np.where(kept, image, around)


def _windowed(image: np.ndarray) -> np.ndarray:
    return box(image, _WINDOW)


def _spread(values: np.ndarray) -> np.ndarray:
    spread = values.std(0)
    return np.where(spread > 0, spread, 1)
