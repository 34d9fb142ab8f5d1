"""A scan handed over as bare files, nibabel images or arrays, outside any dataset."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from fodbids.errors import InputError
from fodbids.inputs.reading.settings import ReadSettings
from fodbids.inputs.reading.tables import (
    CheckedTable,
    as_vectors,
    check_table,
    read_bvals,
    read_bvecs,
)
from fodbids.io.images import Image, hold_image, open_image
from fodbids.io.text import naming


@dataclass(frozen=True, eq=False)
class Given:
    """A scan without a dataset. Messages name what is in memory by its attribute here.

    Attributes
    ----------
    dwi, mask : a path, a nibabel image or an array. A mask array lies on the scan's grid.
    bvals, bvecs : paths or arrays, as in FSL's files. A DIPY `GradientTable` as `bvals` gives both.
    affine : (4, 4) voxel indices to world millimetres, if `dwi` is an array.
    """

    dwi: Any
    bvals: Any
    bvecs: Any = None
    mask: Any = None
    affine: Any = None

    def image(self) -> Image:
        """The diffusion image, with its header checked."""
        placed = _is_path(self.dwi) or isinstance(self.dwi, nib.spatialimages.SpatialImage)
        if placed and self.affine is not None:
            raise InputError("affine: is for an array; this dwi has an affine of its own")
        if not placed and self.affine is None:
            raise InputError("dwi: an array needs an affine, or left and right are unknown")
        return given_image(self.dwi, self.affine, "dwi")

    def mask_image(self, scan: Image) -> Image | None:
        """The mask, if there is one."""
        if isinstance(self.mask, np.ndarray) and self.mask.shape[:3] != scan.grid:
            raise InputError(f"mask: has the shape {self.mask.shape}, but the scan {scan.grid}")
        return None if self.mask is None else given_image(self.mask, scan.affine, "mask")

    def table(self, image: Image, settings: ReadSettings) -> CheckedTable:
        """The checked table. Vectors follow FSL's convention unless the settings name another."""
        bvals, bvecs = self.bvals, self.bvecs
        if hasattr(bvals, "bvecs"):
            if bvecs is not None:
                raise InputError("bvecs: leave it out, since the gradient table holds the vectors")
            bvals, bvecs = bvals.bvals, bvals.bvecs
        if bvecs is None:
            raise InputError("bvecs: is needed, unless bvals is a DIPY GradientTable")
        bval_name, bvals = _numbers(bvals, "bvals", read_bvals, np.ravel)
        bvec_name, vectors = _numbers(bvecs, "bvecs", read_bvecs, as_vectors)
        return check_table(
            bvals,
            vectors,
            image,
            (bval_name, bvec_name),
            convention="fsl" if settings.bvec_convention == "auto" else settings.bvec_convention,
            b0_threshold=settings.b0_threshold,
            scaling=settings.bvalue_scaling,
        )


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def given_image(value: Any, affine: Any, name: str) -> Image:
    """A path, a nibabel image, or an array with this affine. Messages call the last two `name`."""
    if _is_path(value):
        return open_image(value)
    if isinstance(value, nib.Nifti1Image):
        return hold_image(value, name)
    if isinstance(value, nib.spatialimages.SpatialImage):
        value, affine = value.dataobj, value.affine
    array, affine = np.asanyarray(value), np.asarray(affine, float)
    if array.ndim < 3 or array.dtype.kind not in "biuf":
        raise InputError(f"{name}: must be a path, a nibabel image or a real array of 3 or 4 axes")
    if affine.shape != (4, 4) or not np.isfinite(affine).all() or not np.linalg.det(affine):
        raise InputError(f"{name}: its affine must be a finite 4 x 4 matrix that is not singular")
    return Image(Path(name), array.shape, affine, False, False, array)


def _numbers(
    value: Any, name: str, read: Callable[[Path], np.ndarray], arrange: Callable[..., np.ndarray]
) -> tuple[Path, np.ndarray]:
    if _is_path(value):
        return Path(value), read(Path(value))
    try:
        numbers = np.array(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: must be a path or an array of numbers") from None
    with naming(Path(name)):
        return Path(name), arrange(numbers)
