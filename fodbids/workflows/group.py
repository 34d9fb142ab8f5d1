"""The group level: compare what the participant level has written."""

import logging
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any

from nipype.pipeline import Node, Workflow

from fodbids import __version__
from fodbids.exit_codes import CommandError, ExitCode, exiting_with, worst
from fodbids.interfaces.base import Step
from fodbids.interfaces.comparison import CompareModels, CompareRescan
from fodbids.interfaces.means import Average
from fodbids.io.derivatives import copy_file, write_json
from fodbids.io.locks import holding
from fodbids.io.naming import entities, group_folder, recorded_runs
from fodbids.io.stored import StoredRun
from fodbids.io.templates import space_label
from fodbids.io.tsv import write_tsv
from fodbids.reports.cohort import COLUMNS, Comparison, Row, quality_rows
from fodbids.reports.page import Notice
from fodbids.settings import Settings
from fodbids.workflows.execution import Outcome, Plugin, execute, read_plugin

logger = logging.getLogger(__name__)

_USUAL_REFERENCES = ("msmt", "csd")
_MEANS = "space-{}_stat-mean"


@dataclass(frozen=True)
class _Job:
    """A step of the workflow. `labels` go into each row that it adds to its `table`."""

    table: str
    kind: type[Step]
    source: str
    title: str
    runs: Sequence[StoredRun]
    inputs: dict[str, Any]
    labels: Row = field(default_factory=dict)


def run_group(settings: Settings) -> int:
    """Write the tables, mean maps and report of a group, and return the exit code."""
    runs = _select_runs(settings)
    models = _select_models(settings, runs)
    reference = _select_reference(settings, runs, models)
    spaces = _select_spaces(settings, runs, models)
    with exiting_with(ExitCode.USAGE):
        plugin = read_plugin(settings.plugin_file) if settings.plugin_file else Plugin()
    logger.info("%d run(s); comparing %s against %s", len(runs), ", ".join(models), reference)
    if settings.dry_run:
        return ExitCode.OK
    planned = [
        *_agreement_jobs(runs, models, reference),
        *_rescan_jobs(runs, models),
        *_mean_jobs(runs, models, spaces),
    ]
    jobs = {f"{job.table}_{index}": job for index, job in enumerate(planned)}
    folder, scratch = group_folder(settings.output_dir), settings.scratch / "group"
    with holding(folder / "tables"), holding(scratch):
        if settings.clean_workdir:
            shutil.rmtree(scratch, ignore_errors=True)
        workflow = _init_group_wf(jobs, scratch, settings.nprocs if plugin.is_local else 1)
        outcome = Outcome()
        if jobs:
            outcome = execute(
                workflow, plugin, folder / "log", stop_early=settings.stop_on_first_crash
            )
        notices = [*_exclusions(runs, [*models, reference], spaces), *_unlike_rescans(planned)]
        for name, failure in outcome.failures.items():
            text = f"Failed while {jobs[name].title}: {failure.reason}"
            notices.append(Notice(jobs[name].source, text, grave=True))
        for notice in notices:
            logger.warning("%s: %s", notice.about, notice.text)
        _publish(settings, runs, reference, jobs, outcome, notices)
        if not (settings.work_dir or settings.debug):
            shutil.rmtree(scratch, ignore_errors=True)
    return worst(failure.code for failure in outcome.failures.values())


def _select_runs(settings: Settings) -> list[StoredRun]:
    runs = [
        StoredRun(names)
        for names in recorded_runs(settings.output_dir)
        if all(
            not wanted or entities(names.source).get(key) in wanted
            for key, wanted in (("sub", settings.participants), ("ses", settings.sessions))
        )
    ]
    missing = sorted(set(settings.participants) - {run.subject for run in runs})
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
    found = {space for run in runs for m in _own(run, models) for space in run.spaces(m)}
    with exiting_with(ExitCode.USAGE):
        asked = {space_label(spec): spec for spec in settings.output_spaces}
    if missing := [spec for label, spec in asked.items() if label not in found]:
        raise _nothing(
            settings,
            f"no results in {missing[0]}; run the participant level with --output-spaces first",
        )
    return sorted(asked or found)


def _nothing(settings: Settings, what: str) -> CommandError:
    return CommandError(f"{settings.output_dir}: holds {what}", ExitCode.NOTHING_SELECTED)


def _own(run: StoredRun, models: Sequence[str]) -> list[str]:
    return [model for model in models if model in run.models]


def _labels(run: StoredRun) -> Row:
    subject = f"sub-{run.subject}"
    return {"participant_id": subject, "source": run.source, "included": not run.wrong_gradients}


def _agreement_jobs(
    runs: Sequence[StoredRun], models: Sequence[str], reference: str
) -> Iterator[_Job]:
    for run in runs:
        others = [model for model in _own(run, models) if model != reference]
        if others and reference in run.models:
            inputs = {"derivatives": run.names.output_dir, "models": others, "reference": reference}
            labels = {**_labels(run), "reference": reference}
            title = f"comparing with {reference}"
            yield _Job("agreement", CompareModels, run.source, title, [run], inputs, labels)


