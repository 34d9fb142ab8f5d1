"""The group level: compare what the participant level has written."""

import filecmp
import logging
import shutil
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.errors import InputError
from fodbids.exit_codes import CommandError, ExitCode, exiting_with, worst
from fodbids.group.agreement import Comparison
from fodbids.group.analyses.contract import Scope
from fodbids.group.cohort import Cohort, make_cohort, read_people, unusable
from fodbids.group.columns import Row, write_table
from fodbids.group.exclusion import read_exclusions
from fodbids.group.measurements import visit_of
from fodbids.group.notices import exclusions, merged, unlike_rescans, unlike_runs
from fodbids.group.omissions import Omission, combined, omission_notices
from fodbids.group.processing import unlike_processing
from fodbids.group.quality import quality_rows
from fodbids.group.runs import own_models
from fodbids.group.scanning import mixed_protocols
from fodbids.group.study.afq import write_subjects
from fodbids.group.study.answer import Answer, answer_study
from fodbids.group.study.folder import publishing
from fodbids.group.study.plan import FIXELS, Study, plan_study
from fodbids.inputs.datasets.pipelines import label
from fodbids.io.derivatives import copy_file
from fodbids.io.locks import holding
from fodbids.io.naming import entities, group_folder, recorded_runs
from fodbids.io.stored import StoredRun
from fodbids.io.templates import space_label
from fodbids.normative.study import check_norms, write_norms
from fodbids.notices import Notice
from fodbids.scheduling.execution import Outcome, Plugin, execute, read_plugin
from fodbids.scheduling.fingerprints import code_digest
from fodbids.settings import DEFAULT_MODEL, Settings
from fodbids.workflows.cohort import GroupJob, group_jobs, init_group_wf

logger = logging.getLogger(__name__)

_USUAL_REFERENCES = ("msmt", "csd")
_NOT_ALWAYS_MADE = (
    "space-*_stat-mean_*_dwimap.*",
    "stat-mean_*_relmat.*",
    "seg-*_dseg.tsv",
    "nodes.csv",
    *(f"{table}.{ending}" for table in ("subjects", "sessions") for ending in ("csv", "json")),
    *(
        f"{table}.{ending}"
        for table in (
            "regions",
            "connectome_consistency",
            "profiles",
            "bundles",
            "bundle_consistency",
        )
        for ending in ("tsv", "json")
    ),
)


@dataclass(frozen=True)
class _Published:
    """The tables' rows, the means' files, and each analysis's values and omissions."""

    tables: dict[str, list[Row]]
    means: list[Path]
    gathered: dict[str, Path]
    omissions: dict[str, list[Omission]]


def run_group(settings: Settings) -> int:
    """Write the tables, mean maps and report of a group, and return the exit code."""
    every, excluded, notices = _select_runs(settings)
    runs = [run for run in every if run.source not in excluded]
    models = _select_models(settings, runs)
    reference = _select_reference(settings, runs, models)
    spaces = _select_spaces(settings, runs, models)
    with exiting_with(ExitCode.USAGE):
        plugin = read_plugin(settings.plugin_file) if settings.plugin_file else Plugin()
    logger.info("%d run(s) of %s; the reference is %s", len(runs), ", ".join(models), reference)
    quality = quality_rows(every)
    people, unread = read_people(settings, every)
    cohort = make_cohort(every, quality, people, _scope(settings, runs, models, spaces), excluded)
    notices += [*omission_notices(excluded.values()), *unread, *_pooling_notices(runs, models)]
    _log(notices)
    study = plan_study(settings, cohort)
    check_norms(settings, cohort)
    _log(notice for notice in study.notices if notice not in notices)
    if settings.dry_run:
        return ExitCode.OK
    jobs = group_jobs(runs, models, reference, spaces, settings.peaks, study)
    folder, scratch = group_folder(settings.output_dir), settings.scratch / "group"
    with holding(folder / "tables"), holding(scratch):
        outcome = _execute(settings, jobs, plugin, scratch)
        published = _publish(folder, jobs, outcome, _with_inclusion(quality, every, excluded))
        later = [*exclusions(runs, [*models, reference], spaces), *unlike_runs(runs, spaces)]
        later += [*_job_notices(jobs, outcome), *_export_people(folder, cohort, published.gathered)]
        _log(later)
        notices += [*later, *study.notices]
        answer, findings = _compare(settings, study, published, notices)
        normed = write_norms(settings, cohort, published.gathered)
        last = [
            *answer.notices,
            *normed.notices,
            *omission_notices(combined(published.omissions | answer.omissions)),
        ]
        _log(last)
        if settings.report:
            notices += last
            _report(settings, cohort, every, reference, published, notices, findings, normed.links)
        # The next formula needs what was gathered.
        if not (settings.work_dir or settings.debug or study.kinds or study.fixels):
            shutil.rmtree(scratch, ignore_errors=True)
    failures = (*outcome.failures.values(), *answer.failures, *normed.failures)
    return worst(failure.code for failure in failures)


