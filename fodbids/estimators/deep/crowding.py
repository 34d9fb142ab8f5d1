"""Let a voxel's own signal overrule the networks where many fibres meet."""

from dataclasses import dataclass

import numpy as np

from fodbids.estimators.deep.evidence import Evidence, order_sizes


@dataclass(frozen=True)
class Crowding:
    """Settings, stored with the weights.

    Where three or four bundles cross, the neighbours are a poor guide, yet the networks lean on
    them. That leaves more misfit than noise would, and a linear step takes it up.

    Attributes
    ----------
    crowded, plain : the size of order 2 over order 0 below which the step is whole, and above
        which there is none. One fibre has 1, and two equal ones at right angles have 0.5.
    usual, excessive : likewise from none to whole, the misfit's power over its median in the scan.
    """

    crowded: float
    plain: float
    usual: float
    excessive: float

    def apply(self, evidence: Evidence, fod: np.ndarray) -> np.ndarray:
        """(V, 45) fODFs with the same integrals."""
        rows, out = np.flatnonzero(evidence.fibrous(fod)), fod.copy()
        if not len(rows):
            return out
        misfit = evidence.own.residual(evidence.own.sh[rows], fod[rows])
        power, sizes = np.square(misfit[:, 1:15]).sum(1), order_sizes(fod[rows])
        share = np.interp(sizes[:, 1] / sizes[:, 0], [self.crowded, self.plain], [1, 0])
        share *= np.interp(power / (np.median(power) + 1e-30), [self.usual, self.excessive], [0, 1])
        out[rows, 1:] += share[:, None] * misfit[:, 1:]
        return out
