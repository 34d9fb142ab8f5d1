"""Read a BIDS dataset as recordings to train or test on."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory

from fodbids.core.parallel import Workers
from fodbids.errors import InputError, NothingSelected
from fodbids.inputs.reading.scans import LoadedScan, ReadSettings, read_scan
from fodbids.io.runs import Run
from fodbids.scheduling.selection import find_selected
from fodbids.settings import Settings
from fodbids.training.cohort import Labelled, Recording, label_subject

logger = logging.getLogger(__name__)

Subjects = Iterable[tuple[str, Sequence[Recording]]]


def study_runs(settings: Settings) -> tuple[Run, ...]:
    """The selected runs; at least one."""
    runs = find_selected(settings)
    for skipped in runs.skipped:
        logger.warning("Skipped %s: %s", skipped.path, skipped.reason)
    if not runs.used:
        raise NothingSelected(f"{settings.bids_dir}: has no usable diffusion scan")
    return runs.used


def read_recording(run: Run, settings: Settings) -> Recording:
    """Read a run, corrected if it is raw. One whose fibres would be mirrored is refused."""
    reading = ReadSettings(**settings.read)
    if run.preprocessed or not settings.correction.enabled:
        loaded = read_scan(run, reading)
    else:
        loaded = _read_corrected(run, reading, settings)
    check = loaded.qc["GradientCheck"]
    if check["Passed"] is False and not check["Corrected"]:
        raise InputError(f"{run.dwi}: cannot be used as it is. {check['Message']}")
    for warning in loaded.warnings:
        logger.warning("%s: %s", run.source, warning)
    return Recording(str(run.dwi), loaded.scan, loaded.single_shell)


def _read_corrected(run: Run, reading: ReadSettings, settings: Settings) -> LoadedScan:
    from fodbids.correction.preprocessing.files import correct_run

    logger.info("Correcting %s", run.source)
    workers = Workers(settings.nprocs)
    with TemporaryDirectory(prefix="fodbids-") as folder:
        done = correct_run(run, reading, Path(folder), settings.correction.ignore, workers)
        loaded = read_scan(done.run, reading, done.findings)
    return replace(loaded, warnings=tuple(dict.fromkeys((*done.warnings, *loaded.warnings))))


def read_subjects(
    runs: Sequence[Run], settings: Settings, bvalue: int | None, *, one_shell: bool = True
) -> Iterator[tuple[str, list[Recording]]]:
    """Each subject's recordings in turn, at `bvalue` or else at the first scan's main shell.

    Without `one_shell`, scans need have no shell in common.
    """
    for subject, own in groupby(sorted(runs, key=lambda run: run.subject), lambda run: run.subject):
        recordings = [read_recording(run, settings) for run in own]
        if one_shell or bvalue:
            bvalue = bvalue or recordings[0].shell
            recordings = [recording.at_shell(bvalue) for recording in recordings]
        yield subject, recordings


def label_subjects(
    subjects: Subjects, method: str, *, rescans: bool, voxels: int, seed: int, workers: Workers
) -> list[Labelled]:
    """Label so many voxels of every recording, holding one subject's whole scans at a time."""
    labelled = []
    for subject, recordings in subjects:
        logger.info("Labelling %d scan(s) of subject %s", len(recordings), subject)
        labelled += label_subject(
            subject,
            recordings,
            method=method,
            rescans=rescans,
            voxels=voxels,
            seed=seed,
            workers=workers,
        )
    return labelled
