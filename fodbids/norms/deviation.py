"""How far people lie from controls in one measure: at each place, in stretches, and overall.

A control is judged as a new person is, by what the other controls predict. So the controls' scores
show how far sound people stray, whatever their distribution.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fodbids.norms.regression import Regression, replaced

LEAST_FREEDOM = 4

# These were chosen on two tables of real profiles with planted lesions, and confirmed on others.
# Widths are FWHM, as shares of a tract. A stored norm holds the controls' scores, so a change to
# how they are computed needs a new version of its format, and the old way kept for the old one.
_POOLING = 0.2  # the width over which variances are averaged, since few controls give noisy ones
_ENDS = 0.04  # of a tract at each end, where sound people's profiles have spikes
_ELSEWHERE = 0.2  # of a tract; nodes farther off show how ragged this person's profile is
_MOST_RAGGED = 1.25  # or one lesion would excuse another
_OWN_SHARE = 2.0  # a stretch counts at most this many times its own z: a lesion's rim is not high
_MOST_Z = 4.0  # in a widespread score, so that one place cannot make it
_MOST_LEVERAGE = 100  # beyond it, the controls who have a place say nothing about a person
_LEAST_VARIANCE = 0.01  # of the usual one, for where nearly all controls have the same value
_BORROWED = 6  # other sites' variances count as this many controls of a site's own
_LEAST_PLACES = 5  # to tell a person's own level

_Variance = Callable[[int, np.ndarray, np.ndarray], np.ndarray]
"""The controls' variance at a stage, given some columns and the people's (N, columns) values."""


class _Scale(NamedTuple):
    """A stretch is held against a `share` of its surroundings: the person's own, sound tissue.

    The rest is left, so that a change of the whole tract shows too. A narrow scale has more chances
    to stand out, and so less `weight`.
    """

    width: float
    surroundings: float
    share: float
    weight: float


_SCALES = (_Scale(0.03, 0.15, 0.85, 0.85), _Scale(0.12, 0.5, 0.7, 1.0))


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns of each of B parts: tracts if they are `profiles`, or else sets of regions."""

    parts: Sequence[np.ndarray]
    profiles: bool

    @property
    def stages(self) -> int:
        """How many variances a place has: its own, and that of its stretch at each scale."""
        return 1 + len(_SCALES) * self.profiles


@dataclass(frozen=True, eq=False)
class Scores:
    """What is kept of N people in B parts, NaN where they lack one.

    Attributes
    ----------
    extremes : (N, B, 2) the size of the greatest focal fall and rise.
    moments : (N, B, 2) the mean of z and of its square.
    """

    extremes: np.ndarray
    moments: np.ndarray

    @classmethod
    def join(cls, some: Sequence[Scores]) -> Scores:
        """One after another."""
        return cls(
            np.vstack([own.extremes for own in some]), np.vstack([own.moments for own in some])
        )

    def take(self, rows: np.ndarray) -> Scores:
        """Of some of the people."""
        return Scores(self.extremes[rows], self.moments[rows])


@dataclass(frozen=True, eq=False)
class Deviations:
    """Of N people at P places.

    Attributes
    ----------
    expected, spread, z : (N, P) what controls predict, its error of prediction, and the z-score.
    focal : (N, P) how far the stretch about each place stands out.
    """

    expected: np.ndarray
    spread: np.ndarray
    z: np.ndarray
    focal: np.ndarray
    scores: Scores


