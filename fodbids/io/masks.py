"""Supplied masks."""

from pathlib import Path

import numpy as np

from fodbids.core.frames import same_grid
from fodbids.core.mask import resample_mask
from fodbids.errors import InputError
from fodbids.io.images import Image, open_image
from fodbids.io.naming import entities


def read_mask(path: Path, scan: Image) -> tuple[np.ndarray, bool]:
    """A mask on the scan's grid, and whether it had to be resampled.

    Positive voxels are inside, but a map of values between 0 and 1 is cut at half its maximum.
    """
    image = open_image(path)
    if image.count != 1:
        raise InputError(f"{path}: has {image.count} volumes, but a mask has one")
    values = np.nan_to_num(list(image.volumes())[0])
    mask = values > (values.max() / 2 if 0 < values.max() < 1.001 else 0)
    if not mask.any():
        raise InputError(f"{path}: the mask is empty")
    if image.grid == scan.grid and same_grid(scan.grid, image.affine, scan.affine):
        return mask, False
    if _in_other_space(image, scan):
        raise InputError(
            f"{path}: its name or header puts it in another space than {scan.path.name}; "
            "register it to the scan first"
        )
    mask = resample_mask(mask, image.affine, scan.grid, scan.affine)
    if not mask.any():
        raise InputError(f"{path}: does not overlap {scan.path.name}; register it to the scan")
    return mask, True


def _in_other_space(mask: Image, scan: Image) -> bool:
    ours, theirs = (entities(image.path.name).get("space") for image in (scan, mask))
    if ours and theirs:
        return ours != theirs
    return (mask.in_template or (theirs or "").startswith("MNI")) and not scan.in_template
