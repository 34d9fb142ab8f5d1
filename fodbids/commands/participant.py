"""The participant level: every run in a process of its own, then a report per subject."""

import logging
import sys
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.core import harmonics
from fodbids.errors import NothingSelected
from fodbids.estimators.registry import MODELS
from fodbids.exit_codes import ExitCode, exiting_with, worst
from fodbids.inputs.datasets.pipelines import label
from fodbids.io import runs
from fodbids.io.atomic import replacing
from fodbids.io.derivatives import describe_derivatives, read_json_or_empty, write_text
from fodbids.io.locks import holding
from fodbids.io.naming import RunNames, entities, log_folder, recorded_runs
from fodbids.reports.methods.references import cited
from fodbids.reports.methods.text import describe_model, describe_scan
from fodbids.scheduling.jobs import beside, describe_signal, meanwhile, run_jobs
from fodbids.scheduling.plan import Plan, Task, make_plan, with_defaults
from fodbids.settings import Settings

logger = logging.getLogger(__name__)


def run_participants(settings: Settings) -> int:
    """Do what a participant-level command asks and return its exit code."""
    if settings.reports_only:
        subjects = _recorded_subjects(settings)
        names = [own for who in subjects for own in recorded_runs(settings.output_dir, who)]
        scored = _score(with_defaults(settings), names)
        return worst([scored, _write_reports(settings, subjects, settings.nprocs)])
    plan = _plan_and_load(with_defaults(settings))
    tasks = [Task(plan, run) for run in plan.runs.used]
    for task in tasks:
        logger.info("Using %s", ", ".join(str(part.dwi) for part in task.run.parts))
    for item in plan.runs.skipped:
        logger.info("Skipping %s: %s", item.path, item.reason)
    if not tasks:
        raise NothingSelected(f"{settings.bids_dir}: no diffusion run is left to process")
    if settings.norms.wanted:
        from fodbids.normative.person import check_norm

        check_norm(plan.settings, [task.run.source for task in tasks])
    logger.info("%d run(s), %d at a time on %d thread(s)", len(tasks), plan.lanes, plan.threads)
    if settings.dry_run:
        return ExitCode.OK

    with exiting_with(ExitCode.CANNOT_CREATE):
        describe_derivatives(settings.output_dir, plan.datasets)
        _write_methods(plan)
        if settings.write_graph:
            _write_graph(tasks[0])
        if settings.boilerplate_only:
            return ExitCode.OK
        (settings.scratch / "runs").mkdir(parents=True, exist_ok=True)
        _record_skipped(plan)
    with beside(plan.chores):
        codes = _process(plan, tasks)
    records = [read_json_or_empty(task.names.qc) for task in tasks if task.corrects]
    if corrections := [qc["Correction"] for qc in records if qc.get("Correction")]:
        _write_methods(plan, corrections)
    ended = [tasks[index].run for index in codes]
    scored = _score(plan.settings, [tasks[index].names for index in sorted(codes)])
    report = ExitCode.OK
    if settings.report:
        subjects = sorted({run.subject for run in ended})
        report = _write_reports(settings, subjects, plan.lanes)
    if failed := [tasks[index].run.source for index, code in codes.items() if code]:
        logger.error("%d of %d run(s) failed: %s", len(failed), len(tasks), ", ".join(failed))
    elif not scored:
        logger.info("Finished; the outputs are in %s", settings.output_dir)
    return worst([*codes.values(), scored, report])


def _plan_and_load(settings: Settings) -> Plan:
    """Loading pybids to plan takes seconds, and so does loading nipype and numba: overlap them."""
    if settings.dry_run or settings.boilerplate_only:
        return make_plan(settings)
    if settings.nprocs > 1 and "nipype" not in sys.modules:
        return meanwhile(partial(make_plan, settings, leave_chores=True), _load_engine)
    plan = make_plan(settings)
    _load_engine()
    return plan


def _load_engine() -> None:
    """Load once, before any worker is forked, what each would otherwise load for itself."""
    for module in ("fodbids.scheduling.run", "networkx", "nipype.pipeline.plugins"):
        import_module(module)
    harmonics.basis(np.eye(3))


def _load_reports() -> None:
    """Load beside the last run what each report's process would load for itself."""
    with suppress(ImportError):  # It costs the reports alone, which will say so.
        import_module("fodbids.reports.participant")


