"""The people and scanners that a norm or harmonisation stands for, and where others lie."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from fodbids.errors import InputError
from fodbids.group.study.people import read_variables
from fodbids.normative.conditions import departures, distinct, is_among, mixed
from fodbids.normative.sample import Facts, Sample
from fodbids.norms.regression import LEAST_AT_SITE
from fodbids.notices import Notice
from fodbids.statistics.covariates import Covariates
from fodbids.statistics.formula import Formula, parse_formula, variables_of
from fodbids.statistics.variables import Variable, folded, listed

SCANNER = "scanner"
# Shares of a variable's variation that lie within sites, where its effect can be seen.
_HIDDEN, _DOUBTFUL = 0.01, 0.3


@dataclass(frozen=True, eq=False)
class Placement:
    """N scans' (N, K) `columns` and (N,) `sites`, and what is amiss with each.

    A scan with a reason in `refusals` has zeros for both.
    """

    columns: np.ndarray
    sites: np.ndarray
    refusals: list[str]
    doubts: list[list[Notice]]

    @property
    def usable(self) -> np.ndarray:
        """Marks on the scans that are not refused."""
        return np.array([not reason for reason in self.refusals])


@dataclass(frozen=True)
class Population:
    """All of this is JSON, and is stored as it stands.

    Attributes
    ----------
    formula : empty for none.
    levels, ranges : of the formula's variables that are groups, and of those that are numbers.
    terms : the state of the formula's `Covariates`, or None.
    centres, scales : bring the K columns to mean 0 and spread 1.
    site, sites : the variable, or None, and its levels. Without one there is a single, empty level.
    by_scanner : whether the sites are the runs' own scanners, which `acquisitions` tell apart.
    acquisitions, methods : how each site's people were scanned, and how all were processed.
    """

    formula: str
    levels: dict[str, list[str]]
    ranges: dict[str, list[float]]
    terms: dict[str, Any] | None
    centres: list[float]
    scales: list[float]
    site: str | None
    sites: list[str]
    by_scanner: bool
    acquisitions: list[list[Facts]]
    methods: list[Facts]

    def place(self, sample: Sample) -> Placement:
        """Other people, or the same."""
        count = len(sample.visits)
        refusals = [""] * count
        doubts: list[list[Notice]] = [[] for _ in range(count)]
        variables = {name: sample.variable(name, tuple(own)) for name, own in self.levels.items()}
        variables |= {name: sample.variable(name, ()) for name in self.ranges}
        site = self.read_sites(sample)
        for scan, text, refused in self._faults(sample, variables, site):
            if refused:
                refusals[scan] = refusals[scan] or text
            else:
                doubts[scan].append(Notice("Outside the range", text, grave=True))
        usable = np.array([not reason for reason in refusals])
        sites = np.where(usable, site.values, 0).astype(int)
        columns = np.zeros((count, len(self.centres)))
        if self.terms and usable.any():
            known = {name: own.take(usable) for name, own in variables.items()}
            found = Covariates.from_state(self.terms).matrix(known)[:, 1:]
            columns[usable] = (found - self.centres) / self.scales
        for scan in np.flatnonzero(usable).tolist():
            doubts[scan] += self._departures(sample, scan, sites[scan])
        return Placement(columns, sites, refusals, doubts)

    def read_sites(self, sample: Sample) -> Variable:
        """Each scan's site. Those that are new follow the known ones."""
        if self.site is None:
            return Variable(np.zeros(len(sample.visits)), ("",))
        if not (self.by_scanner and SCANNER in sample.figures):
            return sample.variable(self.site, tuple(self.sites))
        levels, values = [*self.sites], []
        for facts, label in zip(sample.acquisitions, sample.figures[SCANNER], strict=True):
            known = [n for n, own in enumerate(self.acquisitions) if is_among(facts, own)]
            # A label tells only the runs of one study apart, so a new scanner may have an old one.
            while not known and label in self.sites:
                label += " (another)"
            if not known and label not in levels:
                levels.append(label)
            values.append(known[0] if known else levels.index(label))
        return Variable(np.array(values, float), tuple(levels))

    def with_site(self, site: int, label: str, sample: Sample, scans: np.ndarray) -> Population:
        """With a site that these scans stand for. The number of sites adds one."""
        own = distinct(sample.acquisitions[scan] for scan in scans)
        return replace(
            self,
            sites=[*self.sites[:site], label, *self.sites[site + 1 :]],
            acquisitions=[*self.acquisitions[:site], own, *self.acquisitions[site + 1 :]],
        )

    def mixtures(self) -> Iterator[str]:
        """A warning for each site whose scans were not all made alike."""
        for level, known in zip(self.sites, self.acquisitions, strict=True):
            if names := mixed(known):
                who = f"The scans of {self.site} {level}" if level else "The controls' scans"
                yield (
                    f"{who} differ in {listed(names)}, and are pooled. Tell scanners and protocols "
                    "apart with --site, or site= in Python."
                )

    def _faults(
        self, sample: Sample, variables: Mapping[str, Variable], site: Variable
    ) -> Iterator[tuple[int, str, bool]]:
        """A scan, a sentence about it, and whether that rules it out."""
        for name, own in {**variables, self.site or "": site}.items():
            for scan in np.flatnonzero(np.isnan(own.values)).tolist():
                yield scan, f"{name} is not given", True
        for scan in np.flatnonzero(site.values >= len(self.sites)).tolist():
            level = site.levels[int(site.values[scan])]
            text = (
                f"{self.site} is {level}, which is not one of those learned ({listed(self.sites)})"
            )
            known = [own for each in self.acquisitions for own in each if self.by_scanner]
            causes = [text, *departures(sample.acquisitions[scan], known)]
            yield scan, "; ".join([*causes, "a new one must join through its own controls"]), True
        for name, levels in self.levels.items():
            for scan in np.flatnonzero(variables[name].values >= len(levels)).tolist():
                level = variables[name].levels[int(variables[name].values[scan])]
                yield scan, f"{name} is {level}, but {listed(levels)} in all the controls", True
        for name, (low, high) in self.ranges.items():
            values = variables[name].values
            beyond = np.maximum(low - values, values - high)
            for scan in np.flatnonzero(beyond > 0).tolist():
                text = f"{name} is {values[scan]:g}, but from {low:g} to {high:g} in the controls"
                if beyond[scan] > high - low:
                    yield scan, f"{text}, which is too far off", True
                else:
                    yield scan, f"{text}, so what is expected of this person is a guess.", False

    def _departures(self, sample: Sample, scan: int, site: int) -> Iterator[Notice]:
        if found := [*departures(sample.acquisitions[scan], self.acquisitions[site])]:
            text = (
                f"The scanner or protocol is not the controls': {'; '.join(found)}. That alone can "
                "make a sound person stand out. Add controls who were scanned in this way."
            )
            yield Notice("Another scanner", text, grave=True)
        if found := [*departures(sample.methods[scan], self.methods)]:
            text = (
                f"The processing is not the controls': {'; '.join(found[:6])}. That alone can make "
                "a sound person stand out. Process all alike."
            )
            yield Notice("Another method", text, grave=True)
        if any(self.methods) and not sample.methods[scan]:
            text = "A table does not tell the scanner or the processing, so they were not checked."
            yield Notice("Unchecked", text)


