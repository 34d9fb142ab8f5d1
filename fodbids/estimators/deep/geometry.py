"""How the fibres of one scan tend to lie: in sheets or not, and at which angles they cross.

The networks read this as they read the noise level, and expect more of what the scan shows.
"""

import numpy as np

from fodbids.core import harmonics
from fodbids.estimators.deep.evidence import DEGREE, Y00, Evidence
from fodbids.estimators.deep.frames import Frames
from fodbids.estimators.deep.neighbours import AXES

_SAMPLE = 12_000
_ODD, _EVEN = [7, 9, 11, 13], [6, 8, 12, 14]  # order 4, by phase; the zonal term is 10
_USUAL = np.array([0.22, 0.85, 0.25, 0.15, 0.42, 0.46])
_SPREAD = np.array([0.1, 0.2, 0.13, 0.12, 0.15, 0.15])


def measure_geometry(evidence: Evidence, fod: np.ndarray) -> np.ndarray:
    """(6,) standardised statistics of the more anisotropic voxels, along their tensors' axes.

    They are the flatness of order 2, the means of order 4's three symmetric terms, and how much of
    order 4's lopsided terms, and of its other ones, a voxel shares with its neighbours.
    """
    some = np.arange(0, len(fod), len(fod) // _SAMPLE + 1)
    sizes = np.linalg.norm(fod[some, 1:6], axis=1) / (evidence.scale[some] * Y00)
    strong = sizes >= 0.45 * np.percentile(sizes, 97)
    some, size = some[strong], sizes[strong].mean() + 1e-6
    tensors = fod[some, 1:6] @ harmonics.basis(AXES, 2)[:, 1:].T.astype(np.float32)
    frames = Frames.of(fod[some], tensors - tensors.min(1, keepdims=True))
    linear = evidence.pooled.sh
    views = [fod[some], linear[some], evidence.neighbours.mean(linear, some)]
    estimate, own, around = frames.to_local(views) / (size * Y00 * evidence.scale[some])
    reliability = evidence.pooled.blur.diagonal()[DEGREE == 4].mean() + 0.1
    shared = np.array([(own[rows] * around[rows]).sum(0).mean() for rows in (_ODD, _EVEN)])
    found = [
        np.abs(estimate[5]).mean(),
        *own[[10, 12, 14]].mean(1) / reliability,
        *np.sqrt(np.maximum(shared, 0)) / reliability,
    ]
    return np.clip((found - _USUAL) / _SPREAD, -4, 4).astype(np.float32)
