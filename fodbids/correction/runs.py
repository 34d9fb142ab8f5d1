"""Estimate the movement within a run, and between two runs."""

from dataclasses import dataclass, field

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from fodbids.core.parallel import Workers
from fodbids.core.scan import Gradients
from fodbids.correction.geometry import Body
from fodbids.correction.motion import Diverged, align_shells, link_shells
from fodbids.correction.resampling import resample
from fodbids.correction.rigid import register
from fodbids.correction.shell import Shell

_LEAST_LIKENESS = 0.6


@dataclass(eq=False)
class Movement:
    """What happened to the N volumes of a run.

    Attributes
    ----------
    rigid : (N, 4, 4) in the body's frame, from the reference pose to that of each volume.
    shears : (N, 4, 4) from there to where eddy currents put the signal.
    replaced : (volume, slice) of each dropped slice, along `slice_axis`.
    failure : why the estimate of movement was dropped, if it was.
    """

    rigid: np.ndarray
    shears: np.ndarray
    eddy_axis: int | None = None
    slice_axis: int | None = None
    replaced: list[tuple[int, int]] = field(default_factory=list)
    failure: str | None = None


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
            body, own := np.flatnonzero(gradients.shells == b), gradients.directions[own], b, moves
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
    for dropouts in found:
        result.replaced += dropouts.replaced
        if dropouts.replaced:
            result.slice_axis = dropouts.axes[0]
    return result


def align_runs(body: Body, fixed: np.ndarray, moving: np.ndarray, alike: bool) -> np.ndarray | None:
    """(4, 4) rigid transform of the frame between two runs' mean images, or None if none fits.

    `alike` says that they have one contrast, so that they must agree once they are aligned.
    """
    if not (fixed.any() and moving.any()):
        return None
    # A head may have been taken out and put back, so the search starts from its centres of mass.
    apart = np.subtract(ndimage.center_of_mass(moving), ndimage.center_of_mass(fixed))
    start = from_matvec(np.eye(3), apart * body.sizes * body.free * alike)
    found = register(body, fixed, moving, np.linalg.solve(body.to_frame, start), body.sizes)
    if found is None:
        return None
    moved, seen = resample(moving, body.in_voxels(start @ found))
    near = seen & ndimage.maximum_filter(body.mask, 5)
    if alike and not (near.any() and np.corrcoef(fixed[near], moved[near])[0, 1] > _LEAST_LIKENESS):
        return None
    return start @ found
