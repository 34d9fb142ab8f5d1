"""Averages over a voxel's neighbours: plain, by likeness, and along each possible fibre.

Offsets are measured in the world frame, so storage order and obliquity make no difference.
Voxels outside the mask are left out, which is also how thin slabs are handled.
"""

from dataclasses import dataclass

import numpy as np

from fodbids.core.sphere import hemisphere
from fodbids.kernels import njit

AXES = hemisphere(64)
_REACH = 3
_TRACE = 1e-3  # weight of the voxel itself, which stands in where it has no neighbours
_UNRELATED = 0.3  # of the best axis's correlation between adjacent voxels


@dataclass(frozen=True, eq=False)
class Stencil:
    """(O,) steps through the flattened grid, and their (O,) or (O, 64) weights.

    Each step is followed by its opposite, and weightless ones make O a multiple of four.
    """

    steps: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Who is next to whom. A voxel is never its own neighbour.

    Attributes
    ----------
    rows : flattened padded grid holding each voxel's row, or -1 outside the mask.
    places : (V,) each voxel's position in `rows`.
    unrelated_axes : image axes along which adjacent voxels are not adjacent tissue.
    """

    rows: np.ndarray
    places: np.ndarray
    adjacent: Stencil
    near: Stencil
    far: Stencil
    unrelated_axes: tuple[int, ...]

    @classmethod
    def of(cls, mask: np.ndarray, affine: np.ndarray, anisotropy: np.ndarray) -> "Neighbours":
        """Index a mask. The (V, K) `anisotropy` reveals slices that do not belong together."""
        padded = np.pad(mask, _REACH)
        places = np.flatnonzero(padded)
        rows = np.full(padded.size, -1, np.int32)
        rows[places] = np.arange(len(places))
        strides = np.array([padded.shape[1] * padded.shape[2], padded.shape[2], 1])
        likeness = np.array([_correlation(anisotropy, rows[places + s]) for s in strides])
        unrelated = np.flatnonzero(likeness < _UNRELATED * np.nan_to_num(likeness).max())

        offsets = np.indices((2 * _REACH + 1,) * 3).reshape(3, -1).T - _REACH
        offsets = offsets[offsets.any(1) & ~offsets[:, unrelated].any(1)]
        edge = np.median(np.linalg.norm(affine[:3, :3], axis=0))
        world = offsets @ affine[:3, :3].T / edge
        squared = (world**2).sum(1)
        across = squared[:, None] - (world @ AXES.T) ** 2
        inner = np.abs(offsets).max(1) == 1
        outer = ~inner & (squared < 11.5)

        def stencil(chosen: np.ndarray, weights: np.ndarray) -> Stencil:
            ahead = chosen & (offsets @ strides > 0)
            steps = np.outer(offsets[ahead] @ strides, [1, -1]).ravel()
            shared = np.repeat(weights[ahead].astype(np.float32), 2, 0)
            filler = np.zeros((len(steps) % 4, *weights.shape[1:]), np.float32)
            return Stencil(np.pad(steps, (0, len(filler))), np.concatenate([shared, filler]))

        return cls(
            rows,
            places,
            stencil(inner, np.exp(-squared / 2)),
            stencil(inner, np.exp(-across / 0.4 - squared[:, None] / 6)),
            stencil(outer, np.exp(-across / 0.8 - squared[:, None] / 16)),
            tuple(int(axis) for axis in unrelated),
        )

    def coverage(self, part: slice | np.ndarray) -> np.ndarray:
        """(B,) weight of the adjacent voxels that exist; about 1 deep in an isotropic grid."""
        return self._around(part, self.adjacent)[1] @ self.adjacent.weights / 9.8

    def mean(self, values: np.ndarray, part: slice | np.ndarray) -> np.ndarray:
        """Distance-weighted mean of (V, C) values around some voxels."""
        found, present = self._around(part, self.adjacent)
        return _weighted_mean(values, part, found, present * self.adjacent.weights, _TRACE)

    def along(self, amplitudes: np.ndarray, part: slice | np.ndarray, way: Stencil) -> np.ndarray:
        """For each of `AXES`, the mean (V, 64) amplitude among neighbours lying that way."""
        found, present = self._around(part, way)
        total = _TRACE * amplitudes[part]
        _gather_along(amplitudes, found, present, way.weights, total)
        return total / (present @ way.weights + _TRACE)

    def alike(
        self, values: np.ndarray, guide: np.ndarray, power: np.ndarray, part: slice | np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mean over neighbours with a similar `guide`, and (B, 2) how similar they were.

        `power` is the squared length of each row of `guide`.
        """
        found, present = self._around(part, self.adjacent)
        both = power[part, None] + power[found]
        gap = (both - 2 * _products(guide, guide[part], found)) / (both + 1e-6)
        offered = present * self.adjacent.weights
        taken, trace = offered / (1 + 8 * gap) ** 2, _TRACE / 10
        unlike = (offered * gap).sum(1) / (offered.sum(1) + trace)
        summary = np.column_stack([np.sqrt(taken.sum(1) + trace), 3 * unlike]) - 1
        return _weighted_mean(values, part, found, taken, trace), summary

    def agreement(self, axes: np.ndarray, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """Mean cosine, and mean squared cosine, of (V, C) unit vectors with their neighbours'."""
        found, present = self._around(part, self.adjacent)
        weights = present * self.adjacent.weights**2
        weights /= weights.sum(1, keepdims=True) + _TRACE
        cosines = _products(axes, axes[part], found)
        return (weights * cosines).sum(1), (weights * cosines**2).sum(1)

    def pairs(self, some: np.ndarray, distance: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows of `some` voxels, and of those `distance` away along the grid's shortest edges."""
        weights = self.adjacent.weights
        steps = self.adjacent.steps[weights > 0.8 * weights.max(initial=0)]
        found = self.rows[self.places[some, None] + distance * steps]
        return some[np.nonzero(found >= 0)[0]], found[found >= 0]

    def _around(self, part: slice | np.ndarray, stencil: Stencil) -> tuple[np.ndarray, ...]:
        return _look_up(self.rows, self.places[part], stencil.steps)


def _weighted_mean(
    values: np.ndarray, part: slice | np.ndarray, found: np.ndarray, weights: np.ndarray, own: float
) -> np.ndarray:
    total = own * values[part]
    _gather_sum(values, found, weights, total)
    return total / (weights.sum(1, keepdims=True) + own)


def _correlation(values: np.ndarray, next_row: np.ndarray) -> float:
    """Correlation of voxels with the next along an axis; NaN if there are too few pairs."""
    pairs = np.flatnonzero(next_row >= 0)
    if len(pairs) < 50:
        return np.nan
    pairs = pairs[:: len(pairs) // 30_000 + 1]
    first, second = values[pairs].astype(float), values[next_row[pairs]].astype(float)
    first, second = first - first.mean(0), second - second.mean(0)
    return (first * second).sum() / np.sqrt((first**2).sum() * (second**2).sum() + 1e-30)


@njit(cache=True, nogil=True)
def _look_up(rows: np.ndarray, places: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, ...]:
    """(B, O) the row at each step from each place, or 0, and whether there is one."""
    found = np.empty((len(places), len(steps)), np.uint32)
    present = np.empty(found.shape, np.float32)
    for i in range(len(places)):
        for o in range(len(steps)):
            row = rows[np.uint64(places[i] + steps[o])]
            found[i, o], present[i, o] = max(row, 0), row >= 0
    return found, present


@njit(cache=True, nogil=True, fastmath=True)
def _gather_sum(values: np.ndarray, found: np.ndarray, w: np.ndarray, out: np.ndarray) -> None:
    """Add (B, O) weights times the rows found. Four rows a pass save trips to memory."""
    for i in range(len(found)):
        total = out[i]
        for o in range(0, found.shape[1], 4):
            a, b = values[found[i, o]], values[found[i, o + 1]]
            c, d = values[found[i, o + 2]], values[found[i, o + 3]]
            wa, wb, wc, wd = w[i, o], w[i, o + 1], w[i, o + 2], w[i, o + 3]
            for k in range(len(total)):
                total[k] += wa * a[k] + wb * b[k] + wc * c[k] + wd * d[k]


@njit(cache=True, nogil=True, fastmath=True)
def _gather_along(
    values: np.ndarray, found: np.ndarray, present: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Like `_gather_sum` with (O, 64) weights, which opposite neighbours share."""
    for i in range(len(found)):
        total, there = out[i], present[i]
        for o in range(0, found.shape[1], 4):
            a, b = values[found[i, o]], values[found[i, o + 1]]
            c, d = values[found[i, o + 2]], values[found[i, o + 3]]
            wa, wb, wc, wd = there[o], there[o + 1], there[o + 2], there[o + 3]
            first, second = weights[o], weights[o + 2]
            for k in range(64):
                total[k] += first[k] * (wa * a[k] + wb * b[k]) + second[k] * (wc * c[k] + wd * d[k])


@njit(cache=True, nogil=True, fastmath=True)
def _products(values: np.ndarray, own: np.ndarray, found: np.ndarray) -> np.ndarray:
    """(B, O) dot products of (B, C) `own` with the rows found."""
    out = np.empty(found.shape, np.float32)
    for i in range(len(found)):
        mine = own[i]
        for o in range(0, found.shape[1], 4):
            a, b = values[found[i, o]], values[found[i, o + 1]]
            c, d = values[found[i, o + 2]], values[found[i, o + 3]]
            sa = sb = sc = sd = np.float32(0)
            for k in range(len(mine)):
                sa, sb = sa + mine[k] * a[k], sb + mine[k] * b[k]
                sc, sd = sc + mine[k] * c[k], sd + mine[k] * d[k]
            out[i, o], out[i, o + 1], out[i, o + 2], out[i, o + 3] = sa, sb, sc, sd
    return out
