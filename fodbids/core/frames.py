"""The frames in which gradient directions are stored, and their relation to the world."""

import numpy as np
from nibabel.affines import voxel_sizes

from fodbids.errors import InputError

CONVENTIONS = ("fsl", "voxel", "world")
MAX_SHEAR_DEGREES = 0.5


def image_axes(affine: np.ndarray) -> np.ndarray:
    """Orthogonal (3, 3) matrix whose columns are the image axes in the world.

    Rounding in a header is absorbed; real shear leaves directions undefined and is refused.
    """
    axes = affine[:3, :3] / voxel_sizes(affine)
    shear = np.degrees(np.arcsin(min(np.abs(axes.T @ axes - np.eye(3)).max(), 1)))
    if shear > MAX_SHEAR_DEGREES:
        raise InputError(
            f"the voxel axes are sheared by {shear:.1f} degrees (limit {MAX_SHEAR_DEGREES}); "
            "resample the scan to a rectangular grid and rotate its vectors to match"
        )
    left, _, right = np.linalg.svd(axes)
    return left @ right


def table_frame(affine: np.ndarray, convention: str) -> np.ndarray:
    """Orthogonal (3, 3) matrix F such that `vectors @ F.T` are in the world frame.

    `voxel` vectors follow the image axes. So do `fsl` vectors, which BIDS prescribes, but with
    the first component negated in a right-handed image.
    """
    axes = image_axes(affine)
    handed = [-1 if np.linalg.det(axes) > 0 else 1, 1, 1]
    return {"fsl": axes * handed, "voxel": axes, "world": np.eye(3)}[convention]


def same_grid(shape: tuple[int, ...], first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two affines put every voxel of a grid within a twentieth of a voxel."""
    corners = np.indices((2, 2, 2)).reshape(3, -1) * np.array(shape[:3])[:, None]
    shift = (first - second)[:3] @ np.vstack([corners, np.ones(8)])
    return bool(np.linalg.norm(shift, axis=0).max() < voxel_sizes(first).min() / 20)
