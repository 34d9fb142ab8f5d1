"""Choose the volumes to fit, and account for those left out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fodbids.core import shells
from fodbids.core.scan import Gradients
from fodbids.inputs.checks import coverage
from fodbids.inputs.checks.levels import listing


@dataclass(frozen=True, eq=False)
class Selection:
    """What is used of a series of N volumes.

    Attributes
    ----------
    volumes, gradients : the numbers of the M chosen volumes, and their table.
    kept : (M,) which of those outlast down-sampling.
    is_b0, is_weighted : (N,) over the whole series; a volume that cannot be fitted is neither.
    single_shell : the nominal b-value for single-shell models.
    rows : the JSON-ready shell table, unused shells included.
    sound : the numbers of the volumes that could be fitted, chosen or not, and their table.
    traces : the numbers of the trace images.
    """

    volumes: np.ndarray
    gradients: Gradients
    kept: np.ndarray
    is_b0: np.ndarray
    is_weighted: np.ndarray
    single_shell: int
    rows: list[dict[str, Any]]
    warnings: list[str]
    sound: tuple[np.ndarray, Gradients] | None = None
    traces: Sequence[int] = ()


def select(
    bvals: np.ndarray,
    directions: np.ndarray,
    *,
    wanted: Sequence[float] = (),
    tolerance: float = shells.SHELL_TOLERANCE,
    b0_threshold: float = shells.B0_THRESHOLD,
    count: int | None = None,
    without: np.ndarray | None = None,
) -> Selection:
    """Take the `wanted` shells, or all but tiny ones, with at most `count` directions each.

    The volumes numbered in `without` are treated as if they had not been acquired.
    """
    present = ~np.isin(np.arange(len(bvals)), [] if without is None else without)
    traces = present & (bvals > b0_threshold) & ~directions.any(1)
    rungs = present & coverage.ladder(bvals, directions, b0_threshold, tolerance)
    rungs &= ~np.isclose(bvals[:, None], np.array(wanted, float), rtol=0.05).any(1)
    is_b0 = present & ~rungs & (bvals <= b0_threshold)
    is_weighted = present & ~rungs & ~traces & ~is_b0
    shells.require_reference(bvals[present], is_b0)
    acquired = np.flatnonzero(is_b0 | is_weighted)
    whole = shells.group_volumes(bvals[acquired], directions[acquired], b0_threshold, tolerance)
    chosen = shells.select_volumes(whole, wanted, tolerance)
    gradients, listed = whole.take(chosen), whole
    if wanted and not whole.shelled:  # such as the shell inside a cube
        table = gradients.bvals, gradients.directions
        gradients = listed = shells.group_volumes(*table, b0_threshold, tolerance)
    kept = shells.thin_directions(gradients, count) if count else np.ones(chosen.sum(), bool)
    used = {shell.b: shell for shell in shells.describe_shells(gradients.take(kept))}
    main = shells.main_shell(list(used.values()))

    warnings = []
    if traces.any():
        warnings.append(
            f"Volume(s) {listing(np.flatnonzero(traces))} (from 0) have a b-value but no "
            "direction. They were taken for scanner-computed trace images and left out."
        )
    if rungs.any():
        warnings.append(
            f"The {rungs.sum()} volumes at b={bvals[rungs].min():g} to {bvals[rungs].max():g} "
            "form a ladder of small steps with few directions each, as for perfusion (IVIM). "
            "They were left out."
        )
    references = bvals[is_b0]
    b0 = shells.Shell(0, references.min(), references.max(), len(references), 0, 0)
    rows = [_row(b0, b0, "reference")]
    for shell in shells.describe_shells(listed):
        if not gradients.shelled:
            note = "a band of b-values, since the scan has no shells"
        elif shell.b == main.b:
            note = "it is the best sampled shell, so single-shell models use it too"
        elif shell.b in used:
            note = "multi-shell models use it"
        elif wanted:
            note = "not requested"
        else:
            note = "too few directions"
            warnings.append(
                f"The shell at b={shell.b} has only {shell.directions} direction(s) and was left "
                f"out. To use it, pass --shell {' '.join(map(str, sorted({*used, shell.b})))}."
            )
        rows.append(_row(shell, used.get(shell.b), note))
    warnings += coverage.coverage_warnings(gradients.take(kept), main)
    facts = main.b, rows, warnings, (acquired, whole), np.flatnonzero(traces).tolist()
    return Selection(acquired[chosen], gradients, kept, is_b0, is_weighted, *facts)


def _row(acquired: shells.Shell, used: shells.Shell | None, note: str) -> dict[str, Any]:
    return {
        "BValue": acquired.b,
        "Lowest": round(float(acquired.b_min), 3),
        "Highest": round(float(acquired.b_max), 3),
        "Volumes": acquired.volumes,
        "Used": used is not None,
        "VolumesUsed": used.volumes if used else 0,
        "Directions": (used or acquired).directions,
        "Order": (used or acquired).order,
        "Note": note,
    }
