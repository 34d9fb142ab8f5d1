"""Threshold-free cluster enhancement (Smith and Nichols 2009), with E = 0.5 and H = 2.

nilearn labels the image anew at each of 100 thresholds, which takes seconds an image. Here the
clusters grow in one pass from the highest voxel down, and the integral is exact.
"""

import numpy as np

from fodbids.kernels import njit


def neighbours_of(mask: np.ndarray) -> np.ndarray:
    """(V, 6) for each voxel of a mask, those that share a face with it; -1 for none."""
    index = np.pad(np.where(mask, mask.cumsum().reshape(mask.shape) - 1, -1), 1, constant_values=-1)
    shifted = [np.roll(index, step, axis)[index >= 0] for axis in range(3) for step in (-1, 1)]
    return np.column_stack(shifted).astype(np.int32)


def enhance(scores: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Enhanced sizes of the signed scores of one image or several, one after the other."""
    images = np.nan_to_num(scores).astype(np.float32).reshape(-1, len(neighbours))
    return np.concatenate([_grow(one, np.argsort(-np.abs(one)), neighbours) for one in images])


@njit(cache=True, nogil=True)
def _grow(scores: np.ndarray, order: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """A cluster is a tree. A voxel's result is the sum of `gain` from it up to the root."""
    parent, size = np.full(len(scores), -1, np.int32), np.ones(len(scores), np.int32)
    gain, since = np.zeros(len(scores)), np.zeros(len(scores))
    joined, count = np.empty(len(scores), np.int32), 0
    for voxel in order:
        if scores[voxel] == 0:
            break
        level = abs(np.float64(scores[voxel])) ** 3 / 3
        parent[voxel], since[voxel], root = voxel, level, voxel
        for other in neighbours[voxel]:
            if other < 0 or parent[other] < 0 or scores[other] * scores[voxel] < 0:
                continue
            while parent[other] != other:
                other = parent[other]
            if other == root:
                continue
            gain[other] += np.sqrt(size[other]) * (since[other] - level)
            since[other] = level
            small, root = (root, other) if size[root] <= size[other] else (other, root)
            parent[small], joined[count] = root, small
            size[root] += size[small]
            gain[small] -= gain[root]
            count += 1
    for voxel in range(len(scores)):
        if parent[voxel] == voxel:
            gain[voxel] += np.sqrt(size[voxel]) * since[voxel]
    for voxel in joined[:count][::-1]:
        gain[voxel] += gain[parent[voxel]]
    return gain
