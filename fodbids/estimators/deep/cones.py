"""How far each peak may be from the true fibre: the half-angle of its 90 % cone."""

import numpy as np

from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.core.sphere import unit
from fodbids.estimators.deep.evidence import DEGREE, Y00, Evidence
from fodbids.estimators.deep.network import Layers, forward

COVERAGE = 0.9
TYPICAL = 10.0  # degrees; the network gives the logarithm of the half-angle over this
_BY_ORDER = (DEGREE[:, None] == np.unique(DEGREE)).astype(np.float32)


def cone_inputs(
    evidence: Evidence, fod: np.ndarray, peaks: np.ndarray, part: slice | np.ndarray
) -> np.ndarray:
    """(inputs, P) for the non-null ones of some voxels' (B, K, 3) `peaks`.

    They tell how well each order of the unsharpened `fod`, of its misfit and of its
    neighbours lines up with the peak.
    """
    own = fod[part]
    pooled, likeness = evidence.neighbours.alike(evidence.pooled.sh, fod, part)
    views = np.stack(
        [
            own,
            2 * evidence.own.residual(evidence.own.sh[part], own),
            evidence.pooled.residual(pooled, own),
            own - evidence.neighbours.mean(fod, part),
        ],
        axis=1,
    ) / (evidence.scale[part, None, None] * Y00)
    heights = np.linalg.norm(peaks, axis=-1)
    voxel, rank = np.nonzero(heights)
    towards = harmonics.basis(unit(peaks[voxel, rank])) / Y00
    per_order = _BY_ORDER / _BY_ORDER.sum(0)
    aligned = (views[voxel] * towards[:, None]).reshape(-1, 45) @ per_order
    power = np.sqrt(views.reshape(-1, 45) ** 2 @ per_order).reshape(len(own), -1)
    inputs = np.column_stack(
        [
            aligned.reshape(len(voxel), power.shape[1]),
            aligned.reshape(len(voxel), power.shape[1])[:, 1:5] / (power[voxel, :1] + 0.02),
            np.hstack([power, likeness, evidence.scalars(part)])[voxel],
            heights[voxel, rank] / heights[voxel, 0],
        ]
    )
    return np.clip(inputs.T, -12, 12).astype(np.float32)


def cone_angles(
    evidence: Evidence, fod: np.ndarray, layers: Layers, workers: Workers, peaks: np.ndarray
) -> np.ndarray:
    """(V, K) half-angles in degrees; 0 where there is no peak."""
    angles = np.zeros(peaks.shape[:2], np.float32)

    def work(part: slice) -> None:
        logs = forward(layers, cone_inputs(evidence, fod, peaks[part], part))[0]
        present = np.linalg.norm(peaks[part], axis=-1) > 0
        angles[part][present] = TYPICAL * np.exp(np.minimum(logs, np.log(90 / TYPICAL)))

    workers.map(work, len(peaks), 512)
    return angles
