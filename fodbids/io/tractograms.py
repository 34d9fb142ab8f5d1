"""Stream batches of streamlines to TCK, TRK and TRX files in one pass.

nibabel's writers take one streamline at a time and one format per pass, which costs more than
the tracking does, so the three simple layouts are written here.
"""

import json
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.orientations import aff2axcodes
from nibabel.streamlines import trk

from fodbids.errors import InputError
from fodbids.io.atomic import replacing

_Append = Callable[[np.ndarray, np.ndarray], None]
_MOST_DROPPED = 0.1


@dataclass(frozen=True, eq=False)
class Grid:
    """The reference image of a tractogram."""

    shape: tuple[int, ...]
    affine: np.ndarray


def write_tractograms(
    paths: Sequence[Path], batches: Iterable[tuple[np.ndarray, np.ndarray]], grid: Grid
) -> tuple[int, int]:
    """Write batches of (points (P, 3) in world mm, lengths (S,)) to each path, by its extension.

    Streamlines that leave the grid are dropped, as DIPY refuses a file that has any. Returns
    how many were written and how many dropped.
    """
    written = dropped = 0
    with ExitStack() as stack:
        appenders = [
            stack.enter_context(_WRITERS[path.suffix](stack.enter_context(replacing(path)), grid))
            for path in paths
        ]
        for points, lengths in batches:
            kept = _stays_inside(points, lengths, grid)
            if not kept.all():
                points, lengths = points[np.repeat(kept, lengths)], lengths[kept]
            for append in appenders:
                append(points.astype("<f4", copy=False), lengths)
            written, dropped = written + len(lengths), dropped + len(kept) - len(lengths)
        if dropped > _MOST_DROPPED * (written + dropped):
            raise InputError(f"{dropped} of {written + dropped} streamlines left the image")
    return written, dropped


def _stays_inside(points: np.ndarray, lengths: np.ndarray, grid: Grid) -> np.ndarray:
    """(S,) True on streamlines whose points all lie in a voxel."""
    inverse = np.linalg.inv(grid.affine).astype(np.float32)
    half = np.array(grid.shape, np.float32)[:, None] / 2
    from_centre = inverse[:3, :3] @ points.T + (inverse[:3, 3:] + 0.5 - half)
    outside = np.flatnonzero(~(np.abs(from_centre) <= half + 1e-4).all(0))
    kept = np.ones(len(lengths), bool)
    kept[np.searchsorted(np.cumsum(lengths), outside, "right")] = False
    return kept


@contextmanager
def _tck(path: Path, grid: Grid) -> Iterator[_Append]:
    """A text header, then points, with a row of NaN after each streamline and of inf at the end."""
    header = b"mrtrix tracks\ncount: %010d\ndatatype: Float32LE\nfile: . 67\nEND\n"
    row, count = np.dtype("V12"), 0
    separator = np.full(3, np.nan, "<f4").view(row)

    def append(points: np.ndarray, lengths: np.ndarray) -> None:
        nonlocal count
        rows = np.ascontiguousarray(points).view(row).ravel()
        stream.write(np.insert(rows, np.cumsum(lengths), separator).tobytes())
        count += len(lengths)

    with path.open("wb") as stream:
        stream.write(header % 0)
        yield append
        stream.write(np.full(3, np.inf, "<f4").tobytes())
        stream.seek(0)
        stream.write(header % count)


@contextmanager
def _trk(path: Path, grid: Grid) -> Iterator[_Append]:
    """A binary header, then each streamline's length and its points in TrackVis's voxel mm."""
    header = np.zeros((), trk.header_2_dtype.newbyteorder("<"))
    header["magic_number"], header["version"], header["hdr_size"] = b"TRACK", 2, header.nbytes
    header["dimensions"], header["voxel_sizes"] = grid.shape, voxel_sizes(grid.affine)
    header["voxel_to_rasmm"], header["voxel_order"] = grid.affine, "".join(aff2axcodes(grid.affine))
    to_trackvis = trk.get_affine_rasmm_to_trackvis(header)

    def append(points: np.ndarray, lengths: np.ndarray) -> None:
        words = apply_affine(to_trackvis, points).astype("<f4").ravel().view("<i4")
        stream.write(np.insert(words, 3 * (np.cumsum(lengths) - lengths), lengths).tobytes())
        header["nb_streamlines"] += len(lengths)

    with path.open("wb") as stream:
        stream.write(header.tobytes())
        yield append
        stream.seek(0)
        stream.write(header.tobytes())


@contextmanager
def _trx(path: Path, grid: Grid) -> Iterator[_Append]:
    """An uncompressed zip of the points, each streamline's offset, and a JSON header."""
    sizes = [np.zeros(1, int)]

    def append(points: np.ndarray, lengths: np.ndarray) -> None:
        stream.write(points.tobytes())
        sizes.append(lengths)

    # A bare ZipInfo has a fixed date, so equal streamlines give equal files.
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open(zipfile.ZipInfo("positions.3.float32"), "w", force_zip64=True) as stream:
            yield append
        offsets = np.cumsum(np.concatenate(sizes)).astype("<u8")
        header = {
            "DIMENSIONS": list(grid.shape),
            "VOXEL_TO_RASMM": grid.affine.tolist(),
            "NB_VERTICES": int(offsets[-1]),
            "NB_STREAMLINES": len(offsets) - 1,
        }
        archive.writestr(zipfile.ZipInfo("offsets.uint64"), offsets.tobytes())
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header))


_WRITERS = {".tck": _tck, ".trk": _trk, ".trx": _trx}
