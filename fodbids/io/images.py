"""NIfTI images: checked from the header, then read and written one volume at a time."""

import math
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.filebasedimages import ImageFileError
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError

from fodbids.core.frames import same_grid
from fodbids.errors import InputError
from fodbids.inputs.checks.units import in_millimetres
from fodbids.io.atomic import replacing
from fodbids.io.text import naming, require_content

MAX_VOXELS = 100_000_000
MAX_VOLUMES = 4096
MAX_VALUES = 4_000_000_000

_ISAL_ERROR = cast(type[Exception], isal_zlib.error)  # its stub declares an instance
DAMAGE = (OSError, EOFError, ValueError, zlib.error, _ISAL_ERROR, ImageFileError, HeaderDataError)
_TEMPLATE_CODES = (3, 4, 5)
_UNITS = {1: "metres", 3: "micrometres"}
_BEST_GZIP_RATIO = 1032


@dataclass(frozen=True, eq=False)
class Image:
    """An image whose header is sound and whose voxels have not been read.

    Attributes
    ----------
    affine : the sform if it is set, else the qform, in millimetres.
    forms_differ : both are set and place the voxels differently.
    in_template : the header says that the affine leads to a template's space.
    warnings : what is doubtful about the header.
    phase_axis, slice_axis : the image axes that the header gives those roles, if it does.
    """

    path: Path
    shape: tuple[int, ...]
    affine: np.ndarray
    forms_differ: bool
    in_template: bool
    _stored: Any
    warnings: tuple[str, ...] = ()
    phase_axis: int | None = None
    slice_axis: int | None = None

    @property
    def grid(self) -> tuple[int, ...]:
        """The three spatial sizes."""
        return self.shape[:3]

    @property
    def count(self) -> int:
        """Number of volumes."""
        return math.prod(self.shape[3:])

    def volumes(self) -> Iterator[np.ndarray]:
        """Each volume in turn, scaled, as float32."""
        stored = self._stored
        if isinstance(stored, np.ndarray):
            stack = stored.reshape(*self.grid, -1)
            yield from (stack[..., index].astype(np.float32, "F") for index in range(self.count))
            return
        size = math.prod(self.grid) * stored.dtype.itemsize
        try:
            opener: Any = igzip.open if self.path.suffix == ".gz" else ImageOpener
            with opener(str(self.path)) as stream:
                stream.seek(stored.offset)
                for _ in range(self.count):
                    raw = np.frombuffer(stream.read(size), stored.dtype)
                    with np.errstate(over="ignore", invalid="ignore"):
                        volume = raw.reshape(self.grid, order="F").astype(np.float32)
                        if (stored.slope, stored.inter) != (1, 0):
                            volume *= np.float32(stored.slope)
                            volume += np.float32(stored.inter)
                    yield volume
                stream.read(1)  # gzip verifies its checksum only at the end
        except DAMAGE as error:
            raise InputError(f"{self.path}: is cut short or damaged; copy it again") from error


def open_image(path: Path) -> Image:
    """Read and check a header, or raise `InputError`."""
    path = Path(path)
    require_content(path)
    try:
        image = nib.load(path)
        if not isinstance(image, nib.Nifti1Image):
            raise ImageFileError("convert it to .nii or .nii.gz")
    except DAMAGE as error:
        raise InputError(f"{path}: is not a readable NIfTI image ({error})") from error
    room = path.stat().st_size * (1 if path.suffix == ".nii" else _BEST_GZIP_RATIO)
    return _checked(path, image.header, image.dataobj, room)


def hold_image(image: nib.Nifti1Image, name: str) -> Image:
    """Check an image in memory as `open_image` would its file. Messages call it `name`."""
    image = type(image)(image.dataobj, image.affine, image.header)  # the header follows the affine
    try:
        return _checked(Path(name), image.header, np.asanyarray(image.dataobj), math.inf)
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{name}: its voxels cannot be read ({error})") from error


