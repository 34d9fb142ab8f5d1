"""Bring one run's derivatives up to date: compute what is missing, then publish it."""

import logging
import shutil
from collections.abc import Sequence

from fodbids import console
from fodbids.exit_codes import ExitCode, worst
from fodbids.io.atomic import detached
from fodbids.io.locks import holding
from fodbids.io.qc import Record
from fodbids.io.tsv import write_tsv
from fodbids.scheduling.execution import execute
from fodbids.scheduling.plan import Task
from fodbids.scheduling.publishing import publish
from fodbids.workflows.scan import init_scan_wf

logger = logging.getLogger(__name__)


def process_run(task: Task) -> int:
    """Process one run and return its exit code. Another job on the same run is waited for."""
    settings = task.plan.settings
    with (
        task.record() as record,
        holding(task.scratch),
        console.logging_to(detached(task.log_path("log.txt"))),
    ):
        if settings.clean_workdir:
            shutil.rmtree(task.scratch, ignore_errors=True)
        fresh = not settings.clean_workdir and record.is_current(task.fingerprint())
        models = [
            model
            for model in settings.models
            if not (fresh and record.is_current(task.fingerprint(model), model))
        ]
        code = _compute(task, record, models) if models else ExitCode.OK
        measured = False
        if record.content.get("Status") == "used" and _has_further_maps(task, record):
            from fodbids.scheduling.measuring import measure_maps

            measured = measure_maps(task, record)
        notes = record.content.get("Input", {}).get("ProtocolNotes", ())
        for warning in record.warnings(settings.models):
            level = logging.INFO if warning in notes else logging.WARNING
            logger.log(level, "%s: %s", task.run.source, warning)
        if not code:
            logger.info(
                "%s: %s", task.run.source, "done" if models or measured else "already up to date"
            )
        keep = settings.work_dir or settings.debug or code not in (ExitCode.OK, ExitCode.BAD_DATA)
        if not keep:
            shutil.rmtree(task.scratch, ignore_errors=True)
        return code


def _has_further_maps(task: Task, record: Record) -> bool:
    return bool(task.plan.settings.maps or record.content.keys() & {"Maps", "Microstructure"})


def _compute(task: Task, record: Record, models: Sequence[str]) -> ExitCode:
    settings, workflow = task.plan.settings, init_scan_wf(task, models)
    outcome = execute(
        workflow,
        task.plan.plugin,
        task.log_path("crashes"),
        stop_early=settings.stop_on_first_crash,
    )
    if settings.resource_monitor:
        rows = [{"step": step, **usage} for step, usage in outcome.usage.items()]
        write_tsv(task.log_path("resources.tsv"), list(rows[0] if rows else ["step"]), rows)
    for step, failure in outcome.failures.items():
        logger.error("%s: %s failed: %s", task.run.source, step, failure.reason)
    publish(task, record, workflow, outcome, models)
    return worst(failure.code for failure in outcome.failures.values())
