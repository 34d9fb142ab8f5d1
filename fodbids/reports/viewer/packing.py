"""Images and streamlines as small files in base64, made coarser until they fit their allowance."""

import base64
from collections.abc import Sequence

import nibabel as nib
import numpy as np
from isal import igzip

_RGB = np.dtype([(channel, "u1") for channel in "RGB"])
_LABEL = np.dtype(np.int16)
_STREAMLINES, _POINTS = 4000, 24


def pack_values(values: np.ndarray, affine: np.ndarray, allowance: int) -> str:
    """An (X, Y, Z) map as gzipped NIfTI with 256 levels, one of which is zero."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    found = values[values != 0]
    low, high = (
        np.quantile(found[:: len(found) // 50_000 + 1], [0.001, 0.999]) if len(found) else (0, 1)
    )
    step = (max(high, 0) - min(low, 0)) / 255
    zero = round(-min(low, 0) / step)
    levels = (values / np.float32(step) + (zero + 0.5)).clip(0, 255).astype(np.uint8)
    return _pack_image(levels, affine, allowance, step, -zero * step)


def pack_colours(rgb: np.ndarray, affine: np.ndarray, allowance: int) -> str:
    """An (X, Y, Z, 3) image of bytes as gzipped NIfTI."""
    return _pack_image(np.ascontiguousarray(rgb).view(_RGB)[..., 0], affine, allowance)


def pack_streamlines(streamlines: Sequence[np.ndarray], allowance: int) -> tuple[str, int]:
    """A TCK file of the first streamlines, thinned to a few points each, and their number."""
    kept = streamlines[: min(_STREAMLINES, max(allowance // (16 * (_POINTS + 1)) - 1, 1))]
    lengths = np.array([len(line) for line in kept])
    offsets = np.rint(np.outer(lengths - 1, np.linspace(0, 1, _POINTS))).astype(int)
    points = np.concatenate(kept)[(lengths.cumsum() - lengths)[:, None] + offsets]
    points = np.pad(points, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    distinct = np.diff(offsets, prepend=-1, append=-2) != 0
    body = np.vstack([points[distinct], np.full(3, np.inf)]).astype("<f4").tobytes()
    header = f"mrtrix tracks\ndatatype: Float32LE\ncount: {len(kept)}\nfile: . 80\nEND\n"
    return base64.b64encode(header.encode().ljust(80, b"\0") + body).decode(), len(kept)


def pack_labels(labels: np.ndarray, affine: np.ndarray, allowance: int) -> str:
    """An (X, Y, Z) image of small whole numbers as gzipped NIfTI."""
    return _pack_image(labels.astype(_LABEL), affine, allowance)


def _pack_image(
    stored: np.ndarray, affine: np.ndarray, allowance: int, slope: float = 1, inter: float = 0
) -> str:
    for stride in range(1, max(stored.shape) + 1):
        thinned = stored[::stride, ::stride, ::stride]
        header = nib.Nifti1Header()
        header.set_data_shape(thinned.shape)
        header.set_data_dtype(thinned.dtype)
        header.set_intent("label" if thinned.dtype == _LABEL else "none")
        header.set_slope_inter(slope, inter)
        header.set_qform(affine * [stride, stride, stride, 1], "scanner")
        header.set_sform(affine * [stride, stride, stride, 1], "scanner")
        header.set_data_offset(header.single_vox_offset)
        content = header.binaryblock.ljust(header.single_vox_offset, b"\0") + thinned.tobytes("F")
        text = base64.b64encode(igzip.compress(content, 1, mtime=0)).decode()
        if len(text) <= allowance:
            break
    return text
