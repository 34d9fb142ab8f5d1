"""Steady the fine detail of a doubtful fODF by its neighbours and by its own order 2."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.estimators.deep.evidence import Evidence, crispness
from fodbids.estimators.deep.neighbours import AXES

_SECOND, _FOURTH, _DETAIL = slice(1, 6), slice(6, 15), slice(6, 45)


@dataclass(frozen=True)
class Consensus:
    """Settings, stored with the weights.

    A crisp fODF is left as it is, and so is a faint one, which may be all of a thin bundle.

    Attributes
    ----------
    pooled : the share of orders 4 to 8 that is taken from the neighbours' mean.
    implied : the gain with which the square of order 2 is added to order 4.
    """

    pooled: float
    implied: float

    def apply(self, evidence: Evidence, fod: np.ndarray, workers: Workers) -> np.ndarray:
        """(V, 45) steadied fODFs, with the same integral and order 2."""
        sample, fit = _squaring()
        out, fibrous = np.empty_like(fod), evidence.fibrous(fod)

        def work(part: slice) -> None:
            change = self.pooled * (evidence.neighbours.mean(fod, part) - fod[part])
            square = (fod[part, _SECOND] @ sample) ** 2 @ fit
            change[:, _FOURTH] += self.implied * square / evidence.scale[part, None]
            doubt = (1 - crispness(fod[part])) * fibrous[part]
            out[part] = fod[part]
            out[part, _DETAIL] += doubt[:, None] * change[:, _DETAIL]

        workers.map(work, len(fod))
        return out


@cache
def _squaring() -> tuple[np.ndarray, np.ndarray]:
    """Matrices from order 2 to values at `AXES`, and from such values to order 4."""
    sample, fit = harmonics.basis(AXES, 2)[:, _SECOND], harmonics.fit_matrix(AXES, 4)[_FOURTH]
    return sample.T.astype(np.float32), fit.T.astype(np.float32)
