"""The field of a scan that has no field map, from its anatomical image."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fodbids.anatomy.distortion import unwarp
from fodbids.anatomy.files.aligned import load_anatomy
from fodbids.anatomy.files.find import AnatomyFiles
from fodbids.anatomy.imitation import Contrasts
from fodbids.correction.fieldmaps.metadata import DIRECTIONS, encoding_of, readout_time
from fodbids.correction.susceptibility.field import Epi, Field, finished
from fodbids.errors import InputError

METHOD = "anatomical image"


def anatomical_field(
    files: AnatomyFiles | None,
    metadata: Mapping[str, Any],
    axis: int | None,
    strict: bool,
    scan: Contrasts,
) -> Field:
    """What a run lacks for it is an `InputError` if `strict`, and otherwise a warning."""
    try:
        if files is None:
            raise InputError("there is no readable T1w or T2w image; give one with --anat")
        if axis is None:
            raise InputError(
                "the scan's sidecar has no PhaseEncodingDirection or PhaseEncodingAxis"
            )
        found = unwarp(scan, load_anatomy(files), axis)
    except InputError as error:
        if strict:
            raise InputError(f"--use-syn-sdc cannot undo the distortion: {error}") from error
        return Field(warnings=(f"Susceptibility distortion was not corrected: {error}.",))
    if found.doubt:
        text = f"The distortion found with {files.image.name} was not undone, as {found.doubt}."
        return Field(note=text) if found.is_slight else Field(warnings=(text,))

    letter, seconds = (
        metadata.get("PhaseEncodingDirection"),
        readout_time(metadata, scan.mask.shape[axis]),
    )
    signed = letter in DIRECTIONS
    encoding = encoding_of(str(letter) if signed else "ijk"[axis], seconds)
    field = finished(
        found.shift / encoding.seconds,
        Epi(scan.channels[0], scan.affine, encoding),
        scan.mask,
        Method=METHOD,
        Sources=[files.image.name],
        LikenessBefore=round(found.before.likeness, 3),
        LikenessAfter=round(found.after.likeness, 3),
    )
    nominal = (
        "The polarity or the readout time of phase encoding is not recorded. The correction needs "
        "neither, but the sign and scale of the field in Hz are nominal."
    )
    return field if signed and seconds else replace(field, note=nominal)
