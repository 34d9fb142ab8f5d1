"""Read a run's field maps and estimate its field."""

from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
from scipy import ndimage

from fodbids.core.frames import same_grid
from fodbids.core.shells import B0_THRESHOLD
from fodbids.correction.fieldmaps.sources import (
    Candidate,
    GradientEcho,
    Opposed,
    OpposedPair,
    Sources,
)
from fodbids.correction.susceptibility import Epi, Field, UnusableField, opposed_field
from fodbids.correction.susceptibility.field import undistort
from fodbids.correction.susceptibility.mapped import FieldMap, from_hertz, from_phase, mapped_field
from fodbids.correction.susceptibility.phase import radians
from fodbids.errors import InputError
from fodbids.inputs.reading.tables import read_bvals
from fodbids.io.images import Image, open_image

_MOST_REPEATS = 8
_ALIKE = 0.07


def measure_field(
    sources: Sources, b0: np.ndarray, affine: np.ndarray, *, b0_threshold: float = B0_THRESHOLD
) -> Field:
    """The field of the first candidate that proves usable; each that does not adds a warning.

    `b0` is the scan's unweighted image, still distorted, in the pose that the field is wanted in.
    """
    if not sources.encoding or not sources.candidates:
        return Field(note=sources.missing)
    scan, warnings = Epi(b0, affine, sources.encoding), []
    for candidate in sources.candidates:
        names = [path.name for path in candidate.images]
        try:
            method, field = _estimate(scan, candidate, b0_threshold)
        except (InputError, UnusableField) as error:
            warnings.append(f"The field from {' and '.join(names)} was not applied: {error}.")
        else:
            facts = {"Method": method, "Sources": names, **field.facts}
            return replace(field, facts=facts, warnings=tuple(warnings))
    note = "Susceptibility distortion was not corrected: no field map proved usable."
    return Field(note=note, warnings=tuple(warnings))


def _estimate(scan: Epi, candidate: Candidate, b0_threshold: float) -> tuple[str, Field]:
    if isinstance(candidate, Opposed):
        field = opposed_field(scan, _unweighted(candidate, b0_threshold))
        return "opposite phase encoding", replace(field, note=candidate.note)
    if isinstance(candidate, OpposedPair):
        return "opposite phase encoding", mapped_field(scan, _paired(candidate, b0_threshold))
    field = mapped_field(scan, _gradient_echo(candidate))
    if not candidate.magnitude:
        note = (
            f"{candidate.images[0].name} has no magnitude image, so it was placed by its header "
            "and could not be checked against the scan."
        )
        field = replace(field, note=note)
    return "gradient-echo field map", field


def _unweighted(source: Opposed, b0_threshold: float) -> Epi:
    """The mean of the first unweighted volume and of those in which the head has not moved."""
    image = open_image(source.image)
    chosen = np.ones(image.count, bool)
    if source.bval:
        chosen = read_bvals(source.bval) <= b0_threshold
        if len(chosen) != image.count:
            raise InputError(f"{source.bval}: has {len(chosen)} values for {image.count} volumes")
        if not chosen.any():
            raise InputError(f"{source.bval}: has no b-value of {b0_threshold:g} or less")
    wanted = np.flatnonzero(chosen)[:_MOST_REPEATS]
    volumes = [
        np.nan_to_num(volume, posinf=0, neginf=0)
        for index, volume in enumerate(islice(image.volumes(), wanted[-1] + 1))
        if index in wanted
    ]
    # Without a table, weighted volumes are known by being darker.
    brightest = max(volume.mean() for volume in volumes)
    volumes = [volume for volume in volumes if volume.mean() >= brightest - 0.2 * abs(brightest)]
    first, *rest = (ndimage.uniform_filter(volume, 3) for volume in volumes)
    still = [np.linalg.norm(other - first) <= _ALIKE * np.linalg.norm(first) for other in rest]
    mean = np.mean([v for v, kept in zip(volumes, [True, *still], strict=True) if kept], 0)
    return Epi(mean, image.affine, source.encoding)


def _paired(pair: OpposedPair, b0_threshold: float) -> FieldMap:
    first, second = (_unweighted(source, b0_threshold) for source in (pair.first, pair.second))
    hz = opposed_field(first, second).hz
    assert hz is not None
    magnitude = undistort(first.volume, hz, first.encoding)
    return FieldMap(hz, np.ones(hz.shape, bool), first.affine, magnitude)


def _gradient_echo(source: GradientEcho) -> FieldMap:
    grid = open_image(source.images[0])
    first, *second = (_volume(path, grid) for path in source.images)
    magnitude = _volume(source.magnitude, grid) if source.magnitude else None
    if source.seconds is None:
        return from_hertz(first * np.float32(source.hertz), magnitude, grid.affine)
    phase = radians(second[0]) - radians(first) if second else radians(first)
    return from_phase(phase, source.seconds, magnitude, grid.affine)


def _volume(path: Path, grid: Image) -> np.ndarray:
    image = open_image(path)
    if image.grid != grid.grid or not same_grid(grid.grid, grid.affine, image.affine):
        raise InputError(f"{path}: is not on the grid of {grid.path.name}")
    return next(image.volumes())
