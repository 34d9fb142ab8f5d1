"""Microscopy volumes, which stay on disk and are read block by block, and their transforms."""

import math
import shutil
import struct
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import tifffile
from nibabel.openers import ImageOpener

from fodbids.core.frames import image_axes
from fodbids.errors import InputError
from fodbids.io.images import DAMAGE, placement
from fodbids.io.text import naming, read_rows, require_content

_TIFF = (".tif", ".tiff")
_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


@dataclass(frozen=True, eq=False)
class Stack:
    """An (X, Y, Z) memory map and its affine in millimetres.

    Slicing gives float32 intensities. `oriented` is false if the file does not say where its
    axes point, in which case the world axes are simply column, row and slice.
    """

    stored: np.ndarray
    affine: np.ndarray
    oriented: bool
    slope: float = 1.0
    intercept: float = 0.0

    @property
    def shape(self) -> tuple[int, ...]:
        """The three sizes."""
        return self.stored.shape

    def __getitem__(self, block: tuple[slice, ...]) -> np.ndarray:
        return np.array(self.stored[block], np.float32, order="C") * self.slope + self.intercept


@contextmanager
def open_stack(path: Path, voxel_size: Sequence[float] | None, scratch: Path) -> Iterator[Stack]:
    """Open a NIfTI image, a multi-page TIFF or a folder of TIFF slices.

    `voxel_size` is one or three (x, y, z) lengths in micrometres, for TIFF only. Data that
    cannot be mapped where they are get unpacked under `scratch` for as long as they are open.
    """
    is_tiff = path.is_dir() or path.suffix.lower() in _TIFF
    if not path.is_dir():
        require_content(path)
    if not is_tiff and not path.name.endswith((".nii", ".nii.gz")):
        raise InputError(f"{path}: is not a TIFF file, a folder of TIFF slices or a NIfTI image")
    if is_tiff and len(voxel_size or ()) not in (1, 3):
        raise InputError(f"{path}: a TIFF needs --voxel-size, one or three values in micrometres")
    if voxel_size and not is_tiff:
        raise InputError(f"{path}: its header gives the voxel size; leave out --voxel-size")
    scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".unpacked-", dir=scratch) as folder, naming(path):
        unpacked = Path(folder) / "volume"
        try:
            if voxel_size:
                pages = (_map_slices if path.is_dir() else _map_pages)(path, unpacked)
                affine = np.diag([*np.broadcast_to(voxel_size, 3) / 1000, 1])
                stack = Stack(pages.T, affine, oriented=False)
            else:
                stack = _map_nifti(path, unpacked)
        except InputError:
            raise
        except (*DAMAGE, ImportError, LookupError, struct.error) as error:
            raise InputError(f"cannot be read ({error})") from error
        yield stack


def read_transform(path: Path) -> np.ndarray:
    """A (4, 4) affine from a text file of three or four rows."""
    rows = read_rows(path, small=True)
    if [len(row) for row in rows] not in ([4] * 3, [4] * 4) or rows[3:] not in ([], [[0, 0, 0, 1]]):
        raise InputError(f"{path}: must hold a 4 x 4 matrix whose last row is 0 0 0 1")
    matrix = np.array([*rows[:3], [0, 0, 0, 1]])
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:3, :3]) < 3:
        raise InputError(f"{path}: the matrix is singular or not finite")
    return matrix


def _check_volume(shape: tuple[int, ...], dtype: np.dtype, colour: bool = False) -> None:
    if len(shape) != 3 or colour or dtype.kind not in "biuf":
        raise InputError(
            f"holds {' x '.join(map(str, shape))} {dtype.name} values; "
            "one grey-level channel in three dimensions is needed"
        )


def _map_pages(path: Path, unpacked: Path) -> np.ndarray:
    with tifffile.TiffFile(path) as file:
        series = file.series[0]
        if len(file.series) > 1 and len(series.shape) == 2:  # written one slice at a time
            return _gather((page.asarray() for page in file.pages), len(file.pages), unpacked)
        _check_volume(series.shape, series.dtype, colour=bool({"S", "C"} & set(series.axes)))
        if series.dataoffset is None:
            return series.asarray(out=str(unpacked), maxworkers=1)
    return tifffile.memmap(path, mode="r")


def _map_slices(folder: Path, unpacked: Path) -> np.ndarray:
    paths = [str(p) for p in folder.glob("[!.]*") if p.suffix.lower() in _TIFF]
    if not paths:
        raise InputError("holds no TIFF files")
    return _gather(map(tifffile.imread, tifffile.natural_sorted(paths)), len(paths), unpacked)


def _gather(slices: Iterator[np.ndarray], count: int, unpacked: Path) -> np.ndarray:
    first = next(slices)
    _check_volume((count, *first.shape), first.dtype)
    volume = np.memmap(unpacked, first.dtype, "w+", shape=(count, *first.shape))
    volume[0] = first
    for index, image in enumerate(slices, 1):
        if (image.shape, image.dtype) != (first.shape, first.dtype):
            raise InputError(f"slice {index + 1} differs from the first in size or data type")
        volume[index] = image
    return volume


def _map_nifti(path: Path, unpacked: Path) -> Stack:
    image = nib.load(path)
    if not isinstance(image, nib.Nifti1Image):
        raise InputError("is not a NIfTI volume")
    stored: Any = image.dataobj
    shape = image.shape[:3] if math.prod(image.shape[3:]) == 1 else image.shape
    _check_volume(shape, stored.dtype)
    scale = _MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
    affine = np.diag([scale, scale, scale, 1]) @ placement(image.header, shape)[0]
    image_axes(affine)  # refuses shear, under which the filters would not be round
    if path.suffix == ".gz":
        with ImageOpener(str(path)) as source, unpacked.open("wb") as target:
            shutil.copyfileobj(source, target)
        path = unpacked
    volume = np.memmap(path, stored.dtype, "r", stored.offset, shape, "F")
    return Stack(volume, affine, True, float(stored.slope), float(stored.inter))
