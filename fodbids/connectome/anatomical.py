"""Labels made on an anatomical image, where the head lay otherwise than in the scan."""

import numpy as np
from nibabel.affines import apply_affine

from fodbids.connectome.atlases import Atlas
from fodbids.connectome.placement import overlap
from fodbids.core.frames import same_grid
from fodbids.errors import InputError

_CLEARLY_BETTER = 0.03  # share of the labelled voxels that one placement has more in the brain
_NEGLIGIBLE_MM = 1.5


def placed_grid(
    atlas: Atlas,
    labels: np.ndarray,
    grid: np.ndarray,
    mask: np.ndarray,
    affine: np.ndarray,
    to_scan: np.ndarray | None,
) -> tuple[np.ndarray, list[str]]:
    """The affine that places labels on a scan, and warnings.

    `to_scan` leads from the world of the atlas's anatomical image, if that could be aligned.
    """
    if atlas.in_scan_space or (labels.shape == mask.shape and same_grid(mask.shape, affine, grid)):
        return grid, []
    by_header = f"{atlas.image.name} is on another grid than the scan, and was placed by its header"
    if to_scan is None and atlas.made_on_anatomy and atlas.anatomy:
        raise InputError(
            f"{atlas.image}: cannot be placed, as {atlas.anatomy.name} was not aligned"
        )
    if to_scan is None:
        return grid, [
            f"{by_header} alone. If it was made on a T1w image, the head may have moved by a "
            "centimetre or more since: put that image in anat/, or give it with --anat."
        ]
    aligned, brain = to_scan @ grid, apply_affine(affine, np.argwhere(mask))
    apart = np.linalg.norm(apply_affine(to_scan, brain) - brain, axis=1).mean()
    gain = overlap(labels, aligned, mask, affine)[0] - overlap(labels, grid, mask, affine)[0]
    if gain > (-_CLEARLY_BETTER if atlas.made_on_anatomy else _CLEARLY_BETTER):
        return aligned, []
    if atlas.made_on_anatomy:
        return grid, [f"{by_header}, which fits the brain better than its anatomical image's pose."]
    return grid, [
        f"{by_header}. If it was made on the anatomical image, it is {apart:.0f} mm off: put "
        "space-T1w in its name and its table's."
    ] * bool(apart > _NEGLIGIBLE_MM and gain > -_CLEARLY_BETTER)
