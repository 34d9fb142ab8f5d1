"""Estimate the movement within a run, and between two runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from fodbids.core.parallel import Workers
from fodbids.core.scan import Gradients
from fodbids.correction.geometry import Body
from fodbids.correction.motion import Diverged, align_shells, link_shells
from fodbids.correction.resampling import resample
from fodbids.correction.rigid import is_better, register
from fodbids.correction.shell import Shell
from fodbids.inputs.masking.brain import THIN

_LEAST_LIKENESS = 0.6
_CONFIRMED_BEYOND = 0.5  # voxels
_LEAST_SLAB = 4  # slices that can show a move across them
_WORSE = 1.05  # times its misfit as recorded; less is chance
_UNLIKE = 3.0  # times the shell's usual misfit


@dataclass(eq=False)
class Movement:
    """What happened to the N volumes of a run.

    Attributes
    ----------
    rigid : (N, 4, 4) in the body's frame, from the reference pose to that of each volume.
    shears : (N, 4, 4) from there to where eddy currents put the signal.
    replaced : (volume, slice) of each dropped slice, along `slice_axis`.
    failure : why the estimate of movement was dropped, if it was.
    timed : the shells that were placed by timing alone.
    unmoved : the volumes that are left as recorded, since their estimate made them fit worse.
    unlike : the volumes that still differ much from their prediction.
    through_plane : roughly, the most millimetres by which the head left the plane of a thin slab.
    """

    rigid: np.ndarray
    shears: np.ndarray
    eddy_axis: int | None = None
    slice_axis: int | None = None
    replaced: list[tuple[int, int]] = field(default_factory=list)
    failure: str | None = None
    timed: list[int] = field(default_factory=list)
    unmoved: list[int] = field(default_factory=list)
    unlike: list[int] = field(default_factory=list)
    through_plane: float = 0.0


def estimate_movement(
    data: np.ndarray,
    body: Body,
    gradients: Gradients,
    *,
    moves: bool,
    eddy_axes: list[int],
    slice_axes: list[int],
    workers: Workers,
) -> Movement:
    """Find how the volumes of `data` lie, and patch their dropped slices in place.

    The directions are in the body's frame. The reference is the first volume of the lowest shell.
    """
    shells = [
        Shell(
            body,
            own := np.flatnonzero(gradients.shells == b),
            gradients.directions[own],
            b,
            moves,
            gradients.bvals[own],
        )
        for b in np.unique(gradients.shells).tolist()
    ]
    result = Movement(*np.tile(np.eye(4), (2, data.shape[3], 1, 1)))
    found = []
    try:
        found = align_shells(data, shells, eddy_axes, slice_axes, workers)
        placed = link_shells(data, shells, workers)
    except Diverged as error:
        for dropouts in found:
            dropouts.restore()
        result = estimate_movement(
            data, body, gradients, moves=False, eddy_axes=[], slice_axes=slice_axes, workers=workers
        )
        result.failure = str(error)
        return result
    for shell, rigid in zip(shells, placed, strict=True):
        result.rigid[shell.volumes] = rigid
        if shell.axis is not None:
            result.shears[shell.volumes] = body.shears(shell.eddies, shell.axis)
            result.eddy_axis = shell.axis
        if shell.is_timed:
            result.timed.append(shell.b)
        if len(shell.volumes) > 1 and (moves or shell.axis is not None):
            _review(shell, result)
    for dropouts in found:
        result.replaced += dropouts.replaced
        if dropouts.replaced:
            result.slice_axis = dropouts.axes[0]
    return result


def _review(shell: Shell, movement: Movement) -> None:
    """Withdraw the estimate of each volume that fits the others better as it was recorded."""
    volumes, estimated = shell.volumes, shell.matrices()
    recorded = estimated @ np.linalg.inv(movement.shears[volumes] @ movement.rigid[volumes])
    after, before = shell.misfits(estimated, recorded)
    worse = volumes[after > _WORSE * before]
    movement.rigid[worse] = movement.shears[worse] = np.eye(4)
    movement.unmoved += worse.tolist()
    left = np.minimum(after, before)
    movement.unlike += volumes[left > _UNLIKE * np.median(left)].tolist()
    if shell.moves and _LEAST_SLAB <= min(shell.body.mask.shape) < THIN:
        movement.through_plane = max(movement.through_plane, shell.through_plane())


def align_runs(
    body: Body,
    fixed: np.ndarray,
    moving: np.ndarray,
    alike: bool,
    witnesses: Sequence[np.ndarray] = (),
) -> np.ndarray | None:
    """(4, 4) rigid transform of the frame between two runs' mean images, or None if none fits.

    `alike` says that they have one contrast, so that they must agree once they are aligned.
    `witnesses` are the same two of another shell, which are not fitted but must gain too.
    """
    if not (fixed.any() and moving.any()):
        return None
    # A head may have been taken out and put back, so the search starts from its centres of mass.
    apart = np.subtract(ndimage.center_of_mass(moving), ndimage.center_of_mass(fixed))
    start = from_matvec(np.eye(3), apart * body.sizes * body.free * alike)
    found = register(body, fixed, moving, np.linalg.solve(body.to_frame, start), body.sizes)
    if found is None:
        return None
    moved, seen = resample(moving, body.in_voxels(offset := start @ found))
    near = seen & ndimage.maximum_filter(body.mask, 5)
    if alike and not (near.any() and np.corrcoef(fixed[near], moved[near])[0, 1] > _LEAST_LIKENESS):
        return None
    if body.distance(offset) < _CONFIRMED_BEYOND * body.voxel:
        return offset
    fixed, moving = witnesses or (fixed, moving)
    return offset if is_better(body, fixed, moving, np.eye(4), offset) else None


def mismatch(body: Body, fixed: np.ndarray, moving: np.ndarray, offset: np.ndarray) -> float:
    """The RMS difference of two runs' images once aligned and at one gain, over their mean."""
    moved, seen = resample(moving, body.in_voxels(offset))
    # The blur keeps out noise, and what interpolation cannot restore.
    first, second = (
        ndimage.uniform_filter(each, 1 + 2 * body.free)[seen & body.mask] for each in (fixed, moved)
    )
    return float(np.std(first / first.mean() - second / second.mean())) if second.any() else 0.0
