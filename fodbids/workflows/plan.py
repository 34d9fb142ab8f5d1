"""Check a participant-level command before any work starts, and share out the machine."""

import hashlib
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from fodbids import __version__
from fodbids.errors import InputError
from fodbids.estimators.registry import MODELS
from fodbids.exit_codes import ExitCode, exiting_with
from fodbids.interfaces.selection import find_selected
from fodbids.interfaces.weights import assign_model_files
from fodbids.io.derivatives import bids_uri
from fodbids.io.images import open_image
from fodbids.io.locks import holding
from fodbids.io.naming import RunNames, log_folder
from fodbids.io.qc import Record
from fodbids.io.runs import Run, Runs
from fodbids.io.scans import ReadSettings
from fodbids.io.templates import Template, find_template
from fodbids.io.text import require_content
from fodbids.io.weights import shipped_path
from fodbids.settings import DEFAULT_MODEL, Settings
from fodbids.workflows.execution import Plugin, read_plugin

logger = logging.getLogger(__name__)

_SLOPPY_STREAMLINES = 1000
_USEFUL_THREADS = 4


@dataclass(frozen=True)
class Plan:
    """A checked command. `lanes` runs are processed at once, each on `threads` threads."""

    settings: Settings
    read: ReadSettings
    runs: Runs
    model_files: dict[str, Path]
    templates: tuple[Template, ...]
    plugin: Plugin
    lanes: int
    threads: int

    @property
    def datasets(self) -> dict[str, Path]:
        """The input datasets, by the names they have in BIDS URIs."""
        preprocessed = {folder.name: folder for folder in self.settings.derivatives}
        return {**preprocessed, "source": self.settings.bids_dir}


@dataclass(frozen=True)
class Task:
    """One run of a plan. Its keys change whenever the outputs they stand for would."""

    plan: Plan
    run: Run

    @property
    def names(self) -> RunNames:
        """Where its derivatives go."""
        return RunNames(self.plan.settings.output_dir, self.run.source)

    @property
    def scratch(self) -> Path:
        """Its own part of the work folder, which other datasets may share."""
        return self.plan.settings.scratch / "runs" / f"{self.run.source}_{_digest(self.run.dwi)}"

    @property
    def uris(self) -> list[str]:
        """BIDS URIs of its images."""
        return [bids_uri(part.dwi, self.plan.datasets) for part in self.run.parts]

    def log_path(self, ending: str) -> Path:
        """A file of its own among its subject's logs."""
        return log_folder(self.names.output_dir, self.run.subject) / f"{self.run.source}_{ending}"

    @contextmanager
    def record(self) -> Iterator[Record]:
        """Its QC file, locked against other jobs."""
        with holding(self.log_path("qc")):
            yield Record(self.names, self.uris[0].split(":", 2)[-1])

    @cached_property
    def scan_key(self) -> str:
        """Stands for the mask, the tensor maps and the response."""
        read, response = self.plan.read, self.plan.settings.response
        contents = [_content(path) for path in (*self.run.files, read.mask, response)]
        return _digest(__version__, self.run, read, contents)

    def fit_key(self, model: str) -> str:
        """Stands for a model's fODFs and peaks."""
        settings = self.plan.settings
        weights = _content(self.plan.model_files.get(model, shipped_path(model)))
        return _digest(self.scan_key, model, weights, settings.seed, settings.peaks)

    def fingerprint(self, model: str | None = None) -> dict[str, str]:
        """The keys of the run's own outputs, or of all that a model adds."""
        if model is None:
            return {"Scan": self.scan_key}
        uses = _digest(self.plan.settings.tracking, self.plan.settings.sloppy, self.plan.templates)
        return {"Scan": self.scan_key, "Fit": self.fit_key(model), "Uses": uses}


def with_defaults(settings: Settings) -> Settings:
    """Fill in the default model and apply `--sloppy`."""
    tracking = settings.tracking
    if settings.sloppy:
        tracking = replace(tracking, count=min(tracking.count, _SLOPPY_STREAMLINES))
    return replace(settings, models=settings.models or (DEFAULT_MODEL,), tracking=tracking)


def make_plan(settings: Settings) -> Plan:
    """Find the runs and check every other input, or raise `InputError`."""
    with exiting_with(ExitCode.USAGE):
        read = ReadSettings(**settings.read)
        plugin = read_plugin(settings.plugin_file) if settings.plugin_file else Plugin()
    model_files = assign_model_files(settings.model_files, settings.models)
    with exiting_with(ExitCode.MISSING_INPUT):
        for model in settings.models:
            if MODELS[model].weights == "shipped":
                require_content(shipped_path(model))
        templates = tuple(
            find_template(space, fetch=settings.fetch_templates) for space in settings.output_spaces
        )
    runs = find_selected(settings)
    needs = max(map(_memory_gb, runs.used), default=0.0)
    lanes, threads = share_machine(settings, plugin, len(runs.used), needs)
    return Plan(settings, read, runs, model_files, templates, plugin, lanes, threads)


def share_machine(
    settings: Settings, plugin: Plugin, runs: int, run_memory_gb: float
) -> tuple[int, int]:
    """How many runs to process at once, and the threads of each, within the CPUs and memory."""
    if not plugin.is_local:
        return settings.nprocs, settings.omp_nthreads or 1
    cpus = min(settings.nprocs, plugin.arguments.get("n_procs") or settings.nprocs)
    most = min(settings.omp_nthreads or cpus, cpus)
    lanes = min(runs, cpus // (settings.omp_nthreads or _USEFUL_THREADS))
    if settings.memory_gb and run_memory_gb:
        lanes = min(lanes, int(settings.memory_gb / run_memory_gb))
        if run_memory_gb > settings.memory_gb:
            logger.warning(
                "The largest run may need %.1f GB, and the memory limit is %.1f GB",
                run_memory_gb,
                settings.memory_gb,
            )
    lanes = 1 if settings.low_mem else max(lanes, 1)
    return lanes, min(most, cpus // lanes)


def _memory_gb(run: Run) -> float:
    """A generous guess at a run's peak memory, from its headers."""
    values = 0
    with suppress(InputError):  # It is reported when the run is read.
        images = [open_image(part.dwi) for part in run.parts]
        values = math.prod(images[0].grid) * (sum(image.count for image in images) + 100)
    return 0.6 + 4 * values / 2**30


def _content(path: Path | None) -> str:
    """A digest of a file. Dates are not trusted: copying and checking out can keep them."""
    if path is not None:
        with suppress(OSError), path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    return ""


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
