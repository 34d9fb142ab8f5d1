"""Group volumes into shells, choose among the shells, and thin out their directions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fodbids.core import harmonics
from fodbids.core.scan import Gradients
from fodbids.core.sphere import spread_subset
from fodbids.errors import InputError

B0_THRESHOLD = 50.0
SHELL_TOLERANCE = 80.0
MIN_DIRECTIONS = 12
"""At least one shell must have this many distinct directions."""
MIN_SIDE_DIRECTIONS = 6
"""A further shell is taken unasked if it has this many."""

_SAME_AXIS = np.cos(np.radians(3))
_MAX_CONDITION = 30
_JITTER_STEP = 20
_WEAKEST_SHELL = 200
_FULL = harmonics.coefficient_count(harmonics.DEFAULT_ORDER)


@dataclass(frozen=True)
class Shell:
    """One row of a scan's shell table.

    Attributes
    ----------
    b, b_min, b_max : the nominal b-value and the range as acquired.
    directions : distinct axes among the volumes.
    order : the highest SH order, up to 8, that those axes determine.
    """

    b: int
    b_min: float
    b_max: float
    volumes: int
    directions: int
    order: int


def distinct_axes(axes: np.ndarray) -> np.ndarray:
    """Indices of (N, 3) unit axes that are over 3 degrees from every axis kept before them."""
    kept: list[int] = []
    for index, axis in enumerate(axes):
        if not (np.abs(axes[kept] @ axis) > _SAME_AXIS).any():
            kept.append(index)
    return np.array(kept, int)


def group_shells(
    bvals: np.ndarray, directions: np.ndarray, b0_threshold: float, tolerance: float
) -> Gradients:
    """Start a new shell wherever the sorted b-values jump by more than `tolerance`."""
    shells, gap = np.zeros(len(bvals), int), max(tolerance, _JITTER_STEP)
    order = np.argsort(bvals, kind="stable")
    order = order[bvals[order] > b0_threshold]
    for members in np.split(order, np.flatnonzero(np.diff(bvals[order]) > gap) + 1):
        if len(members):
            shells[members] = _nominal(bvals[members])
    return Gradients(bvals, directions, shells)


def describe_shells(gradients: Gradients) -> list[Shell]:
    """The weighted shells, ascending."""
    table = []
    for b in gradients.weighted_shells:
        part = gradients.take(gradients.shells == b)
        axes = part.directions[distinct_axes(part.directions)]
        low, high = float(part.bvals.min()), float(part.bvals.max())
        table.append(Shell(b, low, high, len(part.bvals), len(axes), _supported_order(axes)))
    return table


def select_volumes(
    gradients: Gradients, wanted: Sequence[float] = (), tolerance: float = SHELL_TOLERANCE
) -> np.ndarray:
    """(N,) True on b=0 volumes and on those within `tolerance` of a `wanted` b-value.

    With none wanted, every shell that is not tiny is taken.
    """
    table = describe_shells(gradients)
    require_reference(gradients.bvals, gradients.is_b0)
    _refuse_unshelled(table, tolerance, wanted)
    chosen = gradients.is_b0
    for b in filter(None, wanted):
        near = np.abs(gradients.bvals - b) <= tolerance
        if not near.any():
            raise InputError(
                f"no volume is within {tolerance:g} of b={b:g}; the scan has {_listing(table)}"
            )
        chosen = chosen | near
    if not wanted:
        large = [shell.b for shell in table if shell.directions >= MIN_SIDE_DIRECTIONS]
        chosen = chosen | np.isin(gradients.shells, large)
    return chosen


def require_reference(bvals: np.ndarray, is_b0: np.ndarray) -> None:
    """Raise `InputError` without a b=0 volume. A real shell is never offered as one."""
    if is_b0.any():
        return
    lowest = bvals[bvals <= bvals.min() + _JITTER_STEP * 2].max()
    advice = (
        f"If that is the reference, pass --b0-threshold {np.ceil(lowest):g}"
        if lowest <= min(_WEAKEST_SHELL, bvals.max() / 4)
        else "Add the b=0 volumes that were acquired with it"
    )
    raise InputError(f"there is no b=0 volume: the lowest b-value is {bvals.min():g}. {advice}")


def main_shell(table: Sequence[Shell]) -> Shell:
    """The shell for single-shell models: most directions (45 are enough), then highest b."""
    enough = [shell for shell in table if shell.directions >= MIN_DIRECTIONS]
    if not enough:
        raise InputError(
            f"a shell of at least {MIN_DIRECTIONS} distinct directions is needed, "
            f"but the selection has {_listing(table)}"
        )
    spread = [shell for shell in enough if shell.order >= 2]
    if not spread:
        raise InputError("the gradient directions lie in a plane or on a cone, not all around")
    return max(spread, key=lambda shell: (min(shell.directions, _FULL), shell.b))


def thin_directions(gradients: Gradients, count: int) -> np.ndarray:
    """(N,) True on b=0 volumes and on at most `count` well-spread volumes of each shell."""
    chosen = gradients.is_b0
    for b in gradients.weighted_shells:
        volumes = np.flatnonzero(gradients.shells == b)
        axes = gradients.directions[volumes]
        subsets = [
            spread_subset(axes, min(count, len(axes)), first) for first in range(len(axes))[:32]
        ]
        energies = [((axes[subset] @ axes[subset].T) ** 8).sum() for subset in subsets]
        chosen[volumes[subsets[int(np.round(energies, 4).argmin())]]] = True
    return chosen


def _nominal(bvals: np.ndarray) -> int:
    """The roundest number that the jitter allows."""
    middle = float(np.median(bvals))
    for step in (100, 50, 10):
        if bvals.min() <= (rounded := round(middle / step) * step) <= bvals.max():
            return rounded
    return max(round(middle), 1)


def _supported_order(axes: np.ndarray) -> int:
    highest = min(harmonics.order_of(len(axes)), harmonics.DEFAULT_ORDER)
    for order in range(highest, 0, -2):
        if np.linalg.cond(harmonics.basis(axes, order)) < _MAX_CONDITION:
            return order
    return 0


def _refuse_unshelled(table: Sequence[Shell], tolerance: float, wanted: Sequence[float]) -> None:
    """A q-space grid falls into many small groups, and a ramp of b-values into a wide one."""
    volumes = [shell.volumes for shell in table]
    small = sum(shell.directions < MIN_DIRECTIONS for shell in table)
    grid = len(table) >= 7 and 3 * max(volumes) < sum(volumes) and 4 * small >= len(table)
    widest = 2 * max(tolerance, SHELL_TOLERANCE)
    ramp = any(
        shell.b_max - shell.b_min > max(widest, 0.22 * shell.b)
        and shell.directions >= MIN_SIDE_DIRECTIONS
        and (
            not wanted
            or any(shell.b_min - tolerance <= b <= shell.b_max + tolerance for b in wanted)
        )
        for shell in table
    )
    if grid or ramp:
        raise InputError(
            f"the b-values ({table[0].b_min:g} to {table[-1].b_max:g}) do not form shells, as in "
            "DSI or other q-space sampling. fodbids needs single-shell or multi-shell data"
        )


def _listing(table: Sequence[Shell]) -> str:
    parts = [f"b={shell.b} ({shell.directions} directions)" for shell in table]
    return ", ".join(parts) or "no usable diffusion-weighted volumes"
