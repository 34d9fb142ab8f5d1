"""ComBat for every measure of a study, kept for later scans."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from fodbids.errors import InputError
from fodbids.group.measurements import Measurements
from fodbids.normative.archive import packed, reading_archive, unpacked, write_archive
from fodbids.normative.places import Places, require_same_nodes
from fodbids.normative.population import Placement, Population, learn_population, told_from_sites
from fodbids.normative.sample import Sample
from fodbids.norms.combat import Combat
from fodbids.norms.regression import LEAST_AT_SITE
from fodbids.statistics.variables import folded, listed

_ENOUGH_AT_SITE = 10  # a site's mean is then known to a third of a standard deviation

SITE_COLUMNS = {
    "analysis": "profiles, bundles or regions",
    "measure": "The measure",
    "site": "The site",
    "scans": "Its scans; only the controls', if they were named",
    **{
        f"{figure}_{stage}": f"{text}, {stage} harmonising, in standard deviations within sites"
        for figure, text in (
            ("shift", "Mean distance of the site's values from what the formula predicts"),
            ("distance", "The same without its sign, as a root mean square over the places"),
            ("spread", "Standard deviation of the site's values about their mean"),
        )
        for stage in ("before", "after")
    },
}


@dataclass(frozen=True, eq=False)
class Harmonized:
    """A sample's `data` without the sites' differences, and `sites`, a table of `SITE_COLUMNS`."""

    data: dict[str, Measurements]
    sites: pd.DataFrame
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class StoredHarmonization:
    """How the sites differ, by kind and measure, at the places of each kind."""

    population: Population
    places: Mapping[str, Places]
    models: Mapping[tuple[str, str], Combat]

    def apply(self, sample: Sample, shown: np.ndarray | None = None) -> Harmonized:
        """A site or place that was not learned becomes NaN. `sites` is of the `shown` scans."""
        placed, everyone = self.population.place(sample), np.arange(len(sample.visits))
        if not placed.usable.any():
            raise InputError(f"{sample.sources[0]} cannot be harmonised: {placed.refusals[0]}")
        shown = placed.usable if shown is None else shown & placed.usable
        models = {(kind, folded(measure)): one for (kind, measure), one in self.models.items()}
        data = {kind: replace(own, values=own.values.copy()) for kind, own in sample.data.items()}
        learned = [key for key in sample.series() if (key[0], folded(key[1])) in models]
        if not learned:
            known = [f"{measure} of {kind}" for kind, measure in self.models]
            raise InputError(f"the harmonisation is for other tables: {listed(known)}")
        rows, lost = [], []
        for kind, measure in learned:
            require_same_nodes(self.places[kind], sample.places[kind])
            model, columns = (
                models[kind, folded(measure)],
                self.places[kind].among(sample.places[kind]),
            )
            before = sample.values(kind, measure, everyone, columns)
            before[~placed.usable] = np.nan
            after = model.apply(before, placed.columns, placed.sites)
            target = data[kind].values[:, data[kind].measures.index(measure)]
            had, target[:] = np.isfinite(target[placed.usable]), np.nan
            target[:, columns[columns >= 0]] = after[:, columns >= 0]
            if (gone := (had & np.isnan(target[placed.usable])).any(0)).any():
                names = [*dict.fromkeys(sample.places[kind].names[gone].tolist())]
                lost.append(f"{measure} of {listed(names, 2)}")
            both = [model.standardise(own, placed.columns) for own in (before, after)]
            for site, label in enumerate(self.population.sites):
                if (own := shown & (placed.sites == site)).any():
                    rows.append(
                        [kind, measure, label, own.sum(), *_figures(both[0][own], both[1][own])]
                    )
        warnings = _doubts(sample, placed)
        warnings += [f"Left blank, since it was not learned: {listed(lost)}."] * bool(lost)
        if raw := [
            f"{measure} of {kind}"
            for kind, measure in sample.series()
            if (kind, measure) not in learned
        ]:
            warnings.append(f"Not harmonised, since it was not learned: {listed(raw)}.")
        return Harmonized(data, pd.DataFrame(rows, columns=[*SITE_COLUMNS]), warnings)

    def save(self, path: Path) -> None:
        """Write it as plain arrays."""
        arrays: dict[str, np.ndarray] = {}
        for name, record in (*self.places.items(), *enumerate(self.models.values())):
            arrays |= packed(str(name), record)
        about = {"Population": asdict(self.population), "Series": [*self.models]}
        write_archive(path, "harmonization", about, arrays)

    @classmethod
    def load(cls, path: Path) -> StoredHarmonization:
        """What `save` wrote."""
        with reading_archive(path, "harmonization") as (about, arrays):
            series = [(kind, measure) for kind, measure in about["Series"]]
            return cls(
                Population(**about["Population"]),
                {kind: unpacked(Places, kind, arrays) for kind, _ in series},
                {key: unpacked(Combat, str(n), arrays) for n, key in enumerate(series)},
            )


def learn(
    sample: Sample, site: str, formula: str | None, controls: np.ndarray | None, ignored: str = ""
) -> tuple[StoredHarmonization, list[str]]:
    """From the scans that `controls` marks, or from all, with warnings. `ignored` names those."""
    measured = np.array([sample.has_values(scan) for scan in range(len(sample.visits))])
    marked = measured if controls is None else controls & measured
    sites = sample.variable(site, True)
    sizes = {
        label: sample.count(marked & (sites.values == place))
        for place, label in enumerate(sites.levels)
        if (measured & (sites.values == place)).any()
    }
    _require_sites(site, sizes, not marked[measured].all())
    population, scans, warnings = learn_population(sample, marked, formula, site, ignored=ignored)
    placed = population.place(sample)
    for name, own in sample.groups(scans, [*population.levels, *population.ranges, site]).items():
        known = scans[np.isfinite(own.values[scans])]
        told_from_sites(name, own.take(known), placed.sites[known], site)
        warnings.append(
            f"The formula does not name {name}, so its effect is lost as far as the sites differ "
            "in it. Add it to the formula, or name the controls."
        )
    # A person's repeats on one scanner would outweigh the other people.
    subjects = np.unique([subject for subject, _ in sample.visits], return_inverse=True)[1]
    rows = np.column_stack([subjects, placed.sites, placed.columns])[scans]
    scans = scans[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
    if len(scans) <= len(population.sites) + len(population.centres) + 1:
        raise InputError(f"{len(scans)} scans are too few for these sites and this formula")
    models = {
        key: Combat.fit(sample.values(*key, scans), placed.columns[scans], placed.sites[scans])
        for key in sample.series()
    }
    if few := [f"{label} has {size}" for label, size in sizes.items() if size < _ENOUGH_AT_SITE]:
        warnings.append(
            f"With fewer than {_ENOUGH_AT_SITE} people, what is peculiar to them is taken for the "
            f"site's: {listed(few)}."
        )
    return StoredHarmonization(population, sample.places, models), warnings


def _require_sites(site: str, sizes: Mapping[str, int], of_controls: bool) -> None:
    if len(sizes) < 2:
        raise InputError(
            f"{site} is {listed([*sizes]) or 'missing'} in all scans, so there is nothing to "
            "harmonise; name the variable that tells the sites apart"
        )
    for label, size in sizes.items():
        if size < LEAST_AT_SITE:
            who, why = "people", ""
            if of_controls:
                who, why = "controls", ", or the site and the group cannot be told apart"
            raise InputError(f"{site} {label} has {size} {who}, but needs {LEAST_AT_SITE}{why}")


def _figures(before: np.ndarray, after: np.ndarray) -> list[float]:
    """The last six `SITE_COLUMNS`, from a site's (scans, P) standardised values."""
    found = []
    for values in map(pd.DataFrame, (before, after)):
        means = values.mean()
        found.append([means.mean(), (means**2).mean() ** 0.5, values.var().mean() ** 0.5])
    return np.transpose(found).ravel().tolist()


def _doubts(sample: Sample, placed: Placement) -> list[str]:
    texts = [
        (scan, f"Left blank, since {refusal}.")
        for scan, refusal in enumerate(placed.refusals)
        if refusal
    ]
    texts += [(scan, one.text) for scan, own in enumerate(placed.doubts) for one in own]
    return sample.gathered(texts)
