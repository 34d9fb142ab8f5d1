"""Which tests may pool their subjects' variance, and the p-values and intervals that follow.

Pooling finds something in two of three empty studies where 10 patients vary twice as much as 38
controls. The sandwich allows for that, but costs degrees of freedom, and with a small group it is
too bold where that group happens to vary little. So a guarded test must pass both.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from fodbids.statistics.design import Design
from fodbids.statistics.linear import Estimates
from fodbids.statistics.variances import Uncertainty

_EQUAL_VARIANCES = 1.1  # pooling keeps its error rate up to this inflation of an effect's variance
# From this ratio of sizes on, the smaller group's variance matters, and is too poorly known for
# its own look to be trusted.
UNBALANCED = 1.5
_EVEN = 0.8  # of the degrees of freedom are left when one of two equal groups varies 3 times more
_BEYOND_CHANCE = 2  # standard deviations


@dataclass(frozen=True, eq=False)
class Tests:
    """T tests of Q effects. The last of the Q + 1 columns is for all of them together.

    Attributes
    ----------
    statistic, freedom, p : (T, Q + 1); t, and F in the last column.
    reach : (T, Q) half the width of the intervals.
    """

    statistic: np.ndarray
    freedom: np.ndarray
    p: np.ndarray
    reach: np.ndarray

    @classmethod
    def of(
        cls, effect: np.ndarray, own: Uncertainty, alpha: float, inflation: ArrayLike
    ) -> "Tests":
        """With each effect's variance multiplied by its `inflation`."""
        freedom = np.where(np.isnan(effect), np.nan, own.freedom.round(2))
        error, least = own.error * np.sqrt(inflation), freedom.min(1)
        t, f = effect / error, own.f / np.mean(np.asarray(inflation))
        p = 2 * special.stdtr(freedom, -np.abs(t))
        overall = special.fdtrc(own.size, least, f) if t.shape[1] > 1 else p[:, 0]
        kinds, kind = np.unique(freedom, return_inverse=True)  # the quantile is slow to find
        reach = special.stdtrit(kinds, 1 - alpha / 2)[kind] * error
        statistic, freedom, p = map(np.column_stack, ([t, f], [freedom, least], [p, overall]))
        return cls(statistic, freedom, p, reach)


@dataclass(frozen=True, eq=False)
class Guard:
    """The `tests` that hold, and the `pooled` ones that assume one variance in each site.

    Attributes
    ----------
    guarded : (T,) where the former allow for a variance of each subject or family.
    inflation : how much greater the effects' variance is then, on average; 1 if it hardly is.
    """

    tests: Tests
    pooled: Tests
    guarded: np.ndarray
    inflation: float


def guard(design: Design, found: Estimates, alpha: float) -> Guard:
    """Decide test by test, with the subjects who are in it."""
    made = np.isfinite(found.f)
    pooled, robust = (Tests.of(found.effect, u, alpha, 1) for u in (found.pooled, found.robust))
    if design.related or not made.any():
        return Guard(robust, pooled, made, 1)
    ratio = (found.robust.error / found.pooled.error) ** 2
    variance = np.maximum(2 / found.robust.freedom - 2 / found.pooled.freedom, 0)  # of the ratio
    chance = _BEYOND_CHANCE * np.sqrt(variance)
    bound = _EQUAL_VARIANCES + chance[made].mean(0) / np.sqrt(made.sum())
    inflation, usual = (
        np.where(own > bound, own, 1) for own in (ratio[made].mean(0), np.median(ratio[made], 0))
    )
    unequal = (ratio > _EQUAL_VARIANCES + chance) | (found.evenness < _EVEN)
    guarded = unequal.any(1) | (found.imbalance >= UNBALANCED) | (inflation > 1).any()
    # One test tells little of a small group's variance; what most of them show is a floor.
    floor = Tests.of(found.effect, found.pooled, alpha, usual) if usual.max() > 1 else pooled
    weaker = guarded[:, None] & (robust.p > floor.p)
    tests = Tests(
        np.where(weaker, robust.statistic, floor.statistic),
        np.where(weaker, robust.freedom, floor.freedom),
        np.where(weaker, robust.p, floor.p),
        np.maximum(floor.reach, guarded[:, None] * robust.reach),
    )
    return Guard(tests, pooled, guarded & made, inflation.max())
