"""Choose the volumes to fit, and account for those left out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fodbids.core import harmonics, shells
from fodbids.core.scan import Gradients


@dataclass(frozen=True, eq=False)
class Selection:
    """What is used of a series of N volumes.

    Attributes
    ----------
    volumes, gradients : the numbers of the M chosen volumes, and their table.
    kept : (M,) which of those outlast down-sampling.
    is_b0, is_weighted : (N,) over the whole series; a trace image is neither.
    single_shell : the nominal b-value for single-shell models.
    rows : the JSON-ready shell table, unused shells included.
    """

    volumes: np.ndarray
    gradients: Gradients
    kept: np.ndarray
    is_b0: np.ndarray
    is_weighted: np.ndarray
    single_shell: int
    rows: list[dict[str, Any]]
    warnings: list[str]


def select(
    bvals: np.ndarray,
    directions: np.ndarray,
    *,
    wanted: Sequence[float] = (),
    tolerance: float = shells.SHELL_TOLERANCE,
    b0_threshold: float = shells.B0_THRESHOLD,
    count: int | None = None,
) -> Selection:
    """Take the `wanted` shells, or all but tiny ones, with at most `count` directions each."""
    is_b0 = bvals <= b0_threshold
    is_weighted = ~is_b0 & directions.any(1)
    acquired = np.flatnonzero(is_b0 | is_weighted)
    whole = shells.group_shells(bvals[acquired], directions[acquired], b0_threshold, tolerance)
    chosen = shells.select_volumes(whole, wanted, tolerance)
    gradients = whole.take(chosen)
    kept = shells.thin_directions(gradients, count) if count else np.ones(chosen.sum(), bool)
    used = {shell.b: shell for shell in shells.describe_shells(gradients.take(kept))}
    main = shells.main_shell(list(used.values()))

    warnings = []
    if len(traces := np.flatnonzero(~is_b0 & ~is_weighted)):
        warnings.append(
            f"Volume(s) {', '.join(map(str, traces))} (from 0) have a b-value but no direction. "
            "They were taken for scanner-computed trace images and left out."
        )
    references = bvals[is_b0]
    b0 = shells.Shell(0, references.min(), references.max(), len(references), 0, 0)
    rows = [_row(b0, b0, "reference")]
    for shell in shells.describe_shells(whole):
        if shell.b == main.b:
            note = "single-shell models use it: most directions (45 are enough), then highest b"
        elif shell.b in used:
            note = "multi-shell models use it"
        elif wanted:
            note = "not requested"
        else:
            note = "too few directions"
            warnings.append(
                f"The shell at b={shell.b} has only {shell.directions} direction(s) and was left "
                "out. Name it with --shell to use it."
            )
        rows.append(_row(shell, used.get(shell.b), note))
    if main.order < harmonics.DEFAULT_ORDER:
        warnings.append(
            f"The {main.directions} directions at b={main.b} determine spherical harmonics up to "
            f"order {main.order}. Finer detail in an fODF of order {harmonics.DEFAULT_ORDER} "
            "comes from the model's constraints or training."
        )
    return Selection(acquired[chosen], gradients, kept, is_b0, is_weighted, main.b, rows, warnings)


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
