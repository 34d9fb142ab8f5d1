"""Read a tractogram's streamlines one by one, without loading the rest."""

import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import nibabel as nib
import numpy as np


def each_streamline(path: Path) -> Iterator[np.ndarray]:
    """The streamlines of a TCK, TRK or TRX file that fodbids wrote, in world mm."""
    if path.suffix != ".trx":
        yield from nib.streamlines.load(path, lazy_load=True).streamlines
        return
    with zipfile.ZipFile(path) as archive, archive.open("positions.3.float32") as positions:
        for length in np.diff(np.frombuffer(archive.read("offsets.uint64"), "<u8")):
            yield np.frombuffer(positions.read(12 * int(length)), "<f4").reshape(-1, 3)


def first_streamlines(path: Path, count: int) -> list[np.ndarray]:
    """Up to `count` of `each_streamline`."""
    return list(islice(each_streamline(path), count))
