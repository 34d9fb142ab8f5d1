"""Run a nipype workflow and learn how each of its steps ended. Importing this loads no nipype."""

from __future__ import annotations

import logging
import os
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from fodbids import console
from fodbids.errors import InputError
from fodbids.exit_codes import ExitCode
from fodbids.failures import Failure

if TYPE_CHECKING:
    from nipype.pipeline import Node, Workflow

    from fodbids.interfaces.base import Product

logger = logging.getLogger(__name__)

# MultiProc waits forever on a worker that was killed; `jobs` does its work and does not.
_LOCAL = ("Linear", "MultiProc", "LegacyMultiProc")
_RESULT_DELAY = 60
"""Seconds that a shared file system may take to show the result of a cluster job."""


@dataclass(frozen=True)
class Plugin:
    """A nipype execution plugin. The default runs a scan's steps one by one in one process."""

    name: str = "Linear"
    arguments: dict[str, Any] = field(default_factory=dict)

    @property
    def is_local(self) -> bool:
        """Whether the steps run on this machine."""
        return self.name in _LOCAL


@dataclass(frozen=True)
class Outcome:
    """Steps by name. One that never ran, because an earlier one failed, is in none of these.

    One that did part of its work has both a product and a failure.
    """

    products: dict[str, Product] = field(default_factory=dict)
    failures: dict[str, Failure] = field(default_factory=dict)
    usage: dict[str, dict[str, float]] = field(default_factory=dict)


def read_plugin(path: Path) -> Plugin:
    """Read a YAML file with the keys `plugin` and, optionally, `plugin_args`."""
    from nipype.pipeline import plugins

    try:
        content = yaml.safe_load(path.read_bytes())
        plugin = Plugin(content["plugin"], dict(content.get("plugin_args") or {}))
        kind = getattr(plugins, f"{plugin.name}Plugin")
    except (yaml.YAMLError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: must be YAML that names a nipype plugin, as in 'plugin: SLURM' ({error})"
        ) from error
    if issubclass(kind, plugins.base.GraphPluginBase):
        raise InputError(
            f"{path}: {plugin.name} does not wait for its jobs, so their results could not be "
            "collected; use a plugin such as SLURM, or a job array"
        )
    return plugin


def execute(workflow: Workflow, plugin: Plugin, crash_dir: Path, *, stop_early: bool) -> Outcome:
    """Run every step whose inputs can be made, or with `stop_early`, until one fails."""
    outcome, begun = Outcome(), set()
    for name in ("nipype.workflow", "nipype.interface", "nipype.utils"):
        logging.getLogger(name).disabled = console.level() > console.EVERYTHING

    def note(node: Node, status: str) -> None:
        if status == "start":
            begun.add(node.name)
        elif plugin.is_local and node.name not in begun:
            return  # nipype's Linear reports the end of a step that it skipped, too.
        if status == "start" and not plugin.is_local and not node.is_cached()[1]:
            # If the job never starts, an older result must not be taken for its own.
            shutil.rmtree(node.output_dir(), ignore_errors=True)
        elif status == "exception":
            outcome.failures[node.name] = _failure_of(node, crash_dir)
        elif status == "end" and hasattr(outputs := node.result.outputs, "product"):
            outcome.products[node.name], outcome.usage[node.name] = outputs.product, outputs.usage
            if outputs.product.failure:
                outcome.failures[node.name] = outputs.product.failure
                for mark in Path(node.output_dir()).glob("_0x*.json"):
                    mark.unlink()  # Without its hash file, nipype runs the step again.

    workflow.config["execution"] = {
        "crashdump_dir": str(crash_dir),
        "crashfile_format": "txt",
        "create_report": "false",
        "hash_method": "timestamp",
        "job_finished_timeout": str(_RESULT_DELAY),
        "remove_unnecessary_outputs": "false",
        "stop_on_first_crash": str(stop_early),
    }
    os.environ.setdefault("LOGNAME", "fodbids")  # The cluster plugins name their jobs after it.
    name, arguments = ("Linear", {}) if plugin.is_local else (plugin.name, plugin.arguments)
    try:
        workflow.run(name, {**arguments, "status_callback": note})
    except Exception:
        if not outcome.failures:
            raise
        logger.debug("The first error in full:", exc_info=True)
    return outcome


def _failure_of(node: Node, crash_dir: Path) -> Failure:
    failure = Failure.load(Path(node.output_dir()))
    if failure is None:
        return Failure(
            f"step {node.name} left no result; its job may have run out of memory, time or disk "
            f"space (see {crash_dir})",
            ExitCode.INTERRUPTED,
        )
    if failure.code == ExitCode.FAILURE:
        return Failure(f"{failure.reason} (traceback in {crash_dir})", failure.code)
    return failure