def _process(plan: Plan, tasks: Sequence[Task]) -> dict[int, int]:
    """The exit code of each task that was run, by its index."""
    from fodbids.scheduling.run import process_run

    codes = {}
    jobs = [partial(process_run, task) for task in tasks]
    learned = any(MODELS[model].weights for model in plan.settings.models)
    preload = _load_reports if plan.settings.report else None
    with closing(
        run_jobs(jobs, plan.lanes, may_use_tensorflow=learned, when_idle=preload)
    ) as ended:
        for index, code in ended:
            codes[index] = code if code >= 0 else ExitCode.INTERRUPTED
            if code < 0:
                logger.error("%s: %s", tasks[index].run.source, describe_signal(code))
                with tasks[index].record() as record:
                    record.save_unused("failed", describe_signal(code))
            if code and plan.settings.stop_on_first_crash:
                break
    return codes


def _score(settings: Settings, names: Sequence[RunNames]) -> ExitCode:
    """Hold the runs against `--norm`. Without one, earlier scores stay as long as they are true."""
    if not (settings.norms.norm or any(own.norm_scores.exists() for own in names)):
        return ExitCode.OK
    from fodbids.normative.person import remove_outdated, score_runs

    remove_outdated(names)
    return score_runs(settings, names)


def _record_skipped(plan: Plan) -> None:
    """List skipped runs in the report, but leave alone any that another command may process."""
    used, sessions = {run.source for run in plan.runs.used}, plan.settings.sessions
    for item in plan.runs.skipped:
        pairs = entities(item.path.name)
        source = runs.stem({key: value for key, value in pairs.items() if key != "desc"})
        requested = not sessions or pairs.get("ses") in sessions
        if not requested or source in used or source.partition("_")[0] != f"sub-{item.subject}":
            continue
        task = Task(plan, runs.Run(item.path, source, item.subject))
        if not task.log_path("log.txt").exists():
            with task.record() as record:
                if not record.models:
                    record.save_unused("skipped", item.reason)


def _write_methods(plan: Plan, corrections: Sequence[Mapping[str, Any]] = ()) -> None:
    settings, states = plan.settings, {run.preprocessed for run in plan.runs.used}
    state = states.pop() if len(states) == 1 else None
    paragraphs = [describe_scan(settings, state, corrections)] + [
        describe_model(settings, model, own_weights=model in plan.model_files)
        for model in settings.models
    ]
    path = settings.output_dir / "logs" / "CITATION.md"
    works = cited(" ".join(paragraphs))
    write_text(path, "\n\n".join([*paragraphs, "## References", *map(str, works)]) + "\n")
    write_text(path.with_suffix(".bib"), "\n".join(work.bibtex() for work in works))
    if settings.boilerplate_only:
        logger.info("Wrote %s", path)


def _write_graph(task: Task) -> None:
    """The graph of one run, as DOT text, which needs no Graphviz to write."""
    from fodbids.workflows.scan import init_scan_wf

    settings = task.plan.settings
    path = settings.output_dir / "logs" / "graph.dot"
    with replacing(path) as partial_path:
        init_scan_wf(task, settings.models).write_hierarchical_dotfile(str(partial_path))
    logger.info("Wrote %s", path)


def _recorded_subjects(settings: Settings) -> list[str]:
    found = {entities(names.source)["sub"] for names in recorded_runs(settings.output_dir)}
    asked = {name if name in found else label(name) for name in settings.participants}
    missing = sorted(asked - found)
    if missing or not found:
        whose = "".join(f" of sub-{subject}" for subject in missing[:1])
        raise NothingSelected(f"{settings.output_dir}: holds no results{whose} to report on")
    return sorted(asked or found)


def _write_reports(settings: Settings, subjects: Sequence[str], lanes: int) -> ExitCode:
    codes = []
    threads = max(settings.nprocs // max(min(lanes, len(subjects)), 1), 1)
    jobs = [partial(_write_report, settings.output_dir, subject, threads) for subject in subjects]
    for index, code in run_jobs(jobs, lanes):
        if code:
            cause = f": {describe_signal(code)}" if code < 0 else ""
            logger.error("No report for sub-%s; its derivatives are kept%s", subjects[index], cause)
            codes.append(ExitCode.FAILURE)
    return worst(codes)


def _write_report(output_dir: Path, subject: str, threads: int) -> int:
    from fodbids.reports.participant import write_report

    # Of two jobs on one subject's sessions, the later one then sees the runs of both.
    with holding(log_folder(output_dir, subject) / "report"):
        logger.info("sub-%s: wrote %s", subject, write_report(output_dir, subject, threads))
    return ExitCode.OK