def _log(notices: Iterable[Notice]) -> None:
    for notice in merged(notices):
        logger.warning("%s: %s", notice.about, notice.text)


def _pooling_notices(runs: Sequence[StoredRun], models: Sequence[str]) -> Iterator[Notice]:
    sound = [run for run in runs if not run.wrong_gradients]
    yield from mixed_protocols(sound)
    for model in models:
        yield from unlike_processing([run for run in sound if model in run.models], model)


def _execute(
    settings: Settings, jobs: Mapping[str, GroupJob], plugin: Plugin, scratch: Path
) -> Outcome:
    if settings.clean_workdir:
        shutil.rmtree(scratch, ignore_errors=True)
    if not jobs:
        return Outcome()
    threads = settings.nprocs if plugin.is_local else 1
    workflow = init_group_wf(jobs, scratch, threads, code_digest())
    logs = group_folder(settings.output_dir) / "log"
    return execute(workflow, plugin, logs, stop_early=settings.stop_on_first_crash)


def _facts(outcome: Outcome, key: str) -> dict[str, Any]:
    """What the steps say of each analysis."""
    each = (product.facts.get(key, {}) for product in outcome.products.values())
    return {name: value for facts in each for name, value in facts.items()}


def _job_notices(jobs: Mapping[str, GroupJob], outcome: Outcome) -> Iterator[Notice]:
    yield from unlike_rescans(
        (j.runs[0], j.runs[1]) for j in jobs.values() if j.table == "consistency"
    )
    for product in outcome.products.values():
        yield from product.facts.get("Notices", ())
    for name, failure in outcome.failures.items():
        if name not in outcome.products:
            text = f"Failed while {jobs[name].title}: {failure.reason}"
            yield Notice(jobs[name].source, text, grave=True)


def _with_inclusion(
    quality: Sequence[Row], runs: Sequence[StoredRun], excluded: Mapping[str, Omission]
) -> list[Row]:
    causes = (excluded[r.source].cause if r.source in excluded else unusable(r) for r in runs)
    return [
        row | {"included": not cause, "exclusion": cause}
        for row, cause in zip(quality, causes, strict=True)
    ]


def _export_people(folder: Path, cohort: Cohort, gathered: Mapping[str, Path]) -> list[Notice]:
    """Write the table that goes with `nodes.csv`."""
    if "profiles" in gathered:
        with np.load(gathered["profiles"]) as stored:
            visits = [*map(visit_of, stored["sources"].tolist())]
        try:
            write_subjects(folder / "subjects.csv", cohort.people, visits)
        except InputError as error:
            return [Notice("Participants", f"subjects.csv was not written: {error}")]
    return []


def _compare(
    settings: Settings,
    study: Study,
    published: _Published,
    notices: Sequence[Notice],
) -> tuple[Answer, dict[str, Any] | None]:
    """Answer the study and publish its folder. Returns what its page shows, too."""
    gathered, omissions = published.gathered, published.omissions
    if not study.question:
        return answer_study(study, gathered, omissions, settings, study.folder), None
    if (
        absent := [name for name in study.omissions if name not in gathered]
    ) and study.folder.exists():
        text = f"Not repeated, as {', '.join(absent)} could not be gathered. The earlier one stays."
        return Answer(study, {}, notices=[Notice("Comparison", text, grave=True)]), None
    findings = None
    with publishing(study.folder, spared=() if study.fixels else (FIXELS,)) as folder:
        answer = answer_study(study, gathered, omissions, settings, folder)
        if settings.report and answer.results:
            from fodbids.reports.findings import write_findings

            findings = write_findings(folder, answer, notices)
    if answer.results or study.fixels:
        logger.info("Wrote the results in %s", study.folder)
    return answer, findings


def _scope(
    settings: Settings, runs: Sequence[StoredRun], models: Sequence[str], spaces: Sequence[str]
) -> Scope:
    """The one model whose measures are drawn and tested, and the template that most runs have."""
    model = DEFAULT_MODEL if DEFAULT_MODEL in models and not settings.models else models[0]
    sound = [run for run in runs if model in run.models and not run.wrong_gradients]
    space = max(spaces, key=lambda own: sum(own in run.spaces(model) for run in sound), default="")
    return Scope(model, space, settings.statistics.measures)


