"""The unit of length that an image's header declares."""

import numpy as np
from nibabel.affines import voxel_sizes

_MILLIMETRES = {"mm": 1.0, "metres": 1e3, "micrometres": 1e-3}
_SMALLEST, _LARGEST = 0.01, 50.0
"""Millimetres between which the shortest side of an MRI voxel lies."""


def in_millimetres(affine: np.ndarray, unit: str) -> tuple[np.ndarray, str | None]:
    """The affine in millimetres, and what the user should know about its header, if anything.

    A unit that makes the voxels absurd, where millimetres would not, is a wrong label.
    """
    side, factor = float(voxel_sizes(affine).min()), _MILLIMETRES[unit]
    if _SMALLEST <= side * factor <= _LARGEST:
        note = f"gives lengths in {unit}. They were converted, and the outputs are in millimetres"
        return np.diag([factor] * 3 + [1]) @ affine, note if unit != "mm" else None
    if _SMALLEST <= side <= _LARGEST:
        return affine, f"gives voxels of {side:g} {unit}; that was taken to mean millimetres"
    return np.diag([factor] * 3 + [1]) @ affine, (
        f"gives voxels of {side:g} {unit}, which is implausible. Lengths and volumes in the "
        "outputs are wrong if the header is"
    )
