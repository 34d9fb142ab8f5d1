"""The group level: compare what the participant level has written."""

import filecmp
import logging
import shutil
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from fodbids.exit_codes import CommandError, ExitCode, exiting_with, worst
from fodbids.group.notices import exclusions, mixed_protocols, unlike_rescans, unlike_runs
from fodbids.group.runs import own_models
from fodbids.group.study.answer import Findings, answer
from fodbids.group.study.plan import plan_study, read_people
from fodbids.inputs.datasets.pipelines import label
from fodbids.io.derivatives import copy_file
from fodbids.io.locks import holding
from fodbids.io.naming import entities, group_folder, recorded_runs
from fodbids.io.stored import StoredRun
from fodbids.io.templates import space_label
from fodbids.reports.cohort import Comparison, Row, quality_rows, write_table
from fodbids.reports.page import Notice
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
    "subjects.csv",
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


def run_group(settings: Settings) -> int:
    """Write the tables, mean maps and report of a group, and return the exit code."""
    runs = _select_runs(settings)
    models = _select_models(settings, runs)
    reference = _select_reference(settings, runs, models)
    spaces = _select_spaces(settings, runs, models)
    with exiting_with(ExitCode.USAGE):
        plugin = read_plugin(settings.plugin_file) if settings.plugin_file else Plugin()
    logger.info("%d run(s); comparing %s against %s", len(runs), ", ".join(models), reference)
    quality = quality_rows(runs)
    people, unread = read_people(settings, runs)
    first = [*mixed_protocols(runs), *unread]
    _log(first)
    study = plan_study(settings, runs, _main_model(settings, models), spaces, people, quality)
    _log(study.notices)
    if settings.dry_run:
        return ExitCode.OK
    jobs = group_jobs(runs, models, reference, spaces, settings.peaks, study)
    folder, scratch = group_folder(settings.output_dir), settings.scratch / "group"
    with holding(folder / "tables"), holding(scratch):
        if settings.clean_workdir:
            shutil.rmtree(scratch, ignore_errors=True)
        threads = settings.nprocs if plugin.is_local else 1
        workflow = init_group_wf(jobs, scratch, threads, code_digest())
        outcome = Outcome()
        if jobs:
            outcome = execute(
                workflow, plugin, folder / "log", stop_early=settings.stop_on_first_crash
            )
        pairs = [(j.runs[0], j.runs[1]) for j in jobs.values() if j.table == "consistency"]
        notices = [
            *exclusions(runs, [*models, reference], spaces),
            *unlike_runs(runs, spaces),
            *unlike_rescans(pairs),
            *(n for product in outcome.products.values() for n in product.facts.get("Notices", ())),
        ]
        for name, failure in outcome.failures.items():
            if name not in outcome.products:
                text = f"Failed while {jobs[name].title}: {failure.reason}"
                notices.append(Notice(jobs[name].source, text, grave=True))
        _log(notices)
        notices += [*first, *study.notices]
        tables, made = _publish(folder, jobs, outcome, quality)
        gathered = {
            name: path
            for product in outcome.products.values()
            for name, path in product.facts.get("Gathered", {}).items()
        }
        findings = answer(study, people, gathered, settings)
        _log(findings.notices)
        if settings.report:
            notices += findings.notices
            _report(settings, reference, tables, made, notices, gathered, findings)
        if not (settings.work_dir or settings.debug or study.members):  # the next formula needs it
            shutil.rmtree(scratch, ignore_errors=True)
    failures = [*outcome.failures.values(), *findings.failures]
    return worst(failure.code for failure in failures)


def _log(notices: Sequence[Notice]) -> None:
    for notice in notices:
        logger.warning("%s: %s", notice.about, notice.text)


def _main_model(settings: Settings, models: Sequence[str]) -> str:
    """The one model whose measures are drawn and tested."""
    return DEFAULT_MODEL if DEFAULT_MODEL in models and not settings.models else models[0]


def _select_runs(settings: Settings) -> list[StoredRun]:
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
    return runs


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
) -> tuple[dict[str, list[Row]], list[Path]]:
    """Write the tables and means, with nothing left from an earlier group, and return both."""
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
    return tables, [target for path, target in made.items() if not path.is_symlink()]


def _report(
    settings: Settings,
    reference: str,
    tables: Mapping[str, list[Row]],
    made: Sequence[Path],
    notices: Sequence[Notice],
    gathered: Mapping[str, Path],
    findings: Findings,
) -> None:
    from fodbids.reports.findings import write_findings
    from fodbids.reports.group import write_group_report
    from fodbids.reports.profiles import bundle_summary

    page = write_group_report(
        settings.output_dir,
        reference=reference,
        agreement=Comparison("agreement", tables["agreement"]),
        consistency=Comparison("consistency", tables["consistency"]),
        tests=tables["tests"],
        quality=tables["qc"],
        means=made,
        notices=notices,
        regional=tables.get("connectome_consistency"),
        bundles=bundle_summary(gathered, tables.get("bundle_consistency", ())),
        findings=write_findings(findings, notices) if findings.analyses else None,
    )
    logger.info("Wrote %s", page)
