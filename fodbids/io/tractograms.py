"""Stream batches of streamlines to TCK, TRK and TRX files in one pass.

nibabel's writers take one streamline at a time and one format per pass, which costs more than
the tracking does, so the three simple layouts are written here.
"""

import json
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.orientations import aff2axcodes
from nibabel.streamlines import trk

from fodbids.errors import InputError
from fodbids.io.atomic import replacing

_Append = Callable[[np.ndarray, np.ndarray], None]
_MOST_DROPPED = 0.1
_TCK_HEADER_BYTES = 128
_CACHED = 32_768  # points that fit the processor's cache


@dataclass(frozen=True, eq=False)
class ReferenceGrid:
    """The reference image of a tractogram."""

    shape: tuple[int, ...]
    affine: np.ndarray


def write_tractograms(
    paths: Sequence[Path],
    batches: Iterable[tuple[np.ndarray, np.ndarray]],
    grid: ReferenceGrid,
    step: float | None = None,
) -> tuple[int, int]:
    """Write batches of (points (P, 3) in world mm, lengths (S,)) to each path, by its extension.

    Streamlines that leave the grid are dropped, as DIPY refuses a file that has any. `step` is the
    distance between points, which MRtrix3 looks for in a TCK. Returns how many streamlines were
    written and how many dropped.
    """
    writers: dict[str, Callable[..., Any]] = {
        ".tck": partial(_tck, step=step),
        ".trk": _trk,
        ".trx": _trx,
    }
    written = dropped = 0
    with ExitStack() as stack:
        appenders = [
            stack.enter_context(writers[path.suffix](stack.enter_context(replacing(path)), grid))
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


def write_weights(path: Path, weights: np.ndarray, tractograms: Sequence[Path]) -> None:
    """Write (S,) weights as MRtrix3 reads them, and add them to any TRX among the `tractograms`."""
    with replacing(path) as unfinished:
        np.savetxt(unfinished, weights, "%.9g")
    for trx in (each for each in tractograms if each.suffix == ".trx"):
        with zipfile.ZipFile(trx, "a") as archive:
            archive.writestr(
                zipfile.ZipInfo("dps/weights.float32"), weights.astype("<f4").tobytes()
            )


def _stays_inside(points: np.ndarray, lengths: np.ndarray, grid: ReferenceGrid) -> np.ndarray:
    """(S,) True on streamlines whose points all lie in a voxel."""
    inverse = np.linalg.inv(grid.affine).astype(np.float32)
    half = np.array(grid.shape, np.float32)[:, None] / 2
    kept, ends = np.ones(len(lengths), bool), np.cumsum(lengths)
    for start in range(0, len(points), _CACHED):
        from_centre = inverse[:3, :3] @ points[start : start + _CACHED].T
        from_centre += inverse[:3, 3:] + 0.5 - half
        outside = np.flatnonzero(~(np.abs(from_centre) <= half + 1e-4).all(0))
        kept[np.searchsorted(ends, start + outside, "right")] = False
    return kept


@contextmanager
def _tck(path: Path, grid: ReferenceGrid, step: float | None) -> Iterator[_Append]:
    """A text header, then points, with a row of NaN after each streamline and of inf at the end."""
    separator, count, checksum = np.full(3, np.nan, "<f4").tobytes(), 0, 0

    def append(points: np.ndarray, lengths: np.ndarray) -> None:
        nonlocal count, checksum
        values = np.ascontiguousarray(points).ravel().view(np.uint8).data
        ends = (12 * lengths.cumsum()).tolist()
        content = separator.join([*(values[a:b] for a, b in pairwise([0, *ends])), b""])
        stream.write(content)
        count, checksum = count + len(lengths), isal_zlib.crc32(content, checksum)

    with path.open("wb") as stream:
        stream.write(_tck_header(0, 0, step))
        yield append
        stream.write(np.full(3, np.inf, "<f4").tobytes())
        stream.seek(0)
        stream.write(_tck_header(count, checksum, step))


def _tck_header(count: int, checksum: int, step: float | None) -> bytes:
    """Of one size for any count and checksum.

    MRtrix3 pairs a tractogram with its scalar files by `timestamp`. A checksum serves as well as
    the time, and leaves equal streamlines in equal files.
    """
    lines = ["mrtrix tracks", f"count: {count:010d}", f"timestamp: {checksum:010d}"]
    if step is not None:
        lines.append(f"step_size: {step:.7g}")
    lines += ["datatype: Float32LE", f"file: . {_TCK_HEADER_BYTES}", "END", ""]
    return "\n".join(lines).encode().ljust(_TCK_HEADER_BYTES, b"\0")


@contextmanager
def _trk(path: Path, grid: ReferenceGrid) -> Iterator[_Append]:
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
def _trx(path: Path, grid: ReferenceGrid) -> Iterator[_Append]:
    """An uncompressed zip of the points, each streamline's offset, and a JSON header."""
    count = vertices = 0

    def append(points: np.ndarray, lengths: np.ndarray) -> None:
        nonlocal count, vertices
        stream.write(points.tobytes())
        offsets.write((vertices + np.cumsum(lengths)).astype("<u8").tobytes())
        count, vertices = count + len(lengths), vertices + len(points)

    # A bare ZipInfo has a fixed date, so equal streamlines give equal files.
    with zipfile.ZipFile(path, "w") as archive, tempfile.TemporaryFile(dir=path.parent) as offsets:
        offsets.write(bytes(8))
        with archive.open(zipfile.ZipInfo("positions.3.float32"), "w", force_zip64=True) as stream:
            yield append
        offsets.seek(0)
        with archive.open(zipfile.ZipInfo("offsets.uint64"), "w", force_zip64=True) as stream:
            shutil.copyfileobj(offsets, stream)
        header = {
            "DIMENSIONS": list(grid.shape),
            "VOXEL_TO_RASMM": grid.affine.tolist(),
            "NB_VERTICES": vertices,
            "NB_STREAMLINES": count,
        }
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header))
