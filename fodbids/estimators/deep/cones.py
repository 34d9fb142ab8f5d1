"""How far each peak may be from the true fibre: the half-angle of its 90 % cone."""

import numpy as np

from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.core.sphere import lengths, unit
from fodbids.estimators.deep.evidence import ORDER_MEAN, Y00, Evidence, order_sizes
from fodbids.estimators.deep.network import Layers, forward
from fodbids.estimators.deep.stages import Neighbourhood

COVERAGE = 0.9
TYPICAL = 10.0  # degrees; the network gives the logarithm of the half-angle over this


def cone_inputs(context: Neighbourhood, peaks: np.ndarray, part: slice | np.ndarray) -> np.ndarray:
    """(inputs, P) for the non-null ones of some voxels' (B, K, 3) `peaks`.

    They tell how well each order of the unsharpened fODF, of its misfit and of its
    neighbours lines up with the peak, and how the gradient directions lie around it.
    """
    (own, *misfits, around), scalars = context.surroundings(part)
    views, size = [own, *misfits, own - around], context.unit(part)
    heights = lengths(peaks)
    voxel, rank = np.nonzero(heights)
    towards = np.ascontiguousarray(harmonics.basis(unit(peaks[voxel, rank])))
    by_order = ORDER_MEAN / Y00
    aligned = np.hstack([view.take(voxel, 0) * towards @ by_order for view in views]) / size[voxel]
    power = np.hstack([order_sizes(view) for view in views]) / size
    columns = [
        aligned,
        aligned[:, 1:5] / (power[voxel, :1] + 0.02),
        (heights[voxel, rank] / heights[voxel, 0])[:, None],
        np.hstack([power, scalars]).take(voxel, 0),
    ]
    if texture := context.evidence.texture:
        sizes = order_sizes(texture.sampling[None]).repeat(len(voxel), 0)
        columns += [towards @ (texture.sampling[:, None] * by_order[:, 1:3]), 3 * sizes[:, 1:3]]
    inputs = np.hstack(columns, dtype=np.float32)
    return np.clip(inputs, -12, 12, out=inputs).T


def cone_angles(
    evidence: Evidence, fod: np.ndarray, layers: Layers, workers: Workers, peaks: np.ndarray
) -> np.ndarray:
    """(V, K) half-angles in degrees; 0 where there is no peak."""
    context, angles = Neighbourhood.unsampled(evidence, fod), np.zeros(peaks.shape[:2], np.float32)

    def work(part: slice) -> None:
        logs = forward(layers, cone_inputs(context, peaks[part], part))[0]
        present = lengths(peaks[part]) > 0
        angles[part][present] = TYPICAL * np.exp(np.minimum(logs, np.log(90 / TYPICAL)))

    workers.map(work, len(peaks))
    return angles
