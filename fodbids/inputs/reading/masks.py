"""Supplied masks: brought onto the scan's grid, and checked by their names and headers."""

import numpy as np
from nibabel.affines import voxel_sizes

from fodbids.core.frames import same_grid
from fodbids.errors import InputError
from fodbids.inputs.masking.brain import resample_mask
from fodbids.inputs.masking.supplied import binarise
from fodbids.io.images import Image
from fodbids.io.naming import entities
from fodbids.io.text import naming

_NATIVE = (None, "dwi", "orig", "native", "individual", "scanner")


def place_mask(
    image: Image, scan: Image, own: dict[str, str]
) -> tuple[np.ndarray, bool, list[str]]:
    """A mask on the grid of a scan whose entities are `own`, if it was resampled, and warnings."""
    named = entities(image.path.name)
    with naming(image.path):
        if image.count != 1:
            raise InputError(f"has {image.count} volumes, but a mask has one")
        mask, how = binarise(list(image.volumes())[0])
        doubts = [how, _other_scan(named, own)]
        resampled = image.grid != scan.grid or not same_grid(scan.grid, image.affine, scan.affine)
        if resampled:
            doubts += [_other_space(image, scan, named, own), _other_header(image, scan)]
            mask = resample_mask(mask, image.affine, scan.grid, scan.affine)
        if not mask.any():
            raise InputError(f"does not overlap {scan.path.name}; register it to the scan")
    return mask, resampled, [f"The mask {image.path.name} {doubt}." for doubt in doubts if doubt]


def is_native(space: str | None) -> bool:
    """Whether a `space-` label, or its absence, means the grid of the scan as acquired."""
    return space in _NATIVE


def _other_scan(named: dict[str, str], own: dict[str, str]) -> str | None:
    differing = [
        key for key in ("sub", "ses") if key in own and named.get(key, own[key]) != own[key]
    ]
    if "sub" in differing:
        raise InputError(
            f"is named for sub-{named['sub']}, not sub-{own['sub']}. A mask applies to every run "
            f"of the command: pass --participant-label {named['sub']}, or rename the mask"
        )
    if differing:
        return f"is named for ses-{named['ses']}, and the head may lie otherwise in this session"
    return None


def _other_space(
    mask: Image, scan: Image, named: dict[str, str], own: dict[str, str]
) -> str | None:
    ours, theirs = own.get("space"), named.get("space", named.get("tpl"))
    if ours == theirs and ours:
        return None
    standard = mask.in_template or (theirs or "").startswith("MNI") or "tpl" in named
    if not (is_native(ours) or is_native(theirs)) or (standard and not scan.in_template):
        raise InputError(
            f"its name or header puts it in another space than {scan.path.name}; "
            "register it to the scan first"
        )
    if is_native(theirs):
        return None
    return f"is named for space-{theirs}; it was resampled as if that were aligned with the scan"


def _other_header(mask: Image, scan: Image) -> str | None:
    """A mask of the scan's shape was most likely drawn on it, whatever its affine says."""
    if mask.grid != scan.grid:
        return None
    advice = "If it was made from this scan, save it with the scan's affine"
    sizes = [np.sort(voxel_sizes(image.affine)) for image in (mask, scan)]
    if not np.allclose(sizes[0], sizes[1], rtol=0.01):
        theirs, ours = (" x ".join(f"{side:.3g}" for side in size) for size in sizes)
        raise InputError(
            f"has the shape of {scan.path.name} but another affine, with voxels of {theirs} mm "
            f"instead of {ours}, as if its header had been lost. {advice}"
        )
    if resample_mask(np.ones(mask.grid, bool), mask.affine, scan.grid, scan.affine).all():
        return None  # the same voxels, stored in another order
    return f"has the scan's shape but another affine, and was resampled. {advice}"
