import numpy as np
import pytest

from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.sphere import unit
from fodbids.estimators.lobes import fibres_to_sh
from fodbids.tractography.stepping import IN_FLUID, IN_WHITE, KEPT, TOO_LONG, TOO_SHORT, follow
from fodbids.tractography.tissues import Limits
from fodbids.tractography.tracking import Tracker, default_rules

MASK, LONGEST = np.ones((24, 12, 8), bool), 40


@pytest.mark.parametrize(("method", "count"), [("det", 45), ("det", 28), ("eudx", 45)])
def test_a_streamline_does_not_depend_on_those_beside_it(method, count):
    rng, (x, y, z) = np.random.default_rng(0), np.argwhere(MASK).T
    axes = unit(np.column_stack([1 + 0 * x, np.sin(x / 4) * z / 8, 0.1 + 0 * x]))
    sh = fibres_to_sh(axes[:, None], np.where((x == 15) & (y < 4), 0, 1.0)[:, None])[:, :count]
    sh[(x == 16) & (y < 4)] = 0
    wet = (np.abs(x - 8) < 2) & (y > 8)
    tissues = np.column_stack([~wet & (x > 3), wet, 0 * x]).astype(float)
    rules = default_rules(MASK, np.eye(4), method=method)
    tracker = Tracker(sh, find_peaks(sh, Workers()), MASK, np.eye(4), method, rules)
    seeds = rng.choice(len(x), 150)
    starts = np.argwhere(MASK)[seeds] + rng.uniform(-0.4, 0.4, (150, 3))

    def traced(part):
        size = len(seeds[part])
        points, lengths = np.empty((size * LONGEST, 3)), np.zeros(size, int)
        field = tracker.field, tracker.order, None, tracker.rows
        scratch = np.empty(8, "u4"), np.empty(8, "f4"), np.empty(count, "f4"), np.empty(count)
        given = starts[part], axes[seeds[part]], points, lengths, scratch, tissues
        limits = Limits(retries=0)
        fates = follow(*field, np.eye(3) / 2, 0.7, 0.1, LONGEST, 15, 0, *given, limits)
        return points[: lengths.sum()], lengths, fates

    together = traced(slice(None))
    alone = [
        np.concatenate(parts)
        for parts in zip(*(traced(slice(n, n + 1)) for n in range(150)), strict=True)
    ]
    assert set(together[2]) == {KEPT, TOO_SHORT, TOO_LONG, IN_FLUID, IN_WHITE}
    for first, second in zip(together, alone, strict=True):
        np.testing.assert_allclose(first, second, atol=1e-3)