def _rescan_jobs(runs: Sequence[StoredRun], models: Sequence[str]) -> Iterator[_Job]:
    """Each further run of a subject against its first with a sound gradient table."""
    for _, own in groupby((run for run in runs if _own(run, models)), lambda run: run.subject):
        first, *later = sorted(own, key=lambda run: run.wrong_gradients)
        for run in later:
            if shared := _own(run, _own(first, models)):
                labels = {**_labels(run), "first": first.source}
                inputs = {"derivatives": run.names.output_dir, "first": first.source}
                yield _Job(
                    "consistency",
                    CompareRescan,
                    run.source,
                    f"comparing with {first.source}",
                    [first, run],
                    {**inputs, "models": shared},
                    labels,
                )


def _mean_jobs(
    runs: Sequence[StoredRun], models: Sequence[str], spaces: Sequence[str]
) -> Iterator[_Job]:
    for space in spaces:
        sound = [
            run
            for run in runs
            if not run.wrong_gradients and run.registration(space).get("Plausible")
        ]
        members = {m: [r for r in sound if m in r.models and space in r.spaces(m)] for m in models}
        every = [run for run in sound if any(run in group for group in members.values())]
        for model, group in {"tensor": every, **members}.items():
            if group:
                inputs = {"runs": [run.names.in_space(space) for run in group], "model": model}
                title = f"averaging {model}"
                yield _Job("means", Average, _MEANS.format(space), title, group, inputs)


def _init_group_wf(jobs: dict[str, _Job], scratch: Path, threads: int) -> Workflow:
    """Independent steps, each of which is run again if one of its runs has changed."""
    workflow = Workflow("group_wf", base_dir=str(scratch))
    for name, job in jobs.items():
        fingerprint = repr((__version__, [run.qc for run in job.runs]))
        step = job.kind(source=job.source, title=job.title, fingerprint=fingerprint, **job.inputs)
        workflow.add_nodes([Node(step, name, n_procs=threads)])
    return workflow


def _exclusions(
    runs: Sequence[StoredRun], models: Sequence[str], spaces: Sequence[str]
) -> Iterator[Notice]:
    """Whatever is missing from a table, a test or a mean, and why."""
    for run in runs:
        if run.qc.get("Status") == "failed":
            yield Notice(run.source, f"Failed: {run.qc.get('Reason')}", grave=True)
        if not run.used:
            continue
        if run.wrong_gradients:
            text = (
                "The gradient table looks wrong, so the run is left out of plots, tests and means. "
                "Fix the table or pass --correct-gradients at the participant level."
            )
            yield Notice(run.source, text, grave=True)
        elif run.suspect_gradients:
            text = "The gradient table may be wrong. The run is kept; check its own report."
            yield Notice(run.source, text, grave=True)
        if missing := sorted(set(models) - set(run.models)):
            yield Notice(run.source, f"Has no current results of {', '.join(missing)}.")
        for space in spaces:
            if absent := [m for m in _own(run, sorted(set(models))) if space not in run.spaces(m)]:
                yield Notice(run.source, f"Has no results of {', '.join(absent)} in {space}.")
            elif run.models and not run.registration(space).get("Plausible"):
                text = f"The registration to {space} looks wrong, so the means leave the run out."
                yield Notice(run.source, text, grave=True)


def _unlike_rescans(jobs: Sequence[_Job]) -> Iterator[Notice]:
    """Raw scans with different phase encoding are distorted in ways that no rigid motion undoes."""
    for first, run in (job.runs for job in jobs if job.table == "consistency"):
        encodings = {first.phase_encoding, run.phase_encoding} - {None}
        if len(encodings) > 1 and not (first.qc.get("Preprocessed") and run.qc.get("Preprocessed")):
            text = (
                f"Its phase encoding differs from that of {first.source} and is uncorrected, so "
                "distortion lowers their consistency under every model."
            )
            yield Notice(run.source, text)


def _publish(
    settings: Settings,
    runs: Sequence[StoredRun],
    reference: str,
    jobs: dict[str, _Job],
    outcome: Outcome,
    notices: Sequence[Notice],
) -> None:
    """Write the group folder, with nothing left in it from an earlier group, and the report."""
    folder = group_folder(settings.output_dir)
    done = [(job, outcome.products[name]) for name, job in jobs.items() if name in outcome.products]
    tables: dict[str, list[Row]] = {"agreement": [], "consistency": [], "qc": quality_rows(runs)}
    for job, product in done:
        for row in product.facts.get("Rows", ()):
            tables[job.table].append(job.labels | row)
    agreement, consistency = (Comparison(n, tables[n]) for n in ("agreement", "consistency"))
    tables["tests"] = agreement.tests() + consistency.tests()
    for name, rows in tables.items():
        write_tsv(folder / f"{name}.tsv", list(COLUMNS[name]), rows)
        described = {column: {"Description": text} for column, text in COLUMNS[name].items()}
        write_json(folder / f"{name}.json", described)

    made = {folder / path.name: path for _, product in done for path in product.files}
    for path in made.values():
        copy_file(path, folder)
    for path in set(folder.glob(_MEANS.format("*") + "_*_dwimap.*")) - set(made):
        path.unlink()
    logger.info("Wrote the tables in %s", folder)
    if settings.report:
        from fodbids.reports.group import write_group_report

        page = write_group_report(
            settings.output_dir,
            reference=reference,
            agreement=agreement,
            consistency=consistency,
            tests=tables["tests"],
            quality=tables["qc"],
            means=list(made),
            notices=notices,
        )
        logger.info("Wrote %s", page)