def learn_population(
    sample: Sample,
    marked: np.ndarray,
    formula: str | None,
    site: str | None,
    *,
    ignored: str = "",
    least: int = LEAST_AT_SITE,
) -> tuple[Population, np.ndarray, list[str]]:
    """From the `marked` scans. Returns the numbers of those that could be used, and warnings.

    The variable that names the controls is `ignored` in the formula. A site with fewer than the
    `least` people is left out.
    """
    parsed = _parsed(formula, ignored)
    read = (
        read_variables(parsed, sample.people, sample.visits, (), sample.figures) if parsed else {}
    )
    if site and folded(site) in map(folded, read):
        raise InputError(f"{site} is the site already; take it out of the formula")
    sites = sample.variable(site, True) if site else Variable(np.zeros(len(marked)), ("",))
    warnings = [text for own in (*read.values(), sites) for text in own.warnings]
    for name, own in {**read, site or "": sites}.items():
        if (lacking := marked & np.isnan(own.values)).any():
            warnings.append(f"Not learned from, for want of {name}: {sample.named(lacking)}.")
            marked = marked & ~lacking
    for place, level in enumerate(sites.levels if site else ()):
        here = marked & (sites.values == place)
        if 0 < (count := sample.count(here)) < least:
            warnings.append(f"{site} {level} is left out: it has {count} of the {least} it needs.")
            marked = marked & ~here
    if sample.count(marked) < least:
        raise InputError(
            " ".join([f"there are fewer than {least} people to learn from.", *warnings])
        )
    variables, sites = {name: own.take(marked) for name, own in read.items()}, sites.take(marked)
    scans = np.flatnonzero(marked)
    _require_variation(variables)
    terms = Covariates.learn(parsed, variables) if parsed else None
    columns = terms.matrix(variables)[:, 1:] if terms else np.zeros((len(scans), 0))
    for name, own in variables.items() if site else ():
        warnings += told_from_sites(name, own, sites.values, site)
    _require_rank(columns, sites.values)
    population = Population(
        " + ".join(map(":".join, terms.terms)) if terms else "",
        {name: [*own.levels] for name, own in variables.items() if own.levels},
        {
            n: [v.values.min().item(), v.values.max().item()]
            for n, v in variables.items()
            if not v.levels
        },
        terms.state() if terms else None,
        columns.mean(0).tolist(),
        columns.std(0).tolist(),
        site,
        [*sites.levels],
        site == SCANNER and SCANNER in sample.figures and not sample.people.has(SCANNER),
        [
            distinct(sample.acquisitions[scan] for scan in scans[sites.values == place].tolist())
            for place in range(len(sites.levels))
        ],
        distinct(sample.methods[scan] for scan in scans.tolist()),
    )
    return population, scans, [*warnings, *population.mixtures()]


