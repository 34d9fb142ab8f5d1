"""Check a participant-level command before any work starts, and share out the machine."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

from fodbids.anatomy.files.find import AnatomyFiles, anatomical_images, find_anatomy, why_no_anatomy
from fodbids.anatomy.files.lesions import Lesion, find_lesions
from fodbids.bundles.files.definitions import Selection, select_bundles
from fodbids.connectome.atlases import Atlas, atlases_for, find_atlases
from fodbids.correction.preprocessing.scan import fieldmap_files
from fodbids.errors import InputError
from fodbids.estimators.registry import MODELS
from fodbids.exit_codes import CommandError, ExitCode, exiting_with
from fodbids.fitting.weights import assign_model_files
from fodbids.inputs.datasets.validator import log_findings
from fodbids.inputs.reading.settings import ReadSettings
from fodbids.io.derivatives import bids_uri
from fodbids.io.freesurfer import open_volume
from fodbids.io.locks import holding
from fodbids.io.naming import (
    RunNames,
    entities,
    is_template,
    log_folder,
    named_space,
    recorded_runs,
    template_stem,
)
from fodbids.io.qc import Record
from fodbids.io.runs import Run, Runs
from fodbids.io.templates import OFFLINE_SPACE, Template, find_template
from fodbids.io.text import require_content
from fodbids.io.weights import shipped_path
from fodbids.scheduling.execution import Plugin, read_plugin
from fodbids.scheduling.fingerprints import code_digest, digest, portable
from fodbids.scheduling.resources import memory_gb, share_machine
from fodbids.scheduling.selection import find_selected
from fodbids.settings import DEFAULT_MODEL, Settings

_SLOPPY_STREAMLINES = 1000


@dataclass(frozen=True)
class Plan:
    """A checked command. `lanes` runs are processed at once, each on `threads` threads.

    `chores` are checks that only warn, left to be done beside the runs.
    """

    settings: Settings
    read: ReadSettings
    runs: Runs
    model_files: dict[str, Path]
    templates: tuple[Template, ...]
    plugin: Plugin
    lanes: int
    threads: int
    atlases: tuple[Atlas, ...] = ()
    chores: tuple[Callable[[], None], ...] = ()
    bundles: Selection | None = None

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
        return self.plan.settings.scratch / "runs" / f"{self.run.source}_{digest(self.run.dwi)}"

    @property
    def uris(self) -> list[str]:
        """BIDS URIs of its images."""
        return [bids_uri(part.dwi, self.plan.datasets) for part in self.run.parts]

    @property
    def corrects(self) -> bool:
        """Whether it is corrected before it is fitted."""
        return _corrects(self.plan.settings, self.run)

    @cached_property
    def atlases(self) -> tuple[Atlas, ...]:
        """Those of the command's atlases that serve it."""
        return _atlases(self.plan.settings, self.plan.atlases, self.run)

    @cached_property
    def anatomy(self) -> AnatomyFiles | None:
        """The anatomical image that it is aligned with."""
        return _anatomy(self.plan.settings, self.run)

    @cached_property
    def lesions(self) -> tuple[Lesion, ...]:
        """Its subject's lesion masks, with those that are passed over."""
        image = self.anatomy.image if self.anatomy else None
        settings = self.plan.settings
        return find_lesions(self.run, [settings.bids_dir], image, settings.use_anat)

    @cached_property
    def template_stem(self) -> str:
        """What keeps its files in a template apart from those of its subject's other runs."""
        recorded = recorded_runs(self.names.output_dir, self.run.subject)
        others = [run.source for run in self.plan.runs.used] + [run.source for run in recorded]
        return template_stem(self.run.source, others)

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
        """Stands for the corrected scan, the mask, the tensor maps and the response."""
        inputs: list[object] = [self.run, self.plan.read, self.plan.settings.response]
        inputs += [self.anatomy, self.lesions]
        if self.corrects:
            steps = self.plan.settings.correction
            inputs += [ignore := sorted(steps.ignore), replace(steps, ignore=())]
            with suppress(InputError):  # It is reported when the run is corrected.
                inputs.append(() if "fieldmaps" in ignore else fieldmap_files(self.run))
        return digest(code_digest(), portable(inputs, self.run.dataset))

    @cached_property
    def template_key(self) -> str:
        """Stands for the templates of the output spaces."""
        return digest(portable(self.plan.templates), self.plan.templates and self.template_stem)

    @cached_property
    def atlas_key(self) -> str:
        """Stands for its atlases and their templates."""
        return digest(portable(self.atlases), self.atlases and self.template_stem)

    @cached_property
    def bundle_key(self) -> str:
        """Stands for the named bundles and their definitions."""
        chosen, masks = self.plan.bundles, self.plan.settings.bundle_masks
        return digest(portable(chosen), chosen and self.template_stem, masks)

    def fit_key(self, model: str) -> str:
        """Stands for a model's fODFs and peaks."""
        settings = self.plan.settings
        weights = portable(self.plan.model_files.get(model, shipped_path(model)))
        return digest(self.scan_key, model, weights, settings.seed, settings.peaks)

    def fingerprint(self, model: str | None = None) -> dict[str, str]:
        """The keys of the run's own outputs, or of all that a model adds.

        A part that is not asked for has no key, so a run that has more than is asked is finished.
        """
        if model is None:
            return {"Scan": self.scan_key}
        settings = self.plan.settings
        keys = {
            "Scan": self.scan_key,
            "Fit": self.fit_key(model),
            "Uses": digest(settings.tracking, settings.sloppy),
            "Templates": self.plan.templates and self.template_key,
            "Atlases": self.atlases and self.atlas_key,
            "Bundles": self.plan.bundles and self.bundle_key,
            "Microstructure": settings.microstructure.chosen and digest(settings.microstructure),
            "Anatomy": settings.anatomical_spaces and digest(settings.anatomical_spaces),
        }
        return {name: key for name, key in keys.items() if key}


