"""How a scan was recorded: from its dataset, or from what a caller says."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fodbids.anatomy.files.find import AnatomyFiles
from fodbids.correction.fieldmaps.metadata import (
    DIRECTIONS,
    encoding_of,
    hertz_per_unit,
    readout_time,
)
from fodbids.correction.fieldmaps.sources import Candidate, GradientEcho, Opposed, Sources
from fodbids.errors import InputError
from fodbids.io.images import open_image
from fodbids.io.naming import sidecar_of
from fodbids.io.text import read_json


@dataclass(frozen=True)
class Extras:
    """What a dataset would tell of a scan that is given without one.

    Attributes
    ----------
    metadata : BIDS keys, which outrank those of a sidecar beside the image.
    reverse : b=0 volumes of opposite phase encoding. Its own sidecar and .bval file are used if
        they lie beside it; otherwise it is taken as the scan's mirror in all but polarity.
    fieldmap, magnitude : an off-resonance map, in Hz unless a sidecar beside it has other `Units`,
        and an anatomical image on its grid.
    anatomy : the head's T1w or T2w image. It serves a scan from a dataset too.
    """

    metadata: Mapping[str, Any] = field(default_factory=dict)
    reverse: Path | None = None
    fieldmap: Path | None = None
    magnitude: Path | None = None
    anatomy: AnatomyFiles | None = None


def sidecar_beside(image: Any) -> dict[str, Any]:
    """The keys of the JSON file beside an image that is given by its path, if there is one."""
    if isinstance(image, str | Path) and (path := sidecar_of(Path(image))).is_file():
        return read_json(path)
    return {}


def files_beside(images: Iterable[Path]) -> list[Path]:
    """The sidecars and b-values that are read along with images given by their paths."""
    beside = (sidecar_of(image).with_suffix(end) for image in images for end in (".json", ".bval"))
    return [path for path in beside if path.is_file()]


def axis_of(metadata: Mapping[str, Any], *keys: str) -> int | None:
    """The voxel axis that the first valid one of these keys names."""
    letters = (metadata[key][0] for key in keys if metadata.get(key) in DIRECTIONS)
    return next(map("ijk".index, letters), None)


def given_sources(extras: Extras, metadata: Mapping[str, Any], grid: tuple[int, ...]) -> Sources:
    """The field maps among the extras. One that was asked for but cannot serve is an error."""
    image = extras.reverse or extras.fieldmap
    if not image:
        return Sources(
            missing="Susceptibility distortion was not corrected: neither an image of opposite "
            "phase encoding nor a field map was given."
        )
    letter = metadata.get("PhaseEncodingDirection")
    if letter not in DIRECTIONS:
        raise InputError(f"{image}: needs the scan's PhaseEncodingDirection, such as j or j-")
    lines = grid["ijk".index(letter[0])]
    seconds = readout_time(metadata, lines)
    candidates: list[Candidate] = []
    if extras.reverse:
        open_image(extras.reverse)
        own = sidecar_beside(extras.reverse)
        opposite = own.get("PhaseEncodingDirection")
        if opposite not in DIRECTIONS:
            opposite = letter[0] if letter[1:] else f"{letter}-"
        encoding = encoding_of(opposite, seconds and (readout_time(own, lines) or seconds))
        bval = sidecar_of(extras.reverse).with_suffix(".bval")
        candidates.append(Opposed(extras.reverse, encoding, bval if bval.is_file() else None))
    if extras.fieldmap:
        open_image(extras.fieldmap)
        if not seconds:
            raise InputError(f"{extras.fieldmap}: needs the scan's TotalReadoutTime, in seconds")
        if not (hertz := hertz_per_unit({"Units": "Hz"} | sidecar_beside(extras.fieldmap))):
            raise InputError(f"{extras.fieldmap}: its sidecar needs Units of Hz, rad/s or T")
        candidates.append(GradientEcho((extras.fieldmap,), extras.magnitude, hertz=hertz))
    return Sources(encoding_of(letter, seconds), tuple(candidates))
