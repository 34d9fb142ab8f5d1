"""What `--controls`, `--norm` and `--harmonize` check before any work, and what they write."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.errors import InputError, NothingSelected
from fodbids.failures import Failure
from fodbids.group.analyses.registry import ANALYSES
from fodbids.group.cohort import Cohort
from fodbids.group.columns import describe_table
from fodbids.group.measurements import Measurements
from fodbids.group.study.afq import write_nodes
from fodbids.group.study.folder import publishing
from fodbids.group.titles import BundleTitles
from fodbids.io.naming import group_folder, report_path
from fodbids.io.tsv import write_blocks, write_tsv
from fodbids.measures import describe
from fodbids.normative import harmonization, norm, pages, tables
from fodbids.normative.harmonization import StoredHarmonization
from fodbids.normative.norm import StoredNorm
from fodbids.normative.person import load_scorer, with_run, write_scores
from fodbids.normative.population import SCANNER, learn_population
from fodbids.normative.runs import KINDS, sample_of
from fodbids.normative.sample import Sample
from fodbids.normative.scoring import Scorer
from fodbids.notices import Notice
from fodbids.settings import Settings
from fodbids.statistics.variables import listed
from fodbids.verdict import verdict_of

logger = logging.getLogger(__name__)

_NO_TESTS = "Take no group p-values from these values; test the raw ones, with --site."


@dataclass
class Written:
    """What the group's page must say and link to, and what went wrong."""

    notices: list[Notice] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    links: dict[str, str] = field(default_factory=dict)


def check_norms(settings: Settings, cohort: Cohort) -> None:
    """Refuse what can be refused without the measurements."""
    asked, formula = settings.norms, settings.statistics.formula
    if not asked.wanted:
        return
    kinds = [ANALYSES[name].load() for name in KINDS]
    if all(kind.lacks(run, cohort.scope) for kind in kinds for run in cohort.runs):
        raise NothingSelected(
            f"{settings.output_dir}: holds no bundles or regions of {cohort.scope.model}; run the "
            "participant level with --bundles or --atlases first"
        )
    sample = sample_of(cohort, {})
    controls = sample.controls(asked.controls) if asked.controls else None
    if asked.norm:
        load_scorer(settings, [cohort.scope.model]).norm.population.place(sample)
        if controls is not None and asked.norm.resolve() == _norm_path(settings).resolve():
            raise InputError(f"{asked.norm}: would be replaced by the joined norm; give a copy")
        if formula and not (settings.statistics.test or asked.harmonize):
            raise InputError("--norm has its own formula; leave out --formula, or add a --test")
    elif controls is not None and not asked.harmonize:  # which takes fewer controls than a norm
        learn_population(
            sample,
            controls,
            formula,
            _site(settings),
            ignored=_ignored(settings),
            least=norm.LEAST_CONTROLS,
        )
    if asked.harmonization:
        StoredHarmonization.load(asked.harmonization).population.place(sample)


def write_norms(settings: Settings, cohort: Cohort, gathered: Mapping[str, Path]) -> Written:
    """Do what is asked with the `gathered` measurements. An error costs only its own part."""
    asked, written = settings.norms, Written()
    data = {
        name: Measurements.load(gathered[name])
        for name in KINDS
        if asked.wanted and name in gathered
    }
    steps = {"Norm": _write_scores} if asked.scores else {}
    steps |= {"Harmonisation": _write_harmonized} if asked.harmonize or asked.harmonization else {}
    for title, step in steps.items():
        try:
            if not (sample := sample_of(cohort, data)).data:
                raise InputError("no profiles, bundles or regions have the measures")
            controls = sample.controls(asked.controls) if asked.controls else None
            page, warnings = step(settings, cohort, sample, controls)
        except InputError as error:
            written.notices.append(Notice(title, f"Not made: {error}", grave=True))
            written.failures.append(Failure.of(error))
        else:
            written.notices += [Notice(title, text) for text in warnings]
            written.links |= {title: str(page.relative_to(settings.output_dir))}
    return written


def _norm_path(settings: Settings) -> Path:
    return group_folder(settings.output_dir) / "norm.npz"


def _site(settings: Settings) -> str | None:
    return settings.statistics.site or (SCANNER if settings.norms.harmonize else None)


def _ignored(settings: Settings) -> str:
    return (settings.norms.controls or "").partition("=")[0]


def _norm_of(
    settings: Settings, cohort: Cohort, sample: Sample, controls: np.ndarray | None
) -> tuple[StoredNorm, list[str]]:
    """The stored norm, that norm joined by the controls, or a new one of theirs."""
    asked = settings.norms
    stored = StoredNorm.load(asked.norm) if asked.norm else None
    if controls is None:
        assert stored
        return stored, []
    if stored:
        made, warnings = norm.join(stored, sample, controls)
    else:
        made, warnings = norm.fit(
            sample,
            controls,
            settings.statistics.formula,
            _site(settings),
            ignored=_ignored(settings),
            bundles=asked.bundles,
            directions=asked.directions,
            model=cohort.scope.model,
        )
    runs = (cohort.runs[scan] for scan in np.flatnonzero(controls))
    if poor := [run.source for run in runs if verdict_of(run.qc, run.source)["Grade"] == "poor"]:
        warnings.append(
            f"Poor scans among the controls hide changes: {listed(poor)}. Use --exclude."
        )
    made.save(_norm_path(settings))
    logger.info("Wrote %s", _norm_path(settings))
    return made, warnings


