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
"""A shell with fewer distinct directions shows a tensor, but no crossing."""
TENSOR_DIRECTIONS = 6
"""A scan must have this many distinct directions."""
MIN_SIDE_DIRECTIONS = TENSOR_DIRECTIONS
"""A further shell is taken unasked if it has this many."""

_SAME_AXIS = np.cos(np.radians(3))
_MAX_CONDITION = 30
_JITTER_STEP = 20
_BAND = 1.35  # highest over lowest b-value; within that, volumes have much the same contrast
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
    shells = np.zeros(len(bvals), int)
    for members in _runs(bvals, b0_threshold, max(tolerance, _JITTER_STEP)):
        shells[members] = _nominal(bvals[members])
    return Gradients(bvals, directions, shells)


def group_volumes(
    bvals: np.ndarray, directions: np.ndarray, b0_threshold: float, tolerance: float
) -> Gradients:
    """The volumes in their shells, or in bands if they form none."""
    gradients = group_shells(bvals, directions, b0_threshold, tolerance)
    if _forms_shells(gradients, tolerance):
        return gradients
    return group_bands(bvals, directions, b0_threshold)


def group_bands(bvals: np.ndarray, directions: np.ndarray, b0_threshold: float) -> Gradients:
    """Group b-values that form no shells into bands, each with a shell's worth of directions."""
    bands: list[np.ndarray] = []

    def is_full(band: np.ndarray) -> bool:
        return len(distinct_axes(directions[band])) >= MIN_DIRECTIONS

    for run in _runs(bvals, b0_threshold, 0):
        if bands and (bvals[run[0]] <= _BAND * bvals[bands[-1][0]] or not is_full(bands[-1])):
            run = np.r_[bands.pop(), run]
        bands.append(run)
    if len(bands) > 1 and not is_full(bands[-1]):
        bands[-2:] = [np.concatenate(bands[-2:])]
    shells = np.zeros(len(bvals), int)
    for band in bands:
        shells[band] = round(bvals[band].mean(), -1)
    return Gradients(bvals, directions, shells, shelled=False)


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
        chosen = chosen | np.isin(gradients.shells, large or gradients.weighted_shells)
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
    enough = [shell for shell in table if shell.directions >= TENSOR_DIRECTIONS]
    if not enough:
        raise InputError(
            f"a shell of at least {TENSOR_DIRECTIONS} distinct directions is needed, "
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


def _runs(bvals: np.ndarray, b0_threshold: float, gap: float) -> list[np.ndarray]:
    """The weighted volumes by rising b-value, parted where that jumps by more than `gap`."""
    order = np.argsort(bvals, kind="stable")
    order = order[bvals[order] > b0_threshold]
    return np.split(order, np.flatnonzero(np.diff(bvals[order]) > gap) + 1) if len(order) else []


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


def _forms_shells(gradients: Gradients, tolerance: float) -> bool:
    """A q-space grid falls into many small groups, and a ramp of b-values into a wide one.

    A cube around a shell (CUSP) leaves many directions in groups too tiny to be shells.
    """
    table = describe_shells(gradients)
    volumes = [shell.volumes for shell in table]
    small = sum(shell.directions < MIN_DIRECTIONS for shell in table)
    grid = len(table) >= 7 and 3 * max(volumes) < sum(volumes) and 4 * small >= len(table)
    widest = 2 * max(tolerance, SHELL_TOLERANCE)
    ramp = any(
        shell.b_max - shell.b_min > max(widest, 0.22 * shell.b)
        and shell.directions >= MIN_SIDE_DIRECTIONS
        for shell in table
    )
    tiny = np.isin(gradients.shells, [s.b for s in table if s.directions < MIN_SIDE_DIRECTIONS])
    strays = len(distinct_axes(gradients.directions[tiny]))
    return not (grid or ramp or (strays > MIN_DIRECTIONS and 5 * tiny.sum() > sum(volumes)))


def _listing(table: Sequence[Shell]) -> str:
    parts = [f"b={shell.b} ({shell.directions} directions)" for shell in table]
    return ", ".join(parts) or "no usable diffusion-weighted volumes"
