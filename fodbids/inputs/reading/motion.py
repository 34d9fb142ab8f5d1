"""How much the head moved, as the pipeline that corrected a scan has recorded it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fodbids.errors import InputError
from fodbids.inputs.reading.findings import Findings
from fodbids.io import delimited, text
from fodbids.statistics.variables import to_numbers

_HEAD_RADIUS = 50.0  # mm, at which rotations count as displacement (Power et al., 2012)
_DISPLACEMENT = ("framewise_displacement", "framewisedisplacement", "fd")
_POSE = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def record_motion(files: Sequence[Path | None], findings: Findings) -> None:
    """Note the motion of a scan from the file of each of its runs, if all have one."""
    paths = [path for path in files if path]
    if len(paths) < len(files):
        return
    try:
        steps = np.concatenate([_displacements(path) for path in paths])
    except InputError as error:
        findings.warnings.append(f"The head's motion is unknown. {error}.")
        return
    findings.qc["Motion"] = {
        "MeanFramewiseDisplacement": round(float(steps.mean()), 3),
        "MaxFramewiseDisplacement": round(float(steps.max()), 3),
        "Sources": [path.name for path in paths],
    }


def _displacements(path: Path) -> np.ndarray:
    """In mm, between successive volumes, from a table of confounds or FSL eddy's parameters."""
    if path.suffix == ".tsv":
        steps = _of_confounds(path)
    else:
        poses = [row[:6] for row in text.read_rows(path)]
        steps = _of_poses(np.array(poses)) if {*map(len, poses)} == {6} else np.empty(0)
    steps = steps[np.isfinite(steps)]
    if not len(steps) or steps.min() < 0:
        raise InputError(f"{path}: has neither framewise displacements nor six motion parameters")
    return steps


def _of_confounds(path: Path) -> np.ndarray:
    rows = delimited.read_rows(path, [(*_DISPLACEMENT, *_POSE)])
    lines = [f"{path}, line {number}" for number in rows.cells]

    def column(place: int) -> np.ndarray:
        return to_numbers(rows.columns[place], [own[place] for own in rows.cells.values()], lines)

    if (place := rows.place(_DISPLACEMENT)) is not None:
        steps = column(place)
        return steps[1:] if len(steps) and steps[0] == 0 else steps  # the first volume has none
    poses = [column(place) for name in _POSE if (place := rows.place([name])) is not None]
    return _of_poses(np.column_stack(poses)) if len(poses) == len(_POSE) else np.empty(0)


def _of_poses(poses: np.ndarray) -> np.ndarray:
    """From (N, 6) translations in mm and rotations in radians."""
    return np.abs(np.diff(poses, axis=0)) @ np.repeat([1, _HEAD_RADIUS], 3)
