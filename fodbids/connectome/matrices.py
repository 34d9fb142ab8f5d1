"""Sum streamlines into matrices, batch by batch, so that none needs to be kept."""

from collections.abc import Sequence

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

from fodbids.kernels import njit
from fodbids.spaces.sampling import interpolate

_USUAL_RADIUS = 4.0
_MOST_VOXELS = 4


def search_radius(affine: np.ndarray) -> float:
    """How far from an end a region is sought: 4 mm, as in MRtrix3, but less in a small animal."""
    return float(min(_USUAL_RADIUS, _MOST_VOXELS * voxel_sizes(affine).max()))


def rows_of(labels: np.ndarray, indices: Sequence[int]) -> np.ndarray:
    """Each voxel's place among the ascending `indices`, counted from 1; 0 where it has no label."""
    return np.searchsorted([0, *indices], labels).astype(np.int32)


def streamline_means(
    points: np.ndarray, lengths: np.ndarray, image: np.ndarray, affine: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each streamline's length in mm, and the mean of a 3D image along it."""
    inverse = np.linalg.inv(affine).astype(np.float32)
    values = interpolate(image, points @ inverse[:3, :3].T + inverse[:3, 3])
    return _integrate(points, lengths, values)


class Connectome:
    """Running sums over the streamlines that join each pair of an atlas's regions.

    An end belongs to the region of the nearest labelled voxel centre within `radius`. If it is to
    be `weighted`, each streamline's pair of regions is kept until the weights are known.
    """

    def __init__(
        self, labels: np.ndarray, affine: np.ndarray, indices: Sequence[int], weighted: bool = False
    ) -> None:
        self._pairs = [np.empty((2, 0), np.int32)] if weighted else []
        self.radius, self.streamlines = search_radius(affine), 0
        self._rows, self._affine = np.ascontiguousarray(rows_of(labels, indices)), affine
        # Row 0 gathers the ends that have no region.
        self._counts = np.zeros((len(indices) + 1,) * 2, np.int64)
        self._sums = np.zeros((2, *self._counts.shape))

    def add(self, points: np.ndarray, lengths: np.ndarray, mm: np.ndarray, fa: np.ndarray) -> None:
        """Count a batch of (P, 3) world points and (S,) point counts, with each one's means."""
        after = np.cumsum(lengths)
        ends = points[np.concatenate([after - lengths, after - 1])].astype(np.float64)
        voxels = apply_affine(np.linalg.inv(self._affine), ends)
        found = _nearest(self._rows, voxel_sizes(self._affine), voxels, self.radius)
        pairs = np.sort(found.reshape(2, -1), axis=0)
        for total, values in ((self._counts, 1), (self._sums[0], mm), (self._sums[1], fa)):
            np.add.at(total, tuple(pairs), values)
        if self._pairs:
            self._pairs.append(pairs)
        self.streamlines += len(lengths)

    def matrices(self, weights: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Symmetric `count`, and mean `length` and `fa`, which are 0 where the count is.

        With the (S,) `weights` of all streamlines, there are their sums too, as `weighted`.
        """
        count, length, fa = map(_symmetric, (self._counts, *self._sums))
        found = {"count": count, "length": length / count.clip(1), "fa": fa / count.clip(1)}
        if weights is not None:
            np.add.at(total := np.zeros(self._counts.shape), tuple(np.hstack(self._pairs)), weights)
            found["weighted"] = _symmetric(total)
        return found


def _symmetric(upper: np.ndarray) -> np.ndarray:
    return upper[1:, 1:] + np.triu(upper[1:, 1:], 1).T


@njit(cache=True, nogil=True)
def _nearest(rows: np.ndarray, sizes: np.ndarray, voxels: np.ndarray, radius: float) -> np.ndarray:
    found = np.zeros(len(voxels), np.int32)
    a, b, c = radius / sizes[0], radius / sizes[1], radius / sizes[2]
    for n in range(len(voxels)):
        x, y, z, best = voxels[n, 0], voxels[n, 1], voxels[n, 2], radius * radius
        for i in range(max(int(x - a), 0), min(int(x + a) + 1, rows.shape[0])):
            for j in range(max(int(y - b), 0), min(int(y + b) + 1, rows.shape[1])):
                across = ((i - x) * sizes[0]) ** 2 + ((j - y) * sizes[1]) ** 2
                for k in range(max(int(z - c), 0), min(int(z + c) + 1, rows.shape[2])):
                    squared = across + ((k - z) * sizes[2]) ** 2
                    if squared < best and rows[i, j, k]:
                        best, found[n] = squared, rows[i, j, k]
    return found


@njit(cache=True, nogil=True)
def _integrate(
    points: np.ndarray, lengths: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    mm, means, begin = np.zeros(len(lengths)), np.zeros(len(lengths)), 0
    for s in range(len(lengths)):
        for p in range(begin + 1, begin + lengths[s]):
            squared = 0.0
            for c in range(3):
                squared += (points[p, c] - points[p - 1, c]) ** 2
            mm[s] += np.sqrt(squared)
            means[s] += np.sqrt(squared) * (values[p] + values[p - 1]) / 2
        means[s] = means[s] / mm[s] if mm[s] else values[begin]
        begin += lengths[s]
    return mm, means