@dataclass(frozen=True, eq=False)
class Reference:
    """What the controls of S sites show of one measure.

    Attributes
    ----------
    variances : (S, stages, P) of the errors of prediction, and of the stretches at each scale.
    units : (S, P) the first of those, without the control who strays most, and averaged along each
        tract. Stretches weigh nodes by it, and that control would otherwise hide their own.
    scores : the controls' own, each left out in turn.
    """

    layout: Layout
    regression: Regression
    variances: np.ndarray
    units: np.ndarray
    scores: Scores

    @classmethod
    def fit(
        cls, layout: Layout, values: np.ndarray, columns: np.ndarray, sites: np.ndarray
    ) -> Reference:
        """From the controls' (N, P) values. Places that most of them lack get no norm."""
        values = np.where(2 * np.isfinite(values).sum(0) >= len(values), values, np.nan)
        regression = Regression.fit(values, columns, sites)
        with _quietly():
            kept = 1 - regression.leverage(columns, sites)
            kept[(kept < 1 / _MOST_LEVERAGE) | (regression.freedom < LEAST_FREEDOM)] = np.nan
            errors = (values - regression.predict(columns, sites)) / np.sqrt(kept)
            each = [pooled := _Spread(layout, errors, kept, regression)]
            if sites.any():
                each = [
                    _Spread(layout, errors[own], kept[own], regression, pooled.without(own))
                    for own in sites == np.arange(sites.max() + 1)[:, None]
                ]
        rows = np.argsort(np.argsort(sites, kind="stable"))
        scores = Scores.join([own.scores for own in each]).take(rows)
        variances, units = (np.array([getattr(own, n) for own in each]) for n in ("whole", "units"))
        return cls(layout, regression, variances, units, scores)

    @property
    def known(self) -> np.ndarray:
        """(P,) marks on the places that have a norm at any site."""
        return np.isfinite(self.variances[:, 0]).any(0)

    def deviations(self, values: np.ndarray, columns: np.ndarray, sites: np.ndarray) -> Deviations:
        """Of new people's (N, P) values."""
        with _quietly():
            expected = self.regression.predict(columns, sites)
            leverage = self.regression.leverage(columns, sites)
            widening = np.sqrt(1 + np.where(leverage < _MOST_LEVERAGE, leverage, np.nan))
            errors, variances = (values - expected) / widening, self.variances[sites]
            focal, scores = _examine(
                self.layout,
                errors,
                variances[:, 0],
                self.units[sites],
                lambda stage, places, _: variances[:, stage, places],
            )
            spread = np.sqrt(variances[:, 0])
            return Deviations(expected, widening * spread, errors / spread, focal, scores)

    def with_site(self, site: int, values: np.ndarray, columns: np.ndarray) -> Reference:
        """With a site's level and spread from its own controls, whose scores follow the others'.

        The number S adds a site.
        """
        regression = self.regression.with_site(site, np.where(self.known, values, np.nan), columns)
        sites = np.full(len(values), site)
        with _quietly():
            share = np.broadcast_to(1 / regression.counts[site], values.shape)
            # They have a part in their site's mean, but none in the slopes.
            widening = np.sqrt(1 - 2 * share + regression.leverage(columns, sites))
            errors = (values - regression.predict(columns, sites)) / widening
            weights = self.regression.counts[:, None] * np.isfinite(self.variances)
            prior = np.nansum(weights * self.variances, 0) / weights.sum(0)
            new = _Spread(self.layout, errors, 1 - share, regression, prior)
        variances, units = (
            replaced(self.variances, site, new.whole),
            replaced(self.units, site, new.units),
        )
        return Reference(
            self.layout, regression, variances, units, Scores.join([self.scores, new.scores])
        )


