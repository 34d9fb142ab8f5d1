"""One person's p-values: their rank among the controls, over all measures and places at once.

Each measure gives one score. Those differ in their usual size and in their tails, so each is
standardised among the controls and the person alike, and the greatest is what is ranked.

Scanners differ in those tails too. So a person is ranked among the controls of their own site, if
that has enough. Otherwise each site's scores are centred, and all are pooled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fodbids.norms.deviation import Scores

ALPHA = 0.05
NEEDED = 19  # controls, for a p of ALPHA
_LEAST_SPREAD = 0.01  # of a score, for a measure in which all are alike


@dataclass(frozen=True, eq=False)
class Entry:
    """One measure: the controls' scores, the person's `row` in others, and what is looked for.

    `parts` marks the (B,) that count, and `sign` is -1 for a fall, 1 for a rise, or 0 for both.
    """

    controls: Scores
    people: Scores
    row: int
    parts: np.ndarray
    sign: int


@dataclass(frozen=True, eq=False)
class Rank:
    """Where a person stands among the `controls` who have at least half of the same parts.

    Attributes
    ----------
    p : NaN if there was nothing to rank.
    local : how many of those are from the person's site.
    limits : for each entry, the score beyond which p is at most ALPHA; with too few controls for
        that, the score beyond all of them.
    beyond : whether each entry's score is beyond its limit.
    """

    p: float
    controls: int
    local: int
    limits: np.ndarray
    beyond: np.ndarray


def focal_rank(entries: Sequence[Entry], sites: np.ndarray) -> Rank:
    """Of the greatest deviation. `sites` are the controls', and lastly the person's."""
    scores, counts = [], []
    for entry in entries:
        both = _together(entry, entry.controls.extremes, entry.people.extremes)
        own = both[..., int(entry.sign > 0)] if entry.sign else both.max(2)
        counts.append(np.isfinite(own).sum(1))
        # With one side and few places it is often zero, which a logarithm would make an outlier.
        scores.append(np.log1p(np.fmax.reduce(own, 1, initial=np.nan)))
    rank = _rank(scores, counts, sites)
    return replace(rank, limits=np.expm1(rank.limits))


def widespread_rank(entries: Sequence[Entry], sites: np.ndarray) -> Rank:
    """Of the mean of z in the direction that is looked for, or without one, of z squared."""
    scores, counts = [], []
    for entry in entries:
        both = _together(entry, entry.controls.moments, entry.people.moments)
        own = entry.sign * both[..., 0] if entry.sign else both[..., 1]
        counts.append(count := np.isfinite(own).sum(1))
        mean = np.nansum(own, 1) / np.where(count, count, np.nan)
        scores.append(mean if entry.sign else np.log1p(mean))
    return _rank(scores, counts, sites)


def _together(entry: Entry, controls: np.ndarray, people: np.ndarray) -> np.ndarray:
    """The controls and lastly the person, in the parts that count and that the person has."""
    parts = entry.parts & np.isfinite(people[entry.row]).any(1)
    return np.concatenate([controls[:, parts], people[entry.row][None, parts]], dtype=float)


def _rank(scores: list[np.ndarray], counts: list[np.ndarray], sites: np.ndarray) -> Rank:
    """From each entry's scores of the controls and the person, and their numbers of parts."""
    shared = np.sum(counts, 0)
    alike = 2 * shared >= max(shared[-1], 1)
    if (local := alike & (sites == sites[-1])).sum() > NEEDED:
        alike = local
    every, sites = np.column_stack(scores)[alike], sites[alike]
    if (sites == sites[-1:]).sum() < 2:
        return Rank(np.nan, 0, 0, np.full(len(scores), np.inf), np.zeros(len(scores), bool))
    present, (_, site) = np.isfinite(every), np.unique(sites, return_inverse=True)
    members = np.eye(site.max() + 1)[:, site]
    count = (members @ present)[site].clip(2)
    middle = (members @ np.where(present, every, 0))[site] / count
    widening = np.sqrt(count / (count - 1))  # a small site's scores lie closer to their own mean
    centred = (every - middle) * widening
    spread = np.sqrt((centred**2).sum(0, where=present) / present.sum(0).clip(1)).clip(
        _LEAST_SPREAD
    )
    standard = np.where(present, centred / spread, -np.inf)
    controls, person = np.sort(standard[:-1].max(1)), standard[-1]
    limit = controls[-max(len(every) // (NEEDED + 1), 1)]
    p = float(1 + (controls >= person.max()).sum()) / len(every)
    limits = middle[-1] + limit * spread / widening[-1]
    return Rank(p, len(controls), int(local.sum()) - 1, limits, person > limit)
