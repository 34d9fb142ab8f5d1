"""Read the start of a tractogram without loading the rest."""

import zipfile
from itertools import islice
from pathlib import Path

import nibabel as nib
import numpy as np


def first_streamlines(path: Path, count: int) -> list[np.ndarray]:
    """Up to `count` streamlines of a TCK, TRK or TRX file that fodbids wrote, in world mm."""
    if path.suffix != ".trx":
        return list(islice(nib.streamlines.load(path, lazy_load=True).streamlines, count))
    with zipfile.ZipFile(path) as archive, archive.open("positions.3.float32") as positions:
        with archive.open("offsets.uint64") as stream:
            offsets = np.frombuffer(stream.read(8 * (count + 1)), "<u8").tolist()
        points = np.frombuffer(positions.read(12 * offsets[-1]), "<f4").reshape(-1, 3)
    return np.split(points, offsets[1:])[:-1]
