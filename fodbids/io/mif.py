"""Write MRtrix3's own image format, whose axes may be longer than NIfTI-1's."""

from pathlib import Path

import numpy as np
from nibabel.affines import voxel_sizes

from fodbids.io.atomic import replacing

_TYPES = {"f": ("Float32LE", "<f4"), "i": ("UInt32LE", "<u4")}
_HEADER_BYTES = 1024


def save_mif(path: Path, array: np.ndarray, affine: np.ndarray | None = None, **keys: int) -> Path:
    """An array of three or more axes, of floats or counts. `keys` go into the header."""
    affine = np.eye(4) if affine is None else affine
    sizes, (name, dtype) = voxel_sizes(affine), _TYPES[array.dtype.kind]
    fields = [
        ("dim", array.shape),
        ("vox", [*sizes, *[1] * (array.ndim - 3)]),
        ("layout", [f"+{axis}" for axis in range(array.ndim)]),
        ("datatype", [name]),
        *(("transform", row) for row in affine[:3] / [*sizes, 1]),
        *((key, [value]) for key, value in keys.items()),
        ("file", [f". {_HEADER_BYTES}"]),
    ]
    lines = ["mrtrix image", *(f"{k}: {','.join(map(str, v))}" for k, v in fields), "END", ""]
    with replacing(path) as partial:
        header = "\n".join(lines).encode().ljust(_HEADER_BYTES, b"\0")
        partial.write_bytes(header + array.astype(dtype).tobytes("F"))
    return path
