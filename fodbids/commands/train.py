"""Train one network and write its model file."""

import logging
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

from fodbids import __version__, console
from fodbids.commands.recordings import label_subjects, read_subjects, study_runs
from fodbids.core.parallel import Workers
from fodbids.correction.preprocessing.scan import fieldmap_files
from fodbids.estimators.contract import Weights
from fodbids.estimators.networks.design import YAO, Design
from fodbids.estimators.registry import MODELS
from fodbids.exit_codes import CommandError, ExitCode
from fodbids.fitting.weights import read_model_file
from fodbids.io import model_cache
from fodbids.io.locks import holding
from fodbids.io.runs import Run
from fodbids.io.text import naming
from fodbids.io.weights import save_weights, shipped_path
from fodbids.settings import Settings
from fodbids.simulation.karimi import Protocol
from fodbids.training.cohort import Labelled, hold_out
from fodbids.training.labelled import LabelledScans
from fodbids.training.recipes import MOST_VOXELS, REVISION, Recipe, recipe_for
from fodbids.training.simulated import USUAL_SNR, simulated_training
from fodbids.training.source import Source

logger = logging.getLogger(__name__)

_FINE_TUNING_RATE = 0.2


@dataclass(frozen=True)
class Training:
    """The options of `fodbids train`. None means the model's default.

    Attributes
    ----------
    study : the scans to learn from; None simulates `directions` at `bvalue` and `snr`.
    start : the model file to fine-tune, or True for the shipped one.
    """

    model: str
    output: Path
    study: Settings | None = None
    bvalue: int | None = None
    directions: int | None = None
    labels: str | None = None
    voxels: int = MOST_VOXELS
    validation_share: float = 0.2
    start: Path | Literal[True] | None = None
    published: bool = False
    scale: float = 1.0
    rescan_weight: float | None = None
    augmentation: str | None = None
    seed: int = 0
    nprocs: int = 1
    overwrite: bool = False
    snr: float | None = None


def run_training(job: Training) -> None:
    """Train, taking up the checkpoint that the same options and inputs left, if any."""
    start_file = shipped_path(job.model) if job.start is True else job.start
    start = read_model_file(start_file, [job.model]) if start_file else None
    runs = study_runs(job.study) if job.study else ()
    with holding(job.output):
        if job.output.exists() and not job.overwrite:
            raise CommandError(
                f"{job.output}: exists; give --overwrite to replace it", ExitCode.CANNOT_CREATE
            )
        inputs = [path for run in runs for path in (*run.files, *fieldmap_files(run))]
        inputs += filter(None, [start_file])
        checkpoints = model_cache.Checkpoints(job.output, _fingerprint(job, inputs))
        shipped = MODELS[job.model].weights == "shipped"
        train = _deep(job, runs) if shipped else _single_shell(job, runs, start)
        logger.info("Training %s", job.model)
        weights = train(
            seed=job.seed,
            workers=Workers(job.nprocs, console.progress(f"Training {job.model}")),
            start=start,
            resume=checkpoints.load(),
            checkpoint=checkpoints.save,
        )
        save_weights(weights, job.output)
        checkpoints.discard()
    logger.info("Validation loss: %s", weights.card["validation_loss"])
    logger.info("Done. Use it with --models %s --model-file %s", job.model, job.output)


def _deep(job: Training, runs: Sequence[Run]) -> Callable[..., Weights]:
    training, validation = (
        [(labelled.recording.scan, labelled.sh) for labelled in part]
        for part in _labelled(job, runs, rescans=False)
    )
    from fodbids.training.deep import train_deep

    return partial(
        train_deep, scale=job.scale, labelled=training, validation=validation, commit=_commit()
    )


def _commit() -> str | None:
    """The commit of this code, with "-dirty" if it was edited; None unless it is a checkout."""
    root = Path(__file__).parents[2]
    if not (root / ".git").exists():
        return None
    words = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        return subprocess.check_output(words, cwd=root, text=True).strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def _single_shell(
    job: Training, runs: Sequence[Run], start: Weights | None
) -> Callable[..., Weights]:
    recipe = _recipe(job)
    source: Source
    validation: Source
    if runs:
        design = Design.of(start) if start else Design.published(job.model)
        parts = _labelled(job, runs, rescans=recipe.rescan_weight > 0)
        source, validation = (LabelledScans(design, part) for part in parts)
        facts = source.describe(recipe)
        if recipe.rescan_weight and not facts["rescans"]:
            logger.warning("No training subject has a second scan: the scan/rescan loss is unused")
        for note in facts["augmentation"]:
            logger.info("Shell augmentation: %s", note)
    else:
        assert job.bvalue and job.directions
        protocol = Protocol(job.bvalue, job.directions, snr=job.snr or USUAL_SNR)
        design, source = simulated_training(job.model, protocol, published=job.published)
        design, validation = Design.of(start) if start else design, source
    from fodbids.training.loop import train_network

    return partial(train_network, design, recipe, source, validation=validation)


def _recipe(job: Training) -> Recipe:
    recipe = recipe_for(job.model, published=job.published, scale=job.scale)
    if job.start:
        recipe = replace(recipe, rate=recipe.rate * _FINE_TUNING_RATE)
    if job.rescan_weight is not None:
        recipe = replace(recipe, rescan_weight=job.rescan_weight)
    if job.augmentation:
        recipe = replace(recipe, augment=job.augmentation == "yes")
    return recipe


def _labelled(
    job: Training, runs: Sequence[Run], *, rescans: bool
) -> tuple[list[Labelled], list[Labelled]]:
    """The scans of the training subjects and of the validation subjects."""
    if not job.study:
        return [], []
    with naming(job.study.bids_dir):
        held = hold_out((run.subject for run in runs), job.validation_share, job.seed)
    logger.info("Held out for validation: %s", ", ".join(f"sub-{name}" for name in sorted(held)))
    scans = label_subjects(
        read_subjects(runs, job.study, job.bvalue, one_shell=MODELS[job.model].shells == "single"),
        job.labels or ("csd" if job.model in YAO else "auto"),
        rescans=rescans,
        voxels=job.voxels // len(runs),
        seed=job.seed,
        workers=Workers(job.nprocs),
    )
    return [s for s in scans if s.subject not in held], [s for s in scans if s.subject in held]


def _fingerprint(job: Training, inputs: Sequence[Path]) -> str:
    """A name for everything that decides the result, which the machine does not."""
    study = job.study and replace(job.study, nprocs=1, memory_gb=None)
    options = asdict(replace(job, study=study, nprocs=1, overwrite=False))
    files = [(path, path.stat().st_size, path.stat().st_mtime) for path in inputs if path.exists()]
    return model_cache.digest([__version__, REVISION, options, files])
