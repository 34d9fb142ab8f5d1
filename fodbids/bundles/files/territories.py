"""A run's territories on disk, so that a map can be profiled without finding the bundles again.

The file is a NumPy `.npz` of plain arrays: `format`; the `shape` of the scan's grid; the bundles'
`names` and the `counts` of their entries; and each entry's `voxels`, `nodes` and `weights`. A voxel
is a row of the run's brain mask, in C order, and `rows` is how many that mask has.
"""

import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.bundles.territory import Territory
from fodbids.errors import InputError
from fodbids.io.atomic import replacing

FORMAT_VERSION = 1
_PARTS = [part.name for part in fields(Territory)]


def save_territories(path: Path, territories: Mapping[str, Territory], mask: np.ndarray) -> None:
    """Write the territories of a scan with this brain mask, by their bundles' names."""
    own = territories.values()
    arrays: dict[str, Any] = {
        "format": FORMAT_VERSION,
        "shape": mask.shape,
        "rows": mask.sum(),
        "names": list(territories),
        "counts": [len(one.voxels) for one in own],
        **{part: np.concatenate([getattr(one, part) for one in own]) for part in _PARTS},
    }
    with replacing(path) as partial, partial.open("wb") as stream:
        np.savez_compressed(stream, allow_pickle=False, **arrays)


def load_territories(path: Path) -> tuple[dict[str, Territory], int]:
    """What `save_territories` wrote, and the number of voxels in the mask."""
    try:
        with np.load(path, allow_pickle=False) as stored:
            if newer := stored["format"] > FORMAT_VERSION:
                parts, names, rows = [], [], 0
            else:
                parts = [np.split(stored[part], stored["counts"].cumsum()[:-1]) for part in _PARTS]
                names, rows = stored["names"].tolist(), int(stored["rows"])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: is absent or damaged; find the bundles again") from error
    if newer:
        raise InputError(f"{path}: has a newer format; upgrade fodbids to use it")
    return {name: Territory(*own) for name, *own in zip(names, *parts, strict=True)}, rows
