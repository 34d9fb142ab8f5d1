"""Which of the runs found are fitted: one version of each, joined on request, and long enough."""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from fodbids.core.frames import same_grid
from fodbids.core.shells import MIN_DIRECTIONS, TENSOR_DIRECTIONS, distinct_axes
from fodbids.errors import InputError
from fodbids.inputs.reading.tables import read_table
from fodbids.io.images import Image, open_image
from fodbids.io.naming import entities
from fodbids.io.runs import Run, Skipped, stem

_KEPT_APART = ("sub", "ses", "space", "res", "rec", "part", "echo", "chunk")
"""Runs that differ in these hold the same measurements twice, or other anatomy."""


@dataclass(frozen=True, eq=False)
class _Contents:
    """What header and table say of a run. `directions` is None for a few volumes without table."""

    image: Image
    directions: np.ndarray | None
    references: int


def one_version(runs: Iterable[Run], skipped: list[Skipped]) -> list[Run]:
    """One run for each source. Where nothing shows which is meant, it fails and says so."""
    versions: dict[str, list[Run]] = defaultdict(list)
    for run in runs:
        if run not in versions[run.source]:
            versions[run.source].append(run)
    chosen = []
    for _, found in sorted(versions.items()):
        finished = [run for run in found if entities(run.dwi.name).get("desc") == "preproc"]
        first, *rivals = finished or found
        rivals = [run for run in rivals if run.dataset == first.dataset]  # the first named wins
        reason = f"another version of {first.dwi.name}"
        skipped += [Skipped(run.dwi, run.subject, reason) for run in found if run is not first]
        chosen.append(replace(first, problem=_dilemma(first, rivals[0])) if rivals else first)
    return chosen


def fit_for_use(
    runs: list[Run], merge: bool, b0_threshold: float, skipped: list[Skipped]
) -> list[Run]:
    """The runs with enough directions, merged if asked. The others are added to `skipped`.

    A damaged run is kept, for the reader to report.
    """
    contents = {run.dwi: _contents(run, b0_threshold) for run in runs}
    sessions = defaultdict(list)
    for run in runs:
        pairs = entities(run.source)
        sessions[tuple(pairs.get(key) for key in _KEPT_APART)].append(run)
    kept = []
    for session in sessions.values():
        if merge and any(run.preprocessed for run in session):
            reason = "replaced by the preprocessed data"
            skipped += [Skipped(r.dwi, r.subject, reason) for r in session if not r.preprocessed]
            session = [run for run in session if run.preprocessed]
        held = [(run, contents[run.dwi]) for run in session]
        # Beside a fuller run, one of a few directions is a reference for its distortion.
        full = any(own and not _shortfall([own], b0_threshold, MIN_DIRECTIONS) for _, own in held)
        least = MIN_DIRECTIONS if full else TENSOR_DIRECTIONS
        for run in _joined(held) if merge else [_alone(*each, held) for each in held]:
            if shortfall := _shortfall([contents[p.dwi] for p in run.parts], b0_threshold, least):
                skipped += [Skipped(part.dwi, part.subject, shortfall) for part in run.parts]
            else:
                kept.append(run)
    return kept


def _dilemma(run: Run, rival: Run) -> str:
    if run.dwi.parent != rival.dwi.parent:
        return f"{rival.dwi} would also be named {run.source}; rename one of their folders"
    stages = [entities(each.dwi.name).get("desc") for each in (run, rival)]
    if stages[0] == stages[1]:
        return f"{rival.dwi.name} is the same run; remove one of the two"
    queries = " or ".join(json.dumps({"dwi": {"desc": stage}}) for stage in stages)
    return (
        f"{rival.dwi.name} is another version of this run, and neither is desc-preproc. Choose "
        f"the finished one with a --bids-filter-file that holds {queries}"
    )


def _contents(run: Run, b0_threshold: float) -> _Contents | None:
    if run.problem:
        return None
    try:
        image = open_image(run.dwi)
        if image.count <= MIN_DIRECTIONS and not (run.bvec or run.world_table):
            return _Contents(image, None, 0)
        table = read_table(run, image, b0_threshold=b0_threshold, scaling="no")
    except InputError:
        return None
    directions = table.directions[table.directions.any(1)]
    return _Contents(image, directions, int((table.bvals <= b0_threshold).sum()))


def _is_weighted(contents: _Contents | None) -> bool:
    return contents is None or (contents.directions is not None and len(contents.directions) > 0)


def _references(run: Run, own: _Contents, session: list[tuple[Run, _Contents | None]]) -> list[Run]:
    """The session's runs of b=0 volumes alone on a run's grid; those encoded alike, if any are."""
    found = [
        other
        for other, its in session
        if its
        and its.references
        and not _is_weighted(its)
        and its.image.grid == own.image.grid
        and same_grid(own.image.grid, own.image.affine, its.image.affine)
    ]
    way = entities(run.source).get("dir")
    return [other for other in found if entities(other.source).get("dir") == way] or found


def _alone(run: Run, own: _Contents | None, session: list[tuple[Run, _Contents | None]]) -> Run:
    """A run that is fitted by itself, which it cannot be if its references are in another."""
    if own is None or own.references:
        return run
    holders = _references(run, own, session) or [
        other for other, its in session if its and its.references and _is_weighted(its)
    ]
    if not holders:
        return run
    problem = f"has no b=0 volume, but {holders[0].dwi.name} has; pass --merge-runs to join them"
    return replace(run, problem=problem)


def _joined(session: list[tuple[Run, _Contents | None]]) -> list[Run]:
    """One run named by the entities that its parts share, and the runs that it has no use for."""
    weighted = [(run, own) for run, own in session if _is_weighted(own)]
    parts = [run for run, _ in weighted]
    if not parts:
        return [run for run, _ in session]
    if (own := weighted[0][1]) and all(its and not its.references for _, its in weighted):
        parts = _references(parts[0], own, session) + parts
    first, *others = parts
    shared = {
        key: value
        for key, value in entities(first.source).items()
        if all(entities(other.source).get(key) == value for other in others)
    }
    unused = [run for run, _ in session if run not in parts]
    return [replace(first, source=stem(shared), merged=tuple(others)), *unused]


def _shortfall(parts: list[_Contents | None], b0_threshold: float, least: int) -> str | None:
    """Why a sound run cannot be fitted."""
    directions = []
    for part in parts:
        if part is None:
            return None
        if part.directions is None:
            return f"has only {part.image.count} volume(s) and no gradient table"
        directions.append(part.directions)
    count = len(distinct_axes(np.concatenate(directions)))
    if not count:
        return f"has no diffusion directions above b={b0_threshold:g}"
    if count < TENSOR_DIRECTIONS:
        return f"has only {count} distinct direction(s); {TENSOR_DIRECTIONS} are needed"
    if count < least:
        return f"has only {count} distinct directions, and its session has a fuller run"
    return None