def load_image(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """A whole image as float32, and its affine."""
    image = open_image(path)
    array = np.empty((*image.grid, image.count), np.float32, order="F")
    for index, volume in enumerate(image.volumes()):
        array[..., index] = volume
    return array.reshape(image.shape, order="F"), image.affine


def save_image(path: Path, array: np.ndarray, affine: np.ndarray, code: str = "scanner") -> None:
    """Write `.nii` or `.nii.gz` atomically, with equal sform and qform.

    Booleans are stored as uint8 and 64-bit types as their 32-bit kin. `code` names the space
    that the affine leads to: scanner, mni or template.
    """
    volumes = (array[(..., *index[::-1])] for index in np.ndindex(array.shape[:2:-1]))
    save_volumes(path, volumes, array.shape, array.dtype, affine, code)


def save_volumes(
    path: Path,
    volumes: Iterable[np.ndarray],
    shape: tuple[int, ...],
    dtype: np.dtype,
    affine: np.ndarray,
    code: str,
) -> None:
    """Like `save_image`, for an image whose 3D volumes are made one at a time."""
    narrower = {"bool": "uint8", "float16": "float32", "float64": "float32", "int64": "int32"}
    dtype = np.dtype(narrower.get(dtype.name, dtype.name))
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_qform(affine, code)
    header.set_sform(affine, code)
    header.set_xyzt_units("mm", "sec")
    header.set_data_offset(header.single_vox_offset)
    packer = isal_zlib.compressobj(1, wbits=31)  # four times as fast as zlib, and as small
    packed = Path(path).suffix == ".gz"
    pack = packer.compress if packed else bytes
    with replacing(Path(path)) as partial, partial.open("wb") as stream:
        stream.write(pack(header.binaryblock.ljust(header.single_vox_offset, b"\0")))
        for volume in volumes:
            stream.write(pack(np.ascontiguousarray(volume.T, dtype).data.cast("B")))
        if packed:
            stream.write(packer.flush())


def _checked(path: Path, header: Any, stored: Any, room: float) -> Image:
    shape = tuple(int(size) for size in stored.shape) + (1,) * (3 - len(stored.shape))
    with naming(path):
        _check_size(shape, stored.dtype, room)
        affine, differ, code = placement(header, shape)
    affine, doubt = in_millimetres(affine, _UNITS.get(int(header["xyzt_units"]) % 8, "mm"))
    warnings = [f"The sform and qform of {path.name} differ; the sform was used."] * differ
    warnings += [f"The header of {path.name} {doubt}."] * bool(doubt)
    in_template, axes = code in _TEMPLATE_CODES, header.get_dim_info()[1:]
    return Image(path, shape, affine, differ, in_template, stored, tuple(warnings), *axes)


def _check_size(shape: tuple[int, ...], dtype: np.dtype, room: float) -> None:
    size = " x ".join(map(str, shape))
    if dtype.kind not in "biuf":
        raise InputError(f"holds {dtype.name} voxels; real-valued (magnitude) data are needed")
    if min(shape) < 1:
        raise InputError(f"has no voxels (size {size})")
    for count, limit, what in (
        (math.prod(shape[:3]), MAX_VOXELS, "voxels per volume"),
        (math.prod(shape[3:]), MAX_VOLUMES, "volumes"),
        (math.prod(shape), MAX_VALUES, "values"),
    ):
        if count > limit:
            raise InputError(f"its size, {size}, is over the limit of {limit:,} {what}; crop it")
    if math.prod(shape) * dtype.itemsize > room:
        raise InputError(f"is cut short: too small for the {size} voxels its header declares")


def placement(header: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, bool, int]:
    """The affine, whether the other form disagrees with it, and its NIfTI code."""
    sform, code = header.get_sform(coded=True)
    try:
        qform, qform_code = header.get_qform(coded=True)
    except (ValueError, HeaderDataError):
        qform, qform_code = None, 0
    affine = qform if sform is None else sform
    if affine is None:
        raise InputError(
            "has neither an sform nor a qform, so left and right are unknown; convert it again"
        )
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError("its affine is singular or not finite; convert it again")
    if qform is None or not np.isfinite(qform).all():
        return affine, False, code
    if np.linalg.det(affine) * np.linalg.det(qform) < 0:
        raise InputError(
            "its sform and qform disagree on left and right; find out which is correct and copy "
            "it over the other (fslorient -copysform2qform or -copyqform2sform)"
        )
    return affine, not same_grid(shape, affine, qform), code or qform_code