def _select_runs(settings: Settings) -> tuple[list[StoredRun], dict[str, Omission], list[Notice]]:
    """The runs that are asked for, those of them that are excluded, and doubts about that."""
    recorded = recorded_runs(settings.output_dir)
    known = {entities(names.source)["sub"] for names in recorded}
    subjects = {name if name in known else label(name) for name in settings.participants}
    runs = [
        StoredRun(names)
        for names in recorded
        if all(
            not wanted or entities(names.source).get(key) in wanted
            for key, wanted in (("sub", subjects), ("ses", settings.sessions))
        )
    ]
    missing = sorted(subjects - {run.subject for run in runs})
    if missing or not any(run.models for run in runs):
        whose = f" for sub-{', sub-'.join(missing)}" if missing else ""
        raise _nothing(settings, f"no finished runs{whose}; run the participant level first")
    excluded, notices = read_exclusions(runs, [one.source for one in recorded], settings.exclude)
    if not any(run.models for run in runs if run.source not in excluded):
        raise _nothing(settings, "no finished runs but those that --exclude leaves out")
    return runs, excluded, notices


def _select_models(settings: Settings, runs: Sequence[StoredRun]) -> list[str]:
    found = list(dict.fromkeys(model for run in runs for model in run.models))
    for model in (*settings.models, settings.reference_model):
        if model and model not in found:
            raise _nothing(settings, f"no results of model {model}, only of {', '.join(found)}")
    return list(settings.models or found)


def _select_reference(settings: Settings, runs: Sequence[StoredRun], models: Sequence[str]) -> str:
    """The model asked for, or else of those that most runs have, a deconvolution."""
    counts = Counter(model for run in runs for model in run.models)
    candidates = [model for model in (*_USUAL_REFERENCES, *models) if model in models]
    return settings.reference_model or max(candidates, key=lambda model: counts[model])


def _select_spaces(
    settings: Settings, runs: Sequence[StoredRun], models: Sequence[str]
) -> list[str]:
    found = {space for run in runs for m in own_models(run, models) for space in run.spaces(m)}
    with exiting_with(ExitCode.USAGE):
        asked = {space_label(spec): spec for spec in settings.output_spaces}
    if missing := [spec for space, spec in asked.items() if space not in found]:
        raise _nothing(
            settings,
            f"no results in {missing[0]}; run the participant level with --output-spaces first",
        )
    return sorted(asked or found)


def _nothing(settings: Settings, what: str) -> CommandError:
    return CommandError(f"{settings.output_dir}: holds {what}", ExitCode.NOTHING_SELECTED)


def _publish(
    folder: Path, jobs: dict[str, GroupJob], outcome: Outcome, quality: list[Row]
) -> _Published:
    """Write the tables and means, with nothing left from an earlier group."""
    done = [(job, outcome.products[name]) for name, job in jobs.items() if name in outcome.products]
    tables: dict[str, list[Row]] = {"agreement": [], "consistency": [], "qc": quality}
    for job, product in done:
        if "Rows" in product.facts:
            tables.setdefault(job.table, []).extend(job.labels | r for r in product.facts["Rows"])
    agreement, consistency = (Comparison(n, tables[n]) for n in ("agreement", "consistency"))
    tables["tests"] = agreement.tests() + consistency.tests()
    written = [path for name, rows in tables.items() for path in write_table(folder, name, rows)]
    made = {path: folder / path.name for _, product in done for path in product.files}
    for path, target in made.items():
        if not (target.exists() and filecmp.cmp(path, target, shallow=False)):
            copy_file(path, folder)
    for pattern in _NOT_ALWAYS_MADE:
        for path in set(folder.glob(pattern)) - {*written, *made.values()}:
            path.unlink()
    logger.info("Wrote the tables in %s", folder)
    means = [target for path, target in made.items() if not path.is_symlink()]
    return _Published(tables, means, _facts(outcome, "Gathered"), _facts(outcome, "Omissions"))


def _report(
    settings: Settings,
    cohort: Cohort,
    runs: Sequence[StoredRun],
    reference: str,
    published: _Published,
    notices: Sequence[Notice],
    findings: Mapping[str, Any] | None,
    further: Mapping[str, str],
) -> None:
    from fodbids.reports.group import write_group_report
    from fodbids.reports.participant import link_to_group
    from fodbids.reports.profiles import bundle_summary

    tables = published.tables
    page = write_group_report(
        settings.output_dir,
        reference=reference,
        agreement=Comparison("agreement", tables["agreement"]),
        consistency=Comparison("consistency", tables["consistency"]),
        tests=tables["tests"],
        quality=tables["qc"],
        means=published.means,
        notices=notices,
        regional=tables.get("connectome_consistency"),
        bundles=bundle_summary(published.gathered, tables.get("bundle_consistency", ()), cohort),
        findings=findings,
        runs=runs,
        further=further,
    )
    link_to_group(settings.output_dir, {run.subject for run in runs})
    logger.info("Wrote %s", page)
