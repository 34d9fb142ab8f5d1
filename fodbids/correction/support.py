"""Which steps a scan can support, and a sentence for each that it cannot."""

import numpy as np

from fodbids.core.scan import Gradients
from fodbids.correction.geometry import Body
from fodbids.correction.outliers import MIN_VOLUMES
from fodbids.correction.shell import MIN_FOR_EDDY

_FULL_VIEW = 0.9
_LEAST_RADIUS, _LEAST_CROP_RADIUS = 4, 12  # voxels


def limits(body: Body, gradients: Gradients) -> tuple[set[str], dict[str, str]]:
    """The steps to leave out, and notes, each under the step that it bears on."""
    radius = body.radius / body.voxel if body.free.sum() >= 2 else 0
    is_crop = body.mask.mean() > _FULL_VIEW
    dropped, notes = set(), {}
    if radius < (_LEAST_CROP_RADIUS if is_crop else _LEAST_RADIUS):
        dropped = {"motion", "eddy"}
        notes["motion"] = (
            "Motion and eddy currents were not corrected: the image shows too small a piece of "
            "tissue to register."
        )
    elif not body.free.all():
        notes["motion"] = (
            "Motion was corrected within the plane of the slices only: they are too few or too "
            "thick to interpolate between. The figures of motion leave out any across them."
        )
    if is_crop and not dropped:
        dropped = {"eddy"}
        notes["eddy"] = (
            "Eddy currents were not corrected: tissue fills the image, so there is no outline to "
            "show them."
        )
    counts = np.unique(gradients.shells[~gradients.is_b0], return_counts=True)[1]
    if not dropped and counts.max(initial=0) < MIN_FOR_EDDY:
        dropped = {"eddy"}
        notes["eddy"] = (
            f"Eddy currents were not corrected: with under {MIN_FOR_EDDY} volumes in a shell they "
            "cannot be told from motion."
        )
    if (references := np.count_nonzero(gradients.is_b0)) < MIN_VOLUMES:
        notes["outliers"] = (
            f"With {'one b=0 volume' if references == 1 else 'two b=0 volumes'}, only the weighted "
            "volumes could be searched for dropped slices, and drift rests on their levels."
        )
    return dropped, notes


def slice_axes(body: Body, known: int | None, phase_axis: int | None) -> list[int]:
    """The axes that the slices may be stacked along, the likeliest first."""
    if known is not None:
        return [known]
    if not body.free.all():
        return [int(np.flatnonzero(~body.free)[-1])]
    odd = np.abs(np.log(body.sizes / np.median(body.sizes))) > 0.05
    axes = [axis for axis in (2, 1, 0) if axis != phase_axis]
    return sorted(axes, key=lambda axis: not odd[axis])


def phase_axes(body: Body, known: int | None, slice_axis: int | None) -> list[int]:
    """The axes that phase encoding may run along."""
    axes = [known] if known is not None else [axis for axis in (1, 0, 2) if axis != slice_axis]
    return [axis for axis in axes if body.free[axis]]
