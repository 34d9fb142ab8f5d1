"""Threshold-free cluster enhancement (Smith and Nichols 2009), with E = 0.5 and H = 2.

nilearn labels the image anew at each of 100 thresholds, which takes seconds an image. Here the
clusters grow in one pass from the highest voxel down, and the integral is exact.
"""

import numpy as np

from fodbids.kernels import njit


class Enhancement:
    """Gives the enhanced sizes of signed scores in a mask: of one image, or several in a row."""

    def __init__(self, mask: np.ndarray) -> None:
        padded = np.ascontiguousarray(np.pad(mask, 1), bool)
        self._places, self._size = np.flatnonzero(padded).astype(np.int32), padded.size
        self._steps = np.array([sign * step for step in padded.strides for sign in (-1, 1)])

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        images = np.nan_to_num(scores).astype(np.float32).reshape(-1, len(self._places))
        sizes = np.empty(images.shape)
        for image, own in zip(images, sizes, strict=True):
            order = np.argsort(-np.abs(image))
            own[order] = _grow(image[order], self._places[order], self._steps, self._size)
        return sizes.ravel()


@njit(cache=True, nogil=True)
def _grow(scores: np.ndarray, places: np.ndarray, steps: np.ndarray, extent: int) -> np.ndarray:
    """For scores of falling size, at places of a flat image whose neighbours are `steps` away.

    Each summit starts a cluster, and clusters that meet become a tree. The sum of `gain` from a
    cluster to its root is all that it has earned; a voxel gets what was earned after it joined.
    """
    labels = np.zeros(extent, np.int32)  # a cluster's number, with the sign of its scores
    parent, size = np.zeros(len(scores) + 1, np.int32), np.zeros(len(scores) + 1, np.int32)
    gain, since = np.zeros(len(scores) + 1), np.zeros(len(scores) + 1)
    merged, clusters, merges = np.empty(len(scores), np.int32), 0, 0
    home, result = np.zeros(len(scores), np.int32), np.zeros(len(scores))
    for voxel in range(np.count_nonzero(scores)):
        level, sign = abs(np.float64(scores[voxel])) ** 3 / 3, 1 if scores[voxel] > 0 else -1
        root = 0
        for step in steps:
            other = max(labels[places[voxel] + step] * sign, 0)
            while parent[other] != other:
                other = parent[other]
            if other == 0 or other == root:
                continue
            gain[other] += np.sqrt(size[other]) * (since[other] - level)
            since[other] = level
            if root:
                small, other = (root, other) if size[root] <= size[other] else (other, root)
                parent[small], merged[merges], merges = other, small, merges + 1
                size[other] += size[small]
                gain[small] -= gain[other]
            root = other
        if not root:
            root = clusters = clusters + 1
            parent[root], since[root] = root, level
        size[root] += 1
        labels[places[voxel]], home[voxel], result[voxel] = sign * root, root, -gain[root]
    for cluster in range(1, clusters + 1):
        if parent[cluster] == cluster:
            gain[cluster] += np.sqrt(size[cluster]) * since[cluster]
    for cluster in merged[:merges][::-1]:
        gain[cluster] += gain[parent[cluster]]
    return result + gain[home]
