"""Voxels that the head carried out of the field of view in some volumes."""

import numpy as np

from fodbids.core.scan import Gradients
from fodbids.correction import prediction

_CHUNK = 4096
_LEAST_VOLUMES = 6


def fill_unseen(data: np.ndarray, unseen: list[np.ndarray], gradients: Gradients) -> np.ndarray:
    """Predict, in place, the voxels that each volume missed, given as F-order flat indices.

    A voxel that too few volumes saw is zeroed in all of them, so that nothing is fitted there.
    Returns the indices of those.
    """
    rows = data.reshape(-1, data.shape[3], order="F")
    voxels = np.unique(np.concatenate(unseen))
    seen = np.ones((len(voxels), len(unseen)), bool)
    for volume, missed in enumerate(unseen):
        seen[np.searchsorted(voxels, missed), volume] = False
    lost = np.zeros(len(voxels), bool)
    for b in np.unique(gradients.shells):
        own = np.flatnonzero(gradients.shells == b)
        counts = seen[:, own].sum(1)
        if not b:
            lost |= counts == 0
        elif len(own) >= _LEAST_VOLUMES:
            lost |= counts < max(_LEAST_VOLUMES, len(own) / 3)
        partial = np.flatnonzero((counts > 0) & (counts < len(own)))
        for start in range(0, len(partial), _CHUNK):
            some = partial[start : start + _CHUNK]
            block = np.ix_(voxels[some], own)
            rows[block] = prediction.fill(
                rows[block],
                seen[np.ix_(some, own)],
                gradients.directions[own],
                gradients.bvals[own] * (b > 0),
            )
    rows[voxels[lost]] = 0
    return voxels[lost]
