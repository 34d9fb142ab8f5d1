"""One run against a stored norm: `--norm` at the participant level."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fodbids.bundles.files.definitions import select_bundles
from fodbids.errors import InputError
from fodbids.exit_codes import ExitCode, exit_code_of, worst
from fodbids.group.analyses.contract import Scope
from fodbids.group.cohort import make_cohort
from fodbids.group.columns import describe_table
from fodbids.group.measurements import visit_of
from fodbids.group.quality import QUALITY, quality_rows
from fodbids.group.scanning import protocols
from fodbids.group.study.people import People, dataset_sheets
from fodbids.group.titles import BundleTitles
from fodbids.io.derivatives import read_json_or_empty
from fodbids.io.naming import RunNames, report_path, sidecar_of
from fodbids.io.stored import StoredRun
from fodbids.io.tsv import write_blocks
from fodbids.normative import pages, tables
from fodbids.normative.norm import StoredNorm
from fodbids.normative.runs import gather, run_notices, sample_of
from fodbids.normative.sample import Facts, Sample
from fodbids.normative.scoring import Assessment, Scorer
from fodbids.settings import Settings
from fodbids.statistics.variables import folded, listed

logger = logging.getLogger(__name__)


def check_norm(settings: Settings, sources: Sequence[str]) -> None:
    """Refuse before any work, unless some of these runs can be scored."""
    asked = settings.norms
    if asked.controls or asked.harmonize or asked.harmonization:
        logger.warning("--controls and harmonisation belong to the group level, and are not used")
    if not asked.norm:
        return
    scorer = load_scorer(settings, settings.models)
    norm = scorer.norm
    makes = {
        "regions": settings.atlases,
        **dict.fromkeys(("profiles", "bundles"), settings.finds_bundles),
    }
    if not any(makes[kind] for kind in norm.places):
        flag = "--atlases" if [*norm.places] == ["regions"] else "--bundles"
        raise InputError(f"{asked.norm}: is a norm of {' and '.join(norm.places)}; add {flag}")
    if settings.bundles and not (settings.atlases and "regions" in norm.places):
        traced = select_bundles(settings.bundles, settings.bundle_definitions).names
        sought = {n for kind, own in norm.places.items() for n in own.names[scorer.places[kind]]}
        if not {*map(folded, sought)} & {*map(folded, traced)}:
            raise InputError(
                f"{asked.norm}: looks in {listed(sorted(map(str, sought)))}; add one to --bundles"
            )
    people, population = _people(settings, sources), norm.population
    own = {"motion", *QUALITY, *protocols([])}  # which a run has only once it is processed
    needed = [*population.levels, *population.ranges, population.site]
    if any(name in own and not people.has(name) for name in needed if name != population.site):
        return
    if population.site in own and not people.has(population.site):
        population = replace(population, site=None)
    unknown: list[Facts] = [{}] * len(sources)
    sample = Sample(sources, [*map(visit_of, sources)], {}, people, unknown, unknown)
    try:
        refusals = population.place(sample).refusals
    except InputError as error:
        raise InputError(f"{asked.norm}: {error}") from None
    if all(refusals):
        raise InputError(f"{sources[0]} cannot be scored against {asked.norm}: {refusals[0]}")


def score_runs(settings: Settings, runs: Sequence[RunNames]) -> ExitCode:
    """Write each run's scores and page. One that cannot be scored costs only itself."""
    if not (settings.norms.norm and runs):
        return ExitCode.OK
    scorer, codes = load_scorer(settings, settings.models), []
    people = _people(settings, [names.source for names in runs])
    model = scorer.norm.model or settings.models[0]
    for names in runs:
        _remove_scores(names)
        run, page = StoredRun(names), names.norm_page
        if run.qc.get("Status") == "skipped":
            continue
        try:
            one = _assess(scorer, run, Scope(model), people)
        except InputError as error:
            logger.error("%s: not scored, but its derivatives are kept: %s", run.source, error)
            codes.append(exit_code_of(error))
            continue
        write_scores(names.norm_scores, one, scorer, Model=model, Fingerprint=_keys(run, model))
        for warning in one.warnings:
            logger.warning("%s: %s", run.source, warning)
        logger.info(
            "%s: focal p = %.2g, widespread p = %.2g", run.source, one.p_focal, one.p_widespread
        )
        if settings.report:
            links = {"Scan's report": report_path(settings.output_dir, run.subject).name}
            pages.write_person(page, run.source, one, scorer, BundleTitles([run], model), links)
            logger.info("%s: wrote %s", run.source, page)
    return worst(codes)


def remove_outdated(runs: Sequence[RunNames]) -> None:
    """Remove the scores of runs that have been measured anew since."""
    for names in runs:
        about = read_json_or_empty(sidecar_of(names.norm_scores))
        now = _keys(StoredRun(names), about.get("Model", ""))
        if any(now.get(part, key) != key for part, key in about.get("Fingerprint", {}).items()):
            _remove_scores(names)
            logger.warning("%s: its scores were out of date, and are removed", names.source)


def load_scorer(settings: Settings, models: Sequence[str]) -> Scorer:
    """The norm of `--norm`, if it suits one of some models."""
    asked = settings.norms
    assert asked.norm
    norm = StoredNorm.load(asked.norm)
    if norm.model and norm.model not in models:
        raise InputError(
            f"{asked.norm}: is a norm of the model {norm.model}; add --models {norm.model}"
        )
    return Scorer.of(norm, asked.bundles, asked.directions, settings.statistics.measures)


def with_run(one: Assessment, run: StoredRun, model: str) -> Assessment:
    """With what the run's own record adds to its warnings."""
    return replace(one, notices=[*one.notices, *run_notices(run, model)])


def write_scores(path: Path, one: Assessment, scorer: Scorer, **facts: object) -> None:
    """Every z, with the p-values and the stretches in the sidecar."""
    write_blocks(path, [*tables.SCORES], map(tables.score_block, one.series))
    describe_table(
        path,
        tables.SCORES,
        FocalP=one.p_focal,
        WidespreadP=None if np.isnan(one.p_widespread) else one.p_widespread,
        Norm=pages.norm_facts(scorer),
        Stretches=[
            {k: v for k, v in tables.stretch_row(own).items() if v == v} for own in one.stretches
        ],
        Warnings=one.warnings,
        **facts,
    )


def _keys(run: StoredRun, model: str) -> dict[str, str]:
    """The digests of what made a run's measures."""
    keys = run.qc.get("Models", {}).get(model, {}).get("Fingerprint", {})
    return {part: key for part, key in keys.items() if part not in ("Uses", "Templates", "Anatomy")}


def _remove_scores(names: RunNames) -> None:
    for path in (names.norm_page, names.norm_scores, sidecar_of(names.norm_scores)):
        path.unlink(missing_ok=True)


def _people(settings: Settings, sources: Sequence[str]) -> People:
    subjects = sorted({visit_of(source)[0] for source in sources})
    return People(dataset_sheets(settings.bids_dir, settings.statistics.table, subjects), subjects)


def _assess(scorer: Scorer, run: StoredRun, scope: Scope, people: People) -> Assessment:
    cohort = make_cohort([run], quality_rows([run]), people, scope, {})
    if cohort.omissions:
        raise InputError(f"it is left out for {cohort.omissions[0].cause}")
    (one,) = scorer.assess(sample_of(cohort, gather(cohort)), np.zeros(1, int))
    if one.refusal:
        raise InputError(one.refusal)
    return with_run(one, run, scope.model)
