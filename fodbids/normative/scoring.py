"""People against a norm: their two p-values, and what stands out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fodbids.errors import InputError
from fodbids.normative.norm import StoredNorm
from fodbids.normative.places import Places, chosen_places
from fodbids.normative.population import Placement
from fodbids.normative.sample import Sample
from fodbids.norms.deviation import Deviations
from fodbids.norms.ranking import ALPHA, NEEDED, Entry, focal_rank, widespread_rank
from fodbids.notices import Notice
from fodbids.statistics.variables import folded, listed

_AT_ONCE = 50  # scans, to bound the memory
_EDGE = 2.0  # a z that joins the nodes of one stretch
_WHOLE = 0.9  # of a profile; many lack a few nodes at their ends


@dataclass(frozen=True, eq=False)
class Series:
    """One person's (P,) `values` of a measure, beside what controls predict, as in `Deviations`."""

    kind: str
    measure: str
    places: Places
    values: np.ndarray
    expected: np.ndarray
    spread: np.ndarray
    z: np.ndarray


@dataclass(frozen=True, eq=False)
class Stretch:
    """Some `columns` of a series that stand out: neighbouring nodes, or one bundle or region."""

    series: Series
    columns: np.ndarray
    strength: float

    @property
    def peak(self) -> int:
        """The column with the greatest |z|."""
        return self.columns[np.abs(self.series.z[self.columns]).argmax()]

    @property
    def means(self) -> tuple[float, float]:
        """Of the person's values and of the expected ones."""
        return self.series.values[self.columns].mean(), self.series.expected[self.columns].mean()


@dataclass(frozen=True, eq=False)
class Assessment:
    """One scan. If there is a `refusal`, it has no results.

    Attributes
    ----------
    controls : how many the person was ranked among.
    stretches : what is behind a focal p of at most ALPHA, the strongest first. With too few
        controls for such a p, it is what lies beyond all of them.
    shifted : likewise, the series behind the widespread p, each with its mean z.
    """

    scan: int
    refusal: str = ""
    notices: list[Notice] = field(default_factory=list)
    p_focal: float = np.nan
    p_widespread: float = np.nan
    controls: int = 0
    series: list[Series] = field(default_factory=list)
    stretches: list[Stretch] = field(default_factory=list)
    shifted: list[tuple[Series, float]] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        """Sentences on all that is amiss."""
        refused = [f"Not scored: {self.refusal}."] * bool(self.refusal)
        return refused + [notice.text for notice in self.notices]