def told_from_sites(
    name: str, variable: Variable, sites: np.ndarray, site: str | None
) -> list[str]:
    """Refuse a variable whose effect cannot be told from the sites', and warn if it barely can."""
    values = variable.values[:, None]
    columns = (values == np.arange(1, len(variable.levels)) if variable.levels else values) * 1.0
    if not columns.size:
        return []
    whole, within = columns - columns.mean(0), _within(columns, sites)
    share = linalg.eigvalsh(within.T @ within, whole.T @ whole)[0]
    if share < _HIDDEN:
        raise InputError(
            f"{name} and {site} cannot be told apart: {name} follows from the {site}. That needs "
            f"people who differ in {name} at the same {site}"
        )
    text = (
        f"{name} and {site} can barely be told apart: only {share:.0%} of the variation in {name} "
        f"lies within a {site}. Part of its effect may be taken for the {site}'s."
    )
    return [text] * int(share < _DOUBTFUL)


def _parsed(formula: str | None, ignored: str) -> Formula | None:
    """Without the terms that hold the `ignored` variable; None if no term is left."""
    if not formula or formula.strip("~ ") in ("", "1"):
        return None
    parsed = parse_formula(formula)
    terms = [
        term
        for term in (parsed.tested, *parsed.nuisance, *parsed.dropped)
        if folded(ignored) not in map(folded, variables_of(term))
    ]
    return replace(parsed, tested=terms[0], nuisance=(*terms[1:],), dropped=()) if terms else None


def _require_variation(variables: Mapping[str, Variable]) -> None:
    for name, own in variables.items():
        if not (own.levels or np.ptp(own.values)):
            raise InputError(f"{name} is {own.values[0]:g} in all; take it out of the formula")
        for place, level in enumerate(own.levels):
            if (count := (own.values == place).sum()) < LEAST_AT_SITE:
                raise InputError(
                    f"only {count} of those to learn from have {name} {level!r}, and a level needs "
                    f"{LEAST_AT_SITE}; leave them out, or take {name} out of the formula"
                )


def _require_rank(columns: np.ndarray, sites: np.ndarray) -> None:
    spreads = columns.std(0)
    within = _within(columns, sites) / np.where(spreads > 0, spreads, 1)
    if columns.size and np.linalg.matrix_rank(within, 1e-3) < columns.shape[1]:
        raise InputError(
            "the formula's terms cannot be told from each other, or from the sites, in these "
            "people; use fewer terms"
        )


def _within(columns: np.ndarray, sites: np.ndarray) -> np.ndarray:
    centred = columns.copy()
    for site in np.unique(sites):
        centred[sites == site] -= columns[sites == site].mean(0)
    return centred