def _write_scores(
    settings: Settings, cohort: Cohort, sample: Sample, controls: np.ndarray | None
) -> tuple[Path, list[str]]:
    asked, model = settings.norms, cohort.scope.model
    made, warnings = _norm_of(settings, cohort, sample, controls)
    scorer = Scorer.of(
        made, asked.bundles, asked.directions, cohort.scope.measures if asked.norm else ()
    )
    # A control's other scans are in the norm in all but name, so they would look too sound.
    inside = {
        sample.visits[n][0]
        for n in np.flatnonzero(False if controls is None else controls).tolist()
    }
    scans = np.flatnonzero([subject not in inside for subject, _ in sample.visits])
    target, titles = group_folder(settings.output_dir) / "norm", BundleTitles(cohort.runs, model)
    people, stretches = [], []
    with publishing(target) as folder:
        for one in scorer.assess(sample, scans):
            run, (subject, session) = cohort.runs[one.scan], sample.visits[one.scan]
            one, labels = (
                with_run(one, run, model),
                {"participant_id": subject, "session_id": session},
            )
            labels["source"] = run.source
            people.append(labels | tables.person_row(one))
            stretches += [labels | tables.stretch_row(own) for own in one.stretches]
            if one.refusal:
                warnings.append(f"{run.source} is not scored: {one.refusal}.")
                continue
            write_scores(folder / run.names.norm_scores.name, one, scorer)
            if settings.report:
                report = os.path.relpath(report_path(settings.output_dir, run.subject), target)
                links = {"Scan's report": report, "All people": "index.html"}
                pages.write_person(
                    folder / f"{run.source}.html", run.source, one, scorer, titles, links
                )
                people[-1]["sentence"] = one.stretches and pages.sentence(one.stretches[0], titles)
        labels = {"participant_id": "The subject", "session_id": "The session", "source": "The run"}
        _write_table(folder / "people.tsv", labels | tables.PEOPLE, people)
        _write_table(folder / "stretches.tsv", labels | tables.STRETCHES, stretches)
        if settings.report:
            notices = [Notice("Norm", text) for text in warnings]
            pages.write_people(folder / "index.html", people, scorer, notices)
    logger.info("Wrote the scores of %d scan(s) in %s", len(people), target)
    return target / "index.html", warnings


def _write_harmonized(
    settings: Settings, cohort: Cohort, sample: Sample, controls: np.ndarray | None
) -> tuple[Path, list[str]]:
    folder, path = group_folder(settings.output_dir), settings.norms.harmonization
    warnings: list[str] = []
    if path:
        stored = StoredHarmonization.load(path)
    else:
        site, formula = _site(settings) or SCANNER, settings.statistics.formula
        stored, warnings = harmonization.learn(sample, site, formula, controls, _ignored(settings))
    done = stored.apply(sample, controls)
    warnings += done.warnings
    if not path:
        stored.save(folder / "harmonization.npz")
    for stale in {*KINDS} - done.data.keys():
        for ending in ("tsv", "json"):
            (folder / f"{stale}_harmonized.{ending}").unlink(missing_ok=True)
    for kind, data in done.data.items():
        if kind == "regions":  # whose raw table has another density as `fd`
            data = replace(data, measures=["fdnorm" if m == "fd" else m for m in data.measures])
        _write_values(folder / f"{kind}_harmonized.tsv", data, sample)
    (folder / "nodes_harmonized.csv").unlink(missing_ok=True)
    if "profiles" in done.data:
        write_nodes(folder / "nodes_harmonized.csv", done.data["profiles"])
    _write_table(
        folder / "harmonization.tsv", harmonization.SITE_COLUMNS, done.sites.to_dict("records")
    )
    page, population = folder / "harmonization.html", stored.population
    if settings.report:
        notices = [Notice("Harmonisation", text) for text in warnings]
        pages.write_sites(page, done.sites, population.site or "", population.formula, notices)
    logger.info("Wrote the harmonised tables in %s", folder)
    return page, warnings


def _write_table(path: Path, columns: Mapping[str, str], rows: Sequence[Mapping[Any, Any]]) -> None:
    write_tsv(path, [*columns], rows)
    describe_table(path, columns)


def _write_values(path: Path, data: Measurements, sample: Sample) -> None:
    """A long table with the labels of the raw one."""
    places = [*data.places.itertuples(index=False, name=None)]
    blocks = (
        ([*visit, source], places, values.T)
        for visit, source, values in zip(sample.visits, sample.sources, data.values, strict=True)
        if np.isfinite(values).any()
    )
    write_blocks(
        path, ["participant_id", "session_id", "source", *data.places, *data.measures], blocks
    )
    described = {name: describe(name).description for name in data.measures}
    describe_table(path, described, Description=f"Harmonised with ComBat. {_NO_TESTS}")
