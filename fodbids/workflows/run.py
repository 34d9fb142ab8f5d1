"""Bring one run's derivatives up to date: compute what is missing, then publish it."""

import logging
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fodbids import console
from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.estimators.registry import MODELS
from fodbids.exit_codes import ExitCode, worst
from fodbids.interfaces.base import Product
from fodbids.io.derivatives import copy_file, write_text
from fodbids.io.locks import holding
from fodbids.io.naming import entities
from fodbids.io.qc import Record
from fodbids.workflows.execution import Outcome, execute
from fodbids.workflows.methods import describe_model, describe_scan
from fodbids.workflows.plan import Task
from fodbids.workflows.scan import init_scan_wf

logger = logging.getLogger(__name__)

_SHARED_STEPS = ("read", "calibrate", "tensor")


def process_run(task: Task) -> int:
    """Process one run and return its exit code. Another job on the same run is waited for."""
    settings = task.plan.settings
    with (
        task.record() as record,
        holding(task.scratch),
        console.logging_to(task.log_path("log.txt")),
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
        for warning in record.warnings(settings.models):
            logger.warning("%s: %s", task.run.source, warning)
        if not code:
            logger.info("%s: %s", task.run.source, "done" if models else "already up to date")
        keep = settings.work_dir or settings.debug or code not in (ExitCode.OK, ExitCode.BAD_DATA)
        if not keep:
            shutil.rmtree(task.scratch, ignore_errors=True)
        return code


def _compute(task: Task, record: Record, models: Sequence[str]) -> ExitCode:
    settings, crash_dir = task.plan.settings, task.log_path("crashes")
    outcome = execute(
        init_scan_wf(task, models),
        task.plan.plugin,
        crash_dir,
        stop_early=settings.stop_on_first_crash,
    )
    if settings.resource_monitor:
        _write_usage(outcome, task.log_path("resources.tsv"))
    for step, failure in outcome.failures.items():
        logger.error("%s: %s failed: %s", task.run.source, step, failure.reason)
    codes = [failure.code for failure in outcome.failures.values()]
    if not all(step in outcome.products for step in _SHARED_STEPS):
        record.save_unused("failed", next(iter(outcome.failures.values())).reason)
        return worst(codes)

    # Whatever is about to be replaced counts as missing until all of it is in place.
    earlier = {model: record.models.get(model, {}) for model in models}
    record.models.update({m: {**entry, "Fingerprint": {}} for m, entry in earlier.items() if entry})
    record.save_unused("failed", "the command was stopped while it wrote the outputs")
    record.content.update(
        _publish([outcome.products[step] for step in _SHARED_STEPS], task),
        Preprocessed=task.run.preprocessed,
    )
    for model in models:
        record.models[model] = _publish_model(task, record, outcome, model, earlier[model])
    codes += _add_spaces(task, record, [m for m in models if f"fit_{m}" in outcome.products])
    record.save_used(task.fingerprint(), describe_scan(settings, task.run.preprocessed))
    return worst(codes)


def _publish(products: Sequence[Product], task: Task) -> dict[str, Any]:
    """Copy the products' files to the output folder and return their entry in the QC file."""
    files = [path for product in products for path in product.files]
    for path in files:
        copy_file(path, task.names.qc.parent)
    return {
        **{key: value for product in products for key, value in product.facts.items()},
        "Warnings": [warning for product in products for warning in product.warnings],
        "Outputs": [path.name for path in files],
    }


def _publish_model(
    task: Task, record: Record, outcome: Outcome, model: str, earlier: dict[str, Any]
) -> dict[str, Any]:
    """Publish a model's files, remove those made from an earlier fit, and return its entry."""
    fit, track = f"fit_{model}", f"track_{model}"
    entry: dict[str, Any] = {"Description": MODELS[model].description, "Fingerprint": {}}
    before = earlier.get("Outputs", [])
    if fit not in outcome.products:
        failure = outcome.failures.get(fit)
        reason = failure.reason if failure else "not run, because another step had failed"
        return entry | {"Status": "failed", "Reason": reason, "Warnings": [], "Outputs": before}

    steps = [step for step in (fit, track) if step in outcome.products]
    entry |= _publish([outcome.products[step] for step in steps], task)
    entry |= {
        "Status": "done",
        "Reason": None,
        "Methods": describe_model(
            task.plan.settings, model, own_weights=model in task.plan.model_files
        ),
        "Fingerprint": task.fingerprint(model),
    }
    if task.plan.settings.sloppy:
        entry["Warnings"].append("--sloppy was used: the outputs are for testing only.")
    if task.plan.settings.tracking.method != "none" and track not in steps:
        failure = outcome.failures.get(track)
        _mark_incomplete(entry, f"Tracking failed: {failure.reason if failure else 'not run'}")
    same_fit = earlier.get("Fingerprint", {}).get("Fit") == entry["Fingerprint"]["Fit"]
    entry["Outputs"] += record.sweep(before, entry["Outputs"], still_valid=same_fit)
    return entry


def _mark_incomplete(entry: dict[str, Any], warning: str) -> None:
    """Have the next command try again to finish a model."""
    entry["Warnings"].append(warning)
    entry["Fingerprint"].pop("Uses", None)


def _add_spaces(task: Task, record: Record, models: Sequence[str]) -> list[ExitCode]:
    """Resample the published derivatives to each template."""
    codes = []
    for template in task.plan.templates if models else ():
        from fodbids.interfaces.spaces import to_template

        label = f"{task.run.source}: resampling to {template.label}"
        logger.info("%s", label)
        workers = Workers(task.plan.threads, console.progress(label))
        try:
            paths, warnings = to_template(
                task.names, models, template, task.plan.settings.peaks, workers
            )
        except InputError as error:
            codes.append(ExitCode.BAD_DATA)
            for model in models:
                _mark_incomplete(record.models[model], f"Not in {template.label}: {error}")
            continue
        record.content["Warnings"] += warnings
        for path in paths:
            entry = record.models.get(entities(path.name).get("model", ""), record.content)
            if path.name not in entry["Outputs"]:
                entry["Outputs"].append(path.name)
    return codes


def _write_usage(outcome: Outcome, path: Path) -> None:
    columns = next(iter(outcome.usage.values()), {})
    rows = [["step", *columns]]
    rows += [[step, *map(str, usage.values())] for step, usage in outcome.usage.items()]
    write_text(path, "".join("\t".join(row) + "\n" for row in rows))
