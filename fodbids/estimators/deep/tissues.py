"""Volume fractions of white matter, grey matter and fluid, from any protocol."""

import numpy as np
from scipy.special import softmax

from fodbids.core.parallel import Workers
from fodbids.estimators.deep.evidence import Y00, Evidence, order_sizes
from fodbids.estimators.deep.network import Layers, forward

TISSUES = ("wm", "gm", "csf")


def tissue_inputs(evidence: Evidence, sizes: np.ndarray, part: slice | np.ndarray) -> np.ndarray:
    """(inputs, B) for some voxels, given the `order_sizes` of the whole scan's fODF."""
    both = np.hstack([sizes[part], evidence.neighbours.mean(sizes, part)])
    inputs = np.hstack([2 * both / (evidence.scale[part, None] * Y00), evidence.scalars(part)])
    return np.clip(inputs, -12, 12, out=inputs).T


def tissue_fractions(
    evidence: Evidence, fod: np.ndarray, layers: Layers, workers: Workers
) -> dict[str, np.ndarray]:
    """(V,) fractions that sum to one, by the names in `TISSUES`."""
    sizes = np.concatenate(workers.map(lambda part: order_sizes(fod[part]), len(fod)))
    parts = workers.map(
        lambda part: softmax(forward(layers, tissue_inputs(evidence, sizes, part)), 0), len(fod)
    )
    return dict(zip(TISSUES, np.hstack(parts), strict=True))
