"""Find the diffusion runs of a dataset and decide which are worth fitting."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fodbids.core.shells import B0_THRESHOLD, MIN_DIRECTIONS, distinct_axes
from fodbids.errors import InputError, InvalidDataset, NothingSelected
from fodbids.io.images import open_image
from fodbids.io.layout_pipelines import PIPELINES, find_pipeline_runs
from fodbids.io.naming import entities
from fodbids.io.runs import Run, Runs, Skipped, stem
from fodbids.io.tables import read_table

INPUT_TYPES = ("auto", "bids", "qsiprep", *PIPELINES)


def find_runs(
    bids_dir: Path,
    *,
    participants: Sequence[str] = (),
    sessions: Sequence[str] = (),
    filter_file: Path | None = None,
    database_dir: Path | None = None,
    derivatives: Sequence[Path] = (),
    input_type: str = "auto",
    validate: bool = True,
    merge: bool = False,
    b0_threshold: float = B0_THRESHOLD,
) -> Runs:
    """List the runs to fit and those left out. `used` may be empty.

    A damaged run is listed as used, so that it fails on its own when it is read. If
    `derivatives` names preprocessed datasets, their runs replace those of `bids_dir`, and
    `input_type` describes them. `merge` joins the runs of each session.
    """
    if input_type not in INPUT_TYPES:
        raise InputError(f"input type {input_type!r} is not one of {', '.join(INPUT_TYPES)}")
    subjects = {label.removeprefix("sub-") for label in participants or ()}
    visits = {label.removeprefix("ses-") for label in sessions or ()}
    own_type = "auto" if derivatives else input_type
    found = _search(bids_dir, own_type, subjects, filter_file, database_dir, validate, False)
    runs, skipped = list(found.used), list(found.skipped)
    if derivatives:
        raw, runs = runs, []
        for folder in derivatives:
            found = _search(folder, input_type, subjects, filter_file, None, validate, True)
            runs += found.used
            skipped += found.skipped
        covered = {run.subject for run in runs}
        for run in raw:
            reason = "replaced by" if run.subject in covered else "its subject is not in"
            skipped.append(Skipped(run.dwi, run.subject, f"{reason} the preprocessed data"))

    where = f"{bids_dir} (as indexed in {database_dir})" if database_dir else bids_dir
    if missing := subjects - {run.subject for run in runs} - {item.subject for item in skipped}:
        raise NothingSelected(f"{where}: has no diffusion image for {_labels('sub', missing)}")
    if runs and visits and not visits & {run.session for run in runs}:
        raise NothingSelected(f"{where}: has no diffusion image for {_labels('ses', visits)}")

    by_source: dict[str, Run] = {}
    for run in sorted(runs, key=lambda run: (run.source, "_desc-preproc" not in run.dwi.name)):
        if visits and run.session not in visits:
            skipped.append(Skipped(run.dwi, run.subject, "its session was not requested"))
        elif (first := by_source.setdefault(run.source, run)) is not run:
            skipped.append(Skipped(run.dwi, run.subject, f"another version of {first.dwi.name}"))
    used = list(by_source.values())
    if merge:
        used = _merged(_long_enough(used, 1, b0_threshold, skipped))
    used = _long_enough(used, MIN_DIRECTIONS, b0_threshold, skipped)
    return Runs(tuple(used), tuple(sorted(skipped, key=lambda item: item.path)))


def _search(
    root: Path,
    kind: str,
    subjects: set[str],
    filter_file: Path | None,
    database_dir: Path | None,
    validate: bool,
    preprocessed: bool,
) -> Runs:
    root = Path(root).absolute()
    if not root.is_dir():
        raise InvalidDataset(f"{root}: is not a folder")
    looks_bids = any(
        any(root.glob(pattern)) for pattern in ("sub-*/dwi/*.nii*", "sub-*/*/dwi/*.nii*")
    )
    for pipeline in PIPELINES:
        if kind == pipeline or (kind == "auto" and not looks_bids):
            runs = find_pipeline_runs(root, pipeline)
            if runs and filter_file:
                raise InputError(f"{filter_file}: filters need BIDS names, which {root} lacks")
            if runs:
                return Runs(tuple(r for r in runs if not subjects or r.subject in subjects), ())
    if kind in PIPELINES:
        layout = PIPELINES[kind]
        raise InvalidDataset(f"{root}: holds no <subject>/{layout.folder}/{layout.dwi}.nii.gz")

    from fodbids.io.layout_bids import find_bids_runs  # pybids takes a second to import

    return find_bids_runs(
        root,
        subjects,
        filter_file=Path(filter_file) if filter_file else None,
        database_dir=Path(database_dir) if database_dir else None,
        validate=validate,
        preprocessed=preprocessed,
        qsiprep=kind == "qsiprep",
    )


def _merged(runs: Iterable[Run]) -> list[Run]:
    """One run per session and space, named by the entities its parts share."""
    groups = defaultdict(list)
    for run in runs:
        groups[run.subject, run.session, entities(run.source).get("space")].append(run)
    merged = []
    for first, *others in groups.values():
        shared = {
            key: value
            for key, value in entities(first.source).items()
            if all(entities(other.source).get(key) == value for other in others)
        }
        merged.append(replace(first, source=stem(shared), merged=tuple(others)))
    return merged


def _long_enough(
    runs: Iterable[Run], needed: int, b0_threshold: float, skipped: list[Skipped]
) -> list[Run]:
    """The runs with `needed` directions. The others are added to `skipped`."""
    kept = []
    for run in runs:
        if reason := _shortfall(run, needed, b0_threshold):
            skipped += [Skipped(part.dwi, part.subject, reason) for part in run.parts]
        else:
            kept.append(run)
    return kept


def _shortfall(run: Run, needed: int, b0_threshold: float) -> str | None:
    """Why a sound run cannot be fitted. Damage is left for the reader to report."""
    directions = []
    try:
        for part in run.parts:
            image = open_image(part.dwi)
            if image.count <= MIN_DIRECTIONS and not (part.bvec or part.world_table):
                return f"has only {image.count} volume(s) and no gradient table"
            table = read_table(part, image, b0_threshold=b0_threshold, scaling="no")
            directions += list(table.directions[table.directions.any(1)])
    except InputError:
        return None
    count = len(distinct_axes(np.reshape(directions, (-1, 3))))
    if not count:
        return f"has no diffusion directions above b={b0_threshold:g}"
    if count < needed:
        return f"has only {count} distinct direction(s); {needed} are needed"
    return None


def _labels(key: str, labels: set[str]) -> str:
    return ", ".join(f"{key}-{label}" for label in sorted(labels))
