"""A norm: what controls show of every measure, without the controls."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from fodbids.errors import InputError
from fodbids.normative.archive import packed, reading_archive, unpacked, write_archive
from fodbids.normative.places import Places, chosen_places, require_same_nodes
from fodbids.normative.population import Population, learn_population
from fodbids.normative.sample import Sample
from fodbids.norms.deviation import LEAST_FREEDOM, Layout, Reference, Scores
from fodbids.norms.ranking import ALPHA, NEEDED
from fodbids.norms.regression import Regression
from fodbids.norms.settings import read_directions
from fodbids.statistics.variables import folded, listed

LEAST_CONTROLS = 5  # in all, and at a site
_MOST_NODES = 2000  # of a tract; smoothing takes their square


@dataclass(frozen=True, eq=False)
class StoredNorm:
    """The references of some measures, at the places of each kind.

    Attributes
    ----------
    parts : each place's part: its tract, or its atlas and whether it is among the `bundles`. The
        controls' scores are kept by part, so that a score can rest on some parts and yet no
        control's values can be read off.
    references : by kind and measure. All list the controls in one, meaningless order.
    sites : each control's. Those of a scanner that the norm was moved from are negative.
    bundles, directions : where and which way to look, unless others are asked for.
    model : the fODF model whose results these are, if that is known.
    """

    population: Population
    places: Mapping[str, Places]
    parts: Mapping[str, np.ndarray]
    references: Mapping[tuple[str, str], Reference]
    sites: np.ndarray
    bundles: tuple[str, ...] = ()
    directions: tuple[str, ...] = ()
    model: str = ""

    @property
    def controls(self) -> int:
        """How many there are to rank a person among."""
        return len(self.sites)

    @property
    def measures(self) -> list[str]:
        """Those of any kind."""
        return [*dict.fromkeys(measure for _, measure in self.references)]

    def signs(self, directions: Sequence[str] = ()) -> dict[str, int]:
        """The direction to look in for each measure."""
        asked = {
            folded(m): sign for m, sign in read_directions(directions or self.directions).items()
        }
        if unknown := sorted(asked.keys() - {"", *map(folded, self.measures)}):
            raise InputError(
                f"the norm has no measure {unknown[0]}, only {listed(self.measures, 30)}"
            )
        return {measure: asked.get(folded(measure), asked.get("", 0)) for measure in self.measures}

    def columns_in(self, sample: Sample) -> dict[str, np.ndarray]:
        """For each kind that a sample has too, where the norm's places are among the sample's."""
        shared = [kind for kind in self.places if kind in sample.places]
        for kind in shared:
            require_same_nodes(self.places[kind], sample.places[kind])
        return {kind: self.places[kind].among(sample.places[kind]) for kind in shared}

    def save(self, path: Path) -> None:
        """Write it as plain arrays."""
        about = {
            "Population": asdict(self.population),
            "Series": [*self.references],
            "Bundles": self.bundles,
            "Directions": self.directions,
            "Model": self.model,
        }
        arrays = {f"{kind}/parts": own for kind, own in self.parts.items()}
        arrays["sites"] = self.sites
        for kind, places in self.places.items():
            arrays |= packed(kind, places)
        for number, one in enumerate(self.references.values()):
            arrays |= packed(str(number), one, one.regression, one.scores)
        write_archive(path, "norm", about, arrays)

    @classmethod
    def load(cls, path: Path) -> StoredNorm:
        """What `save` wrote."""
        with reading_archive(path, "norm") as (about, arrays):
            kinds = dict.fromkeys(kind for kind, _ in about["Series"])
            places = {kind: unpacked(Places, kind, arrays) for kind in kinds}
            parts = {kind: arrays[f"{kind}/parts"] for kind in kinds}
            references = {
                (kind, measure): unpacked(
                    Reference,
                    str(number),
                    arrays,
                    layout=_layout(places[kind], parts[kind]),
                    regression=unpacked(Regression, str(number), arrays),
                    scores=unpacked(Scores, str(number), arrays),
                )
                for number, (kind, measure) in enumerate(about["Series"])
            }
            asked = (tuple(about["Bundles"]), tuple(about["Directions"]), about["Model"])
            return cls(
                Population(**about["Population"]),
                places,
                parts,
                references,
                arrays["sites"],
                *asked,
            )


def fit(
    sample: Sample,
    controls: np.ndarray,
    formula: str | None,
    site: str | None = None,
    *,
    ignored: str = "",
    bundles: Sequence[str] = (),
    directions: Sequence[str] = (),
    model: str = "",
) -> tuple[StoredNorm, list[str]]:
    """The norm of the scans that `controls` marks, and warnings. `ignored` names the controls."""
    controls, warnings = _first_scans(sample, controls)
    population, scans, more = learn_population(
        sample, controls, formula, site, ignored=ignored, least=LEAST_CONTROLS
    )
    if len(scans) < (least := len(population.centres) + len(population.sites) + LEAST_FREEDOM):
        raise InputError(
            f"{len(scans)} controls are too few for this formula, which needs {least}; and it "
            f"takes {NEEDED} for anyone to be flagged"
        )
    placed, chosen = population.place(sample), chosen_places(sample.places, bundles)
    parts = {kind: _parts(places, chosen[kind]) for kind, places in sample.places.items()}
    references, absent = {}, []
    for kind, measure in sample.series():
        values = sample.values(kind, measure, scans)
        layout = _layout(sample.places[kind], parts[kind])
        one = Reference.fit(layout, values, placed.columns[scans], placed.sites[scans])
        if np.isfinite(one.scores.extremes).any():
            references[kind, measure] = one
        elif np.isfinite(values).any():
            absent.append(f"{measure} of the {kind}")
    if not references:
        raise InputError("the controls share no measure in which they differ")
    kinds = dict.fromkeys(kind for kind, _ in references)
    norm = StoredNorm(
        population,
        {kind: sample.places[kind] for kind in kinds},
        {kind: parts[kind] for kind in kinds},
        *_unordered(references, placed.sites[scans]),
        (*bundles,),
        (*directions,),
        model,
    )
    norm.signs()
    if absent:
        warnings.append(f"No norm, since most controls lack it or all are alike: {listed(absent)}.")
    for name in sample.groups(scans, [*population.levels, site or ""]):
        warnings.append(f"The controls differ in {name}. If some are patients, name the controls.")
    return norm, [*warnings, *more, *_shortfalls(norm, np.bincount(placed.sites[scans]))]


def join(norm: StoredNorm, sample: Sample, controls: np.ndarray) -> tuple[StoredNorm, list[str]]:
    """The norm with the sites of these controls, and warnings.

    A norm without sites is moved to theirs. The slopes stay as they were.
    """
    controls, warnings = _first_scans(sample, controls)
    known, columns = norm.population, norm.columns_in(sample)
    site = known.read_sites(sample)
    placed = replace(known, site=None).place(sample)
    if (refused := controls & ~(placed.usable & np.isfinite(site.values))).any():
        reason = placed.refusals[refused.argmax()] or f"{known.site} is not given"
        warnings.append(f"Not learned from: {sample.named(refused)}. In the first, {reason}.")
    references, sizes, sites = dict(norm.references), {}, norm.sites
    for level in np.unique(site.values[controls & ~refused]).astype(int):
        scans, label = (
            np.flatnonzero(controls & ~refused & (site.values == level)),
            site.levels[level],
        )
        if len(scans) < LEAST_CONTROLS:
            raise InputError(
                f"{label or 'the new scanner'} has {len(scans)} control(s); to join a norm it "
                f"needs {LEAST_CONTROLS}, and should have {NEEDED}"
            )
        place = min(level, len(known.sites))
        known, sizes[label] = known.with_site(place, label, sample, scans), len(scans)
        # A site that is learned anew may have the same controls, who must not count twice.
        sites = sites if known.site else sites - 1
        kept = np.r_[sites != place, np.ones(len(scans), bool)]
        sites = np.r_[sites, np.full(len(scans), place)][kept]
        for (kind, measure), one in references.items():
            values = np.full((len(scans), len(one.known)), np.nan)
            if kind in columns:
                values = sample.values(kind, measure, scans, columns[kind])
            joined = one.with_site(place, values, placed.columns[scans])
            references[kind, measure] = replace(joined, scores=joined.scores.take(kept))
        if not any(np.isfinite(one.units[place]).any() for one in references.values()):
            raise InputError("the new controls have none of the norm's bundles and measures")
    if not sizes:
        raise InputError(" ".join(["no control can join the norm.", *warnings]))
    references, sites = _unordered(references, sites)
    warnings += [*known.mixtures(), *_few(sizes)]
    return replace(norm, population=known, references=references, sites=sites), warnings


def _first_scans(sample: Sample, marked: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """One scan for each person: others are not independent, and a mean is less noisy than one."""
    scans = [scan for scan in np.flatnonzero(marked).tolist() if sample.has_values(scan)]
    firsts = {sample.visits[scan][0]: scan for scan in reversed(scans)}
    kept = np.isin(np.arange(len(marked)), [*firsts.values()])
    text = "Each control counts once, with their first scan. Not used: {}."
    return kept, [text.format(sample.named(marked & ~kept))] if (marked & ~kept).any() else []


def _parts(places: Places, chosen: np.ndarray) -> np.ndarray:
    labels = places.names if places.are_profiles else chosen.astype(str)
    parts = np.unique(np.column_stack([places.atlases, labels]), axis=0, return_inverse=True)[1]
    if places.are_profiles and np.bincount(parts).max() > _MOST_NODES:
        raise InputError(f"a norm takes at most {_MOST_NODES} nodes for each tract")
    return parts


def _layout(places: Places, parts: np.ndarray) -> Layout:
    return Layout([np.flatnonzero(parts == n) for n in range(parts.max() + 1)], places.are_profiles)


def _unordered(
    references: dict[tuple[str, str], Reference], sites: np.ndarray
) -> tuple[dict[tuple[str, str], Reference], np.ndarray]:
    """With the controls in the order of their scores, since the table's order may name them."""
    order = np.argsort(sum(np.nansum(one.scores.extremes, (1, 2)) for one in references.values()))
    taken = {key: replace(one, scores=one.scores.take(order)) for key, one in references.items()}
    return taken, sites[order]


def _shortfalls(norm: StoredNorm, sizes: np.ndarray) -> Iterator[str]:
    if norm.controls < NEEDED:
        yield (
            f"With {norm.controls} controls nobody can be flagged: a p of {ALPHA} needs {NEEDED}."
        )
    if len(sizes) > 1:
        yield from _few(dict(zip(norm.population.sites, sizes, strict=True)))
    for kind, places in norm.places.items():
        known = [one.known for (own, _), one in norm.references.items() if own == kind]
        if lost := sorted({*places.names} - {*places.names[np.any(known, 0)]}):
            yield f"Too few controls have these {kind} for a norm: {listed([*map(str, lost)])}."


def _few(sizes: Mapping[str, int]) -> list[str]:
    few = [f"{label or 'the new one'} has {n}" for label, n in sizes.items() if n < NEEDED]
    text = f"A scanner needs {NEEDED} controls of its own for exact p-values: {listed(few)}."
    return [text] * bool(few)