def with_defaults(settings: Settings) -> Settings:
    """Fill in the default model and apply `--sloppy`."""
    tracking = settings.tracking
    if settings.sloppy:
        tracking = replace(tracking, count=min(tracking.count, _SLOPPY_STREAMLINES))
    return replace(settings, models=settings.models or (DEFAULT_MODEL,), tracking=tracking)


def make_plan(settings: Settings, *, leave_chores: bool = False) -> Plan:
    """Find the runs and check every other input, or raise `InputError`."""
    with exiting_with(ExitCode.USAGE):
        read = ReadSettings(**settings.read)
        plugin = read_plugin(settings.plugin_file) if settings.plugin_file else Plugin()
        asked = (settings.bundles or (), settings.bundle_definitions)
        bundles = select_bundles(*asked) if settings.finds_bundles else None
    model_files = assign_model_files(settings.model_files, settings.models)
    with exiting_with(ExitCode.MISSING_INPUT):
        for model in settings.models:
            if MODELS[model].weights == "shipped":
                require_content(shipped_path(model))
        templates = tuple(
            find_template(space, fetch=settings.fetch_templates) for space in settings.output_spaces
        )
    atlases = find_atlases(
        settings.atlases, spaces=settings.output_spaces, fetch=settings.fetch_templates
    )
    chores: list[Callable[[], None]] = []

    def validate_later(root: Path, subjects: Collection[str]) -> None:
        chores.append(partial(log_findings, root, subjects))

    runs = find_selected(settings, validate_later if leave_chores else log_findings)
    for run in runs.used:
        _atlases(settings, atlases, run)
    _check_anatomy(settings, runs.used)
    _check_maps(settings, runs.used)
    registered = [*templates, *(atlas.template for atlas in atlases if atlas.template)]
    if bundles:
        with exiting_with(ExitCode.MISSING_INPUT):
            registered.append(find_template(OFFLINE_SPACE))
    needs = [memory_gb(run, _corrects(settings, run), registered) for run in runs.used]
    lanes, threads = share_machine(settings, plugin, len(runs.used), max(needs, default=0.0))
    return Plan(
        settings,
        read,
        runs,
        model_files,
        templates,
        plugin,
        lanes,
        threads,
        atlases,
        tuple(chores),
        bundles,
    )


def _corrects(settings: Settings, run: Run) -> bool:
    return settings.correction.enabled and not run.preprocessed


def _anatomy(settings: Settings, run: Run) -> AnatomyFiles | None:
    if not settings.use_anat:
        return None
    if settings.anat:
        return AnatomyFiles(settings.anat)
    return find_anatomy(run, [settings.bids_dir])


def _atlases(settings: Settings, atlases: Sequence[Atlas], run: Run) -> tuple[Atlas, ...]:
    own = _anatomy(settings, run) if atlases else None
    images = [own.image, *anatomical_images(run, [settings.bids_dir])] if own else []
    return atlases_for(atlases, run.source, images)


def _check_anatomy(settings: Settings, runs: Sequence[Run]) -> None:
    """A missing or broken anatomical image matters only if a flag needs it."""
    if settings.anat:
        open_volume(settings.anat)
        if len({run.subject for run in runs}) > 1:
            raise CommandError(
                f"{settings.anat}: is one person's; choose them with --participant-label",
                ExitCode.USAGE,
            )
    for run in runs if settings.anatomical_spaces else ():
        if not _anatomy(settings, run) and entities(run.source).get("space") != "T1w":
            cause = (
                why_no_anatomy(run, [settings.bids_dir])
                if settings.use_anat
                else "--no-anat is set"
            )
            raise CommandError(
                f"{run.dwi}: cannot be written in {settings.anatomical_spaces[0]}: {cause}",
                ExitCode.MISSING_INPUT,
            )


def _check_maps(settings: Settings, runs: Sequence[Run]) -> None:
    """One person's map must not pass for everyone's."""
    for one in settings.maps if len({run.subject for run in runs}) > 1 else ():
        if "{subject}" not in one.pattern and not is_template(named_space(Path(one.pattern).name)):
            raise CommandError(
                f"{one.pattern}: would be every subject's map {one.name}; put {{subject}} in it, "
                "or a template's space- in its name",
                ExitCode.USAGE,
            )
