"""Judge whether labels lie on a brain, and came there unharmed."""

import numpy as np
from nibabel.affines import apply_affine
from scipy.ndimage import binary_dilation

from fodbids.core.frames import same_grid
from fodbids.errors import InputError

_SLACK = 2  # voxels by which labels may overhang a mask
_LEAST_INSIDE = 0.1
_LEAST_NEAR = 0.9
_CUT_FACE = 0.25
_MOST_BETWEEN = 0.15  # of all changes of label; CerebrA has 0.02, and 0.3 or more if interpolated
_SAMPLE = 200_000


def check_placement(
    labels: np.ndarray,
    grid: np.ndarray,
    mask: np.ndarray,
    affine: np.ndarray,
    owner: str,
    remedy: str,
) -> None:
    """Raise `InputError` unless labels with the affine `grid` lie on the brain of `owner`.

    Labels on the mask's own grid were made for it, and need only touch the brain.
    """
    inside, near = overlap(labels, grid, mask, affine)
    on_grid = labels.shape == mask.shape and same_grid(mask.shape, affine, grid)
    if inside < _LEAST_INSIDE:
        raise InputError(
            f"misses the brain of {owner}, which holds {100 * inside:.0f} % of its labelled "
            f"voxels; {remedy}"
        )
    if near < _LEAST_NEAR and not on_grid:
        raise InputError(
            f"seems to be in another space: {100 * (1 - near):.0f} % of its labelled voxels lie "
            f"clear of the brain of {owner}; {remedy}"
        )


def overlap(
    labels: np.ndarray, grid: np.ndarray, mask: np.ndarray, affine: np.ndarray
) -> tuple[float, float]:
    """The shares of labelled voxels that lie in a mask, and in or next to it.

    Where the image's edge cuts through the brain, as in a slab, labels beyond it do not count.
    """
    labelled = np.argwhere(labels)
    voxels = labelled[:: len(labelled) // _SAMPLE + 1]
    voxels = np.rint(apply_affine(np.linalg.inv(affine) @ grid, voxels)).astype(int)
    for axis, others in enumerate(((1, 2), (0, 2), (0, 1))):
        areas = mask.sum(axis=others)
        first, last = areas[[0, -1]] > _CUT_FACE * areas.max()
        place = voxels[:, axis]
        voxels = voxels[~((first & (place < 0)) | (last & (place >= len(areas))))]
    if not len(voxels):
        return 0.0, 0.0
    padded = np.pad(mask, _SLACK + 1)
    at = tuple((voxels + _SLACK + 1).clip(0, np.array(padded.shape) - 1).T)
    around = binary_dilation(padded, np.ones((3, 3, 3), bool), _SLACK)
    return float(padded[at].mean()), float(around[at].mean())


def seems_interpolated(labels: np.ndarray) -> bool:
    """Whether labels were blended and rounded, which draws false regions along every border.

    Labels then pass from one region to the next through the numbers between theirs.
    """
    changes = between = 0
    for axis in range(3):
        line = np.moveaxis(labels, axis, 0)
        rise = np.sign(np.diff(line, axis=0)).astype(np.int8)
        far_apart = np.abs(line[2:] - line[:-2]) > 2  # 1, 2, 3 may well be a row of tissues
        changes += int(np.count_nonzero(rise))
        between += int(np.count_nonzero((rise[1:] * rise[:-1] > 0) & far_apart))
    return between > _MOST_BETWEEN * changes