class _Spread:
    """Some controls' (stages, P) variances in `whole`, and their `units` and `scores`.

    `kept` is the (N, P) share of a degree of freedom behind each of their errors. A `prior` from
    other sites gives the variances' pattern, but not their size.
    """

    def __init__(
        self,
        layout: Layout,
        errors: np.ndarray,
        kept: np.ndarray,
        regression: Regression,
        prior: np.ndarray | None = None,
    ) -> None:
        self._layout, self._size = layout, np.nanmax(np.abs(regression.means), 0)
        self._kept = np.where(np.isfinite(errors), kept, 0)
        self._squares = np.zeros((layout.stages, *errors.shape), np.float32)
        self.whole = np.full((layout.stages, errors.shape[1]), np.nan)
        self._prior = self.whole.copy() if prior is None else prior
        self._prior[0] *= np.nanmedian(np.nanmean(errors**2, 0) / self._prior[0])
        others = self._of_others(0, np.arange(errors.shape[1]), errors)
        self.units = self.whole[0].copy()
        for core in map(_core, layout.parts if layout.profiles else ()):
            # Kept node by node, it would give away how far that control strays.
            self.units[core] = _smooth(others[:, core].min(0, keepdims=True), _POOLING)
        self.scores = _examine(layout, errors, others, self.units[None], self._of_others)[1]

    def without(self, some: np.ndarray) -> np.ndarray:
        """The variances of all controls but the marked ones."""
        return self._squares[:, ~some].sum(1, dtype=float) / self._kept[~some].sum(0)

    def _of_others(self, stage: int, places: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Leaving a control out of a regression takes their squared error off its sum."""
        squares, kept, prior = (
            np.nan_to_num(own) ** 2,
            self._kept[:, places],
            self._prior[stage, places],
        )
        self._squares[stage][:, places] = kept * squares
        borrowed = _BORROWED * (prior > 0)
        count = np.where(kept.any(0), kept.sum(0) + borrowed, np.nan)
        whole = ((kept * squares).sum(0) + borrowed * np.nan_to_num(prior)) / count
        self.whole[stage, places] = whole = (
            whole if stage else _floored(self._layout, whole, self._size)
        )
        return np.maximum((count * whole - squares) / (count - 1), _LEAST_VARIANCE * whole)


@contextmanager
def _quietly() -> Iterator[None]:
    """NaN marks what is missing, and all of a slice may be."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def _floored(layout: Layout, variance: np.ndarray, size: np.ndarray) -> np.ndarray:
    """NaN where the controls differ by rounding alone, and no neighbouring nodes tell more."""
    variance = variance.copy()
    for part in layout.parts if layout.profiles else ():
        variance[part] = np.maximum(variance[part], _LEAST_VARIANCE * np.nanmedian(variance[part]))
    return np.where(variance > (1e-6 * size) ** 2, variance, np.nan)


def _mean_squares(z: np.ndarray) -> np.ndarray:
    return np.nanmean(z.clip(-_MOST_Z, _MOST_Z) ** 2, 1)


def _examine(
    layout: Layout,
    errors: np.ndarray,
    variance: np.ndarray,
    units: np.ndarray,
    variance_at: _Variance,
) -> tuple[np.ndarray, Scores]:
    """The (N, P) focal deviations, and the scores."""
    z, focal = np.full((2, *errors.shape), np.nan)
    scaled = errors / np.sqrt(units)  # a unit that all share, so that the controls' can be pooled
    cores = [_core(part) if layout.profiles else part for part in layout.parts]
    for core in cores:
        pooled = _smooth(variance[:, core], _POOLING) if layout.profiles else variance[:, core]
        z[:, core] = errors[:, core] / np.sqrt(pooled)
    level = np.nanmedian(z, 1, keepdims=True)
    level[np.isfinite(z).sum(1) < _LEAST_PLACES] = 0
    extremes, moments = [], []
    for core in cores:
        own = z[:, core]
        focal[:, core] = found = (
            _stretches(own, scaled[:, core], level, core, variance_at)
            if layout.profiles
            else _agreeing(own - level, own)
        )
        extremes.append(np.column_stack([np.nanmax(-found, 1), np.nanmax(found, 1)]).clip(0))
        mean = np.nanmean(own.clip(-_MOST_Z, _MOST_Z), 1)
        enough = 2 * np.isfinite(own).sum(1) >= np.isfinite(units[:, core]).sum(1)
        moments.append(np.where(enough, [mean, _mean_squares(own)], np.nan).T)
    return focal, Scores(*(np.stack(own, 1).astype(np.float32) for own in (extremes, moments)))


def _stretches(
    z: np.ndarray, scaled: np.ndarray, level: np.ndarray, places: np.ndarray, variance_at: _Variance
) -> np.ndarray:
    """(N, nodes) from one tract's z-scores, and its errors in the shared unit."""
    found, raggedness = np.full(z.shape, np.nan), None
    for stage, (width, surroundings, share, weight) in enumerate(_SCALES, 1):
        usual = share * _smooth(scaled, surroundings) + (1 - share) * level
        contrast = _smooth(scaled, width) - usual
        contrast /= np.sqrt(_smooth(variance_at(stage, places, contrast), _POOLING))
        if raggedness is None:  # a bundle that strayed from its course goes up and down all along
            elsewhere = np.sqrt(_average(contrast**2, _distances(len(places)) > _ELSEWHERE))
            raggedness = np.nan_to_num(elsewhere).clip(1, _MOST_RAGGED)
        own = weight * _agreeing(contrast / raggedness, _smooth(z, width))
        found = np.where(np.abs(found) > np.abs(own), found, own)
    return found


def _agreeing(contrast: np.ndarray, z: np.ndarray) -> np.ndarray:
    """As much of a contrast as the place's own z bears out."""
    return contrast.clip(np.minimum(_OWN_SHARE * z, 0), np.maximum(_OWN_SHARE * z, 0))


def _core(part: np.ndarray) -> np.ndarray:
    end = int(_ENDS * len(part))
    return part[end : len(part) - end]


def _smooth(values: np.ndarray, width: float) -> np.ndarray:
    return _average(values, _gaussian(values.shape[1], width))


def _average(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted means along the rows, over what is there. Gaps stay."""
    present, weights = np.isfinite(values), np.asarray(weights, float)
    total = weights.sum(0) if present.all() else present @ weights
    return np.where(present, np.where(present, values, 0) @ weights / total, np.nan)


@lru_cache(32)
def _gaussian(nodes: int, width: float) -> np.ndarray:
    return 0.5 ** ((2 * _distances(nodes) / width) ** 2).clip(max=100)


def _distances(nodes: int) -> np.ndarray:
    return np.abs(np.arange(nodes)[:, None] - np.arange(nodes)) / nodes
