"""Single-fibre response files in MRtrix3's format: one row of zonal SH per shell."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fodbids.core.calibration import Calibration, with_white_response
from fodbids.core.shells import B0_THRESHOLD, SHELL_TOLERANCE
from fodbids.errors import InputError
from fodbids.io.atomic import replacing
from fodbids.io.text import read_rows, read_text

_MAX_SCALE = 10


def read_response(path: Path, shells: Sequence[int]) -> np.ndarray:
    """(S, orders) rows for the nominal b-values in `shells`, which start with 0.

    A `# Shells:` comment lets a file hold further shells. A file without a b=0 row gets NaN
    there; `apply_response` fills that in.
    """
    rows = read_rows(path)
    table = np.array([row + [0] * (max(map(len, rows)) - len(row)) for row in rows])
    if not np.isfinite(table).all() or (table[:, 0] <= 0).any():
        raise InputError(f"{path}: every row must be finite and start with a positive number")
    if not table[:, 1:].any():
        raise InputError(f"{path}: is isotropic; give the white-matter response")
    absent = np.full((1, table.shape[1]), np.nan)
    listed = re.search(r"^\s*#\s*Shells:([\d.,e+ \t]*)", read_text(path), re.MULTILINE)
    bvals = np.array(re.findall(r"\d+(?:\.\d*)?(?:e\+?\d+)?", listed[1]) if listed else [], float)
    if len(bvals) != len(table):
        if len(table) not in (len(shells), len(shells) - 1):
            raise InputError(
                f"{path}: has {len(table)} row(s), but the scan's shells are "
                f"b={', '.join(map(str, shells))}; give one row each or select with --shell"
            )
        return np.vstack([absent, table])[-len(shells) :]
    chosen = [table[bvals.argmin()] if bvals.min() <= B0_THRESHOLD else absent[0]]
    for b in shells[1:]:
        if np.abs(bvals - b).min() > SHELL_TOLERANCE:
            raise InputError(
                f"{path}: has no row for b={b}, only for b={listed and listed[1].strip()}"
            )
        chosen.append(table[np.abs(bvals - b).argmin()])
    return np.array(chosen)


def apply_response(path: Path, calibration: Calibration) -> Calibration:
    """The calibration with a file's single-fibre response in place of the estimated one."""
    white = read_response(path, calibration.shells)
    scale = white[1, 0] / calibration.white[1, 0]
    if not 1 / _MAX_SCALE < scale < _MAX_SCALE:
        raise InputError(
            f"{path}: is {scale:.2g} times as bright as this scan's white matter; "
            "a response must be in the scan's own intensity units"
        )
    if np.isnan(white[0, 0]):
        white[0] = 0
        white[0, 0] = scale * calibration.white[0, 0]
    return with_white_response(calibration, white)


def write_response(path: Path, calibration: Calibration) -> None:
    """Write the single-fibre response, as `dwi2fod msmt_csd` reads it."""
    header = "Shells: " + ",".join(map(str, calibration.shells))
    with replacing(path) as partial:
        np.savetxt(partial, calibration.white, "%.9g", header=header)
