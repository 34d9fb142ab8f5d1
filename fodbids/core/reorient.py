"""Turn fODFs with the tissue they describe."""

import numpy as np

from fodbids.core import harmonics
from fodbids.core.sphere import hemisphere, unit


def reorientation(linear: np.ndarray, order: int = harmonics.DEFAULT_ORDER) -> np.ndarray:
    """(C, C) matrix M such that `sh @ M` has a fibre along `linear @ u` for each one along u.

    Exact for rotations and reflections. Under shear or unequal scaling each direction carries
    its share of the fODF along, so the integral is kept, and the result is cut at `order`.
    """
    axes = hemisphere(20 * harmonics.coefficient_count(order))
    return harmonics.fit_matrix(axes, order) @ harmonics.basis(unit(axes @ linear.T), order)