@dataclass(frozen=True, eq=False)
class Scorer:
    """A norm, and what is looked for in it: the `places` of each kind, and each measure's sign."""

    norm: StoredNorm
    bundles: Sequence[str]
    measures: Sequence[str]
    signs: Mapping[str, int]
    places: Mapping[str, np.ndarray]

    @classmethod
    def of(
        cls,
        norm: StoredNorm,
        bundles: Sequence[str] = (),
        directions: Sequence[str] = (),
        measures: Sequence[str] = (),
    ) -> Scorer:
        """What is not given is as the norm was fitted."""
        bundles, known = bundles or norm.bundles, {folded(name): name for name in norm.measures}
        if unknown := [name for name in measures if folded(name) not in known]:
            raise InputError(
                f"the norm has no measure {unknown[0]}, only {listed(norm.measures, 30)}"
            )
        # A part counts whole or not at all, since that is how the controls' scores are kept.
        places = {
            kind: ~np.isin(norm.parts[kind], norm.parts[kind][~chosen])
            for kind, chosen in chosen_places(norm.places, bundles).items()
        }
        if not any(own.any() for own in places.values()):
            raise InputError(
                "this norm has no profiles, so its bundles are chosen when it is fitted"
            )
        chosen = [known[folded(name)] for name in measures] or norm.measures
        return cls(norm, bundles, chosen, norm.signs(directions), places)

    def assess(self, sample: Sample, scans: np.ndarray) -> Iterator[Assessment]:
        """Each of some scans, in their order."""
        norm, placed = self.norm, self.norm.population.place(sample)
        columns = norm.columns_in(sample)
        for start in range(0, len(scans), _AT_ONCE):
            some, found = scans[start : start + _AT_ONCE], {}
            for (kind, measure), one in norm.references.items():
                if kind in columns and measure in self.measures:
                    values = sample.values(kind, measure, some, columns[kind])
                    own = one.deviations(values, placed.columns[some], placed.sites[some])
                    found[kind, measure] = values, own
            for row, scan in enumerate(some):
                if refusal := placed.refusals[scan]:
                    yield Assessment(scan, refusal)
                else:
                    yield self._assess(scan, row, found, placed)

    def _assess(
        self,
        scan: int,
        row: int,
        found: Mapping[tuple[str, str], tuple[np.ndarray, Deviations]],
        placed: Placement,
    ) -> Assessment:
        series, entries, focals = [], [], []
        for (kind, measure), (values, own) in found.items():
            if np.isfinite(own.z[row]).any():
                arrays = (values[row], own.expected[row], own.spread[row], own.z[row])
                series.append(Series(kind, measure, self.norm.places[kind], *arrays))
                reference = self.norm.references[kind, measure]
                parts = np.array([self.places[kind][part[0]] for part in reference.layout.parts])
                entries.append(Entry(reference.scores, own.scores, row, parts, self.signs[measure]))
                focals.append(np.where(self.places[kind], own.focal[row], 0))
        sites = np.r_[self.norm.sites, placed.sites[scan]]
        if not entries or not (focal := focal_rank(entries, sites)).controls:
            return Assessment(scan, self._nothing_shared())
        widespread = widespread_rank(entries, sites)
        stretches = [
            stretch
            for n in np.flatnonzero(focal.beyond)
            for stretch in self._stretches(series[n], focals[n] / focal.limits[n])
        ]
        shifted = [
            (series[n], float(np.nanmean(series[n].z[self.places[series[n].kind]])))
            for n in np.flatnonzero(widespread.beyond)
        ]
        notices = [*placed.doubts[scan], *self._gaps(series)]
        if focal.controls < NEEDED:
            text = (
                f"There are {focal.controls} controls to compare with, so no p can be below "
                f"{1 / (focal.controls + 1):.2g}, however great a change. {ALPHA} needs {NEEDED}."
            )
            notices.append(Notice("Too few controls", text, grave=True))
        elif focal.local < NEEDED:
            text = (
                f"Only {focal.local} controls are from this scanner, so those of others are ranked "
                f"too. Until it has {NEEDED}, up to 15 % of sound people may be flagged."
            )
            notices.append(Notice("Few local controls", text))
        stretches.sort(key=lambda stretch: -stretch.strength)
        ranks = (focal.p, widespread.p, focal.controls)
        return Assessment(scan, "", notices, *ranks, series, stretches, shifted)

    def _nothing_shared(self) -> str:
        kinds = self.norm.places
        names = self.bundles or [name for own in kinds.values() for name in own.names.tolist()]
        return (
            f"it has no {listed([*self.measures], 4)} in the norm's {' or '.join(kinds)} "
            f"({listed([*dict.fromkeys(names)], 4)})"
        )

    def _stretches(self, series: Series, strength: np.ndarray) -> Iterator[Stretch]:
        """About the places whose `strength` is beyond 1, as far as z is half of its peak."""
        for sign in filter(lambda own: self.signs[series.measure] in (0, own), (-1, 1)):
            columns = np.flatnonzero((sign * strength > 1) | (sign * series.z >= _EDGE))
            apart = (np.diff(columns) > 1) | (np.diff(self.norm.parts[series.kind][columns]) != 0)
            for run in np.split(
                columns, 1 + np.flatnonzero(apart | (not series.places.are_profiles))
            ):
                if (most := np.nanmax(sign * strength[run], initial=0)) > 1:
                    z = sign * series.z[run]
                    first, last = np.flatnonzero(z >= min(z.max(), z.max() / 2))[[0, -1]]
                    yield Stretch(series, run[first : last + 1], most)

    def _gaps(self, series: Sequence[Series]) -> Iterator[Notice]:
        """What the norm has and the person lacks. A destroyed bundle must not pass for sound."""
        for kind, places in self.norm.places.items():
            known = {
                measure: one.known & self.places[kind]
                for (own, measure), one in self.norm.references.items()
                if own == kind and measure in self.measures
            }
            held = {one.measure: np.isfinite(one.z) for one in series if one.kind == kind}
            if not np.any([*known.values()]):
                continue
            if not held:
                yield Notice("Not scored", f"The norm has {kind}, but this scan has none.")
                continue
            if absent := [name for name in known if name not in held and known[name].any()]:
                yield Notice("Not scored", f"The {kind} of this scan lack {listed(absent)}.")
            wanted, had = np.any([*known.values()], 0), np.any([*held.values()], 0)
            names, which = np.unique(places.names[wanted], return_inverse=True)
            shares = np.bincount(which, had[wanted]) / np.bincount(which)
            lost = [
                f"{1 - share:.0%} of {name}" if share else str(name)
                for name, share in zip(names, shares, strict=True)
                if share < _WHOLE
            ]
            if lost:
                text = (
                    f"The {kind} have no score for {listed(lost, 12)}. The p-values say nothing "
                    "about what is missing, and damage can be the cause."
                )
                yield Notice("Not scored", text, grave=True)
