"""Averages over a voxel's neighbours: plain, by likeness, and along each possible fibre.

Offsets are measured in the world frame, so storage order and obliquity make no difference.
Voxels outside the mask are left out, which is also how thin slabs are handled.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit

from fodbids.core.sphere import hemisphere

AXES = hemisphere(64)
_REACH = 3
_UNRELATED = 0.3  # of the best axis's correlation between adjacent voxels


@dataclass(frozen=True, eq=False)
class Stencil:
    """(O,) steps through the flattened grid, and their (O,) or (O, 64) weights."""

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
            return Stencil(offsets[chosen] @ strides, weights[chosen].astype(np.float32))

        return cls(
            rows,
            places,
            stencil(inner, np.exp(-squared / 2)),
            stencil(inner, np.exp(-across / 0.4 - squared[:, None] / 6)),
            stencil(outer, np.exp(-across / 0.8 - squared[:, None] / 16)),
            tuple(int(axis) for axis in unrelated),
        )

    @property
    def coverage(self) -> np.ndarray:
        """(V,) weight of the adjacent voxels that exist; about 1 deep in an isotropic grid."""
        pairs = zip(self.adjacent.steps, self.adjacent.weights / 9.8, strict=True)
        start = np.zeros(len(self.places), np.float32)
        return sum(((self.rows[self.places + step] >= 0) * w for step, w in pairs), start)

    def mean(self, values: np.ndarray, part: slice | np.ndarray) -> np.ndarray:
        """Distance-weighted mean of (V, C) values around some voxels."""
        weights = np.repeat(self.adjacent.weights[:, None], values.shape[1], 1)
        return _mean(values, self.rows, self.places[part], self.adjacent.steps, weights)

    def along(self, amplitudes: np.ndarray, part: slice | np.ndarray, way: Stencil) -> np.ndarray:
        """For each of `AXES`, the mean (V, 64) amplitude among neighbours lying that way."""
        return _mean(amplitudes, self.rows, self.places[part], way.steps, way.weights)

    def alike(
        self, values: np.ndarray, guide: np.ndarray, part: slice | np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mean over neighbours with a similar `guide`, and (B, 2) how similar they were."""
        return _alike(
            values, guide, self.rows, self.places[part], self.adjacent.steps, self.adjacent.weights
        )


def _correlation(values: np.ndarray, next_row: np.ndarray) -> float:
    """Correlation of voxels with the next along an axis; NaN if there are too few pairs."""
    pairs = np.flatnonzero(next_row >= 0)
    if len(pairs) < 50:
        return np.nan
    first, second = values[pairs].astype(float), values[next_row[pairs]].astype(float)
    first, second = first - first.mean(0), second - second.mean(0)
    return (first * second).sum() / np.sqrt((first**2).sum() * (second**2).sum() + 1e-30)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _mean(
    values: np.ndarray, rows: np.ndarray, places: np.ndarray, steps: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    width = values.shape[1]
    out = np.empty((len(places), width), np.float32)
    total, norm = np.empty(width, np.float32), np.empty(width, np.float32)
    for i in range(len(places)):
        for c in range(width):  # a trace of the voxel itself stands in for missing neighbours
            norm[c] = 1e-3
            total[c] = norm[c] * values[rows[places[i]], c]
        for o in range(len(steps)):
            row = rows[places[i] + steps[o]]
            if row >= 0:
                for c in range(width):
                    total[c] += weights[o, c] * values[row, c]
                    norm[c] += weights[o, c]
        for c in range(width):
            out[i, c] = total[c] / norm[c]
    return out


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _alike(
    values: np.ndarray,
    guide: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
    steps: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    out = np.empty((len(places), values.shape[1]), np.float32)
    summary = np.empty((len(places), 2), np.float32)
    for i in range(len(places)):
        own = rows[places[i]]
        norm, offered, unlike = 1e-4, 1e-4, 0.0
        for c in range(values.shape[1]):
            out[i, c] = norm * values[own, c]
        for o in range(len(steps)):
            row = rows[places[i] + steps[o]]
            if row < 0:
                continue
            gap, power = np.float32(0), np.float32(1e-6)
            for c in range(guide.shape[1]):
                gap += (guide[row, c] - guide[own, c]) ** 2
                power += guide[row, c] ** 2 + guide[own, c] ** 2
            weight = np.float32(weights[o] / (1 + 8 * gap / power) ** 2)
            for c in range(values.shape[1]):
                out[i, c] += weight * values[row, c]
            norm, offered = norm + weight, offered + weights[o]
            unlike += weights[o] * gap / power
        for c in range(values.shape[1]):
            out[i, c] /= np.float32(norm)
        summary[i, 0], summary[i, 1] = np.sqrt(norm) - 1, 3 * unlike / offered - 1
    return out, summary
