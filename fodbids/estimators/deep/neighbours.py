"""Averages over a voxel's neighbours: plain, by likeness, and along each possible fibre.

Offsets are measured in the world frame, so storage order and obliquity make no difference.
Voxels outside the mask are left out, which is also how thin slabs are handled.
"""

from dataclasses import dataclass

import numpy as np

from fodbids.core.sphere import hemisphere
from fodbids.estimators.deep import gathering

AXES = hemisphere(64)
_REACH = 3
_UNRELATED = 0.3  # of the best axis's correlation between adjacent voxels


@dataclass(frozen=True, eq=False)
class Stencil:
    """(O,) steps through the flattened grid, and their (O,) or (O, 64) weights.

    Each step is followed by its opposite.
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
            return Stencil(steps, np.repeat(weights[ahead].astype(np.float32), 2, 0))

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
        return gathering.coverage(*self._walk(part, self.adjacent)) / 9.8

    def mean(self, values: np.ndarray, part: slice | np.ndarray) -> np.ndarray:
        """Distance-weighted mean of (V, C) values around some voxels."""
        return gathering.mean(_plain(values), *self._walk(part, self.adjacent))

    def along(self, amplitudes: np.ndarray, part: slice | np.ndarray, way: Stencil) -> np.ndarray:
        """For each of `AXES`, the mean (V, 64) amplitude among neighbours lying that way."""
        return gathering.along(_plain(amplitudes), *self._walk(part, way))

    def alike(
        self, values: np.ndarray, guide: np.ndarray, power: np.ndarray, part: slice | np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mean over neighbours with a similar `guide`, and (B, 2) how similar they were.

        `power` is the squared length of each row of `guide`.
        """
        return gathering.alike(
            *map(_plain, (values, guide, power)), *self._walk(part, self.adjacent)
        )

    def agreement(self, axes: np.ndarray, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """Mean cosine, and mean squared cosine, of (V, C) unit vectors with their neighbours'."""
        return gathering.agreement(_plain(axes), *self._walk(part, self.adjacent))

    def pairs(self, some: np.ndarray, distance: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows of `some` voxels, and of those `distance` away along the grid's shortest edges."""
        weights = self.adjacent.weights
        steps = self.adjacent.steps[weights > 0.8 * weights.max(initial=0)]
        found = self.rows[self.places[some, None] + distance * steps]
        return some[np.nonzero(found >= 0)[0]], found[found >= 0]

    def _walk(self, part: slice | np.ndarray, stencil: Stencil) -> tuple[np.ndarray, ...]:
        return self.rows, np.ascontiguousarray(self.places[part]), stencil.steps, stencil.weights


def _plain(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)


def _correlation(values: np.ndarray, next_row: np.ndarray) -> float:
    """Correlation of voxels with the next along an axis; NaN if there are too few pairs."""
    pairs = np.flatnonzero(next_row >= 0)
    if len(pairs) < 50:
        return np.nan
    pairs = pairs[:: len(pairs) // 30_000 + 1]
    first, second = values[pairs].astype(float), values[next_row[pairs]].astype(float)
    first, second = first - first.mean(0), second - second.mean(0)
    return (first * second).sum() / np.sqrt((first**2).sum() * (second**2).sum() + 1e-30)
