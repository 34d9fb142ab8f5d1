"""What sidecars say about phase encoding."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from fodbids.correction.susceptibility.field import Encoding
from fodbids.errors import InputError
from fodbids.io.text import read_json

DIRECTIONS = ("i", "j", "k", "i-", "j-", "k-")
NOMINAL_READOUT = 0.05
"""Seconds assumed where no time is given. Opposed images need only the ratio of their times."""

_HERTZ = {"hz": 1.0, "rad/s": 1 / (2 * math.pi), "t": 42.577478e6}


def merged_sidecars(paths: Iterable[Path]) -> dict[str, Any]:
    """The keys of some sidecars, the last winning. Those that cannot be read are passed over."""
    metadata: dict[str, Any] = {}
    for path in paths:
        with suppress(InputError):
            metadata |= read_json(path)
    return metadata


def encoding_of(direction: str, readout: float | None = None) -> Encoding:
    """The encoding of one of `DIRECTIONS` and a total readout time in seconds."""
    seconds = readout or NOMINAL_READOUT
    return Encoding("ijk".index(direction[0]), -seconds if direction[1:] else seconds)


def readout_time(metadata: Mapping[str, Any], lines: int) -> float | None:
    """The total readout time of an image with `lines` voxels along its phase encoding."""
    matrix = metadata.get("ReconMatrixPE")
    gaps = (matrix if isinstance(matrix, int) and matrix > 1 else lines) - 1
    for key, factor in (
        ("TotalReadoutTime", 1),
        ("EffectiveEchoSpacing", gaps),
        ("EstimatedTotalReadoutTime", 1),
        ("EstimatedEffectiveEchoSpacing", gaps),
    ):
        if (time := seconds_of(metadata, key)) and 0 < time * factor < 1:
            return time * factor
    return None


def hertz_per_unit(metadata: Mapping[str, Any]) -> float | None:
    """What one unit of an image is, if its `Units` are those of a field."""
    return _HERTZ.get(str(metadata.get("Units")).lower().replace(" ", ""))


def seconds_of(metadata: Mapping[str, Any], key: str) -> float | None:
    """A time, if it is a number that can be in seconds: above zero and below one."""
    try:
        value = float(metadata.get(key, math.nan))
    except (TypeError, ValueError, OverflowError):
        return None
    return value if 0 < value < 1 else None


def listed(metadata: Mapping[str, Any], key: str) -> set[str]:
    """The strings under a key that may hold one or a list."""
    value = metadata.get(key)
    return {
        item for item in (value if isinstance(value, list) else [value]) if isinstance(item, str)
    }
