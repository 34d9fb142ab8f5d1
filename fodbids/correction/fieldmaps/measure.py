"""Read a run's field maps and estimate its field."""

from dataclasses import replace
from itertools import compress, islice
from pathlib import Path

import numpy as np
from nibabel.affines import voxel_sizes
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
from fodbids.correction.susceptibility.phase import has_known_scale, radians
from fodbids.errors import InputError
from fodbids.inputs.reading.tables import read_bvals
from fodbids.io.images import Image, open_image

_MOST_REPEATS = 8
_ALIKE = 0.07
_DARKER = 0.35  # weighting takes more of the brightest signal, and a spoilt volume less
_UNLIKE_READOUTS = 1.6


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
        subject = f"The field from {' and '.join(names)}"
        try:
            method, field = _estimate(scan, candidate, b0_threshold)
        except (InputError, UnusableField) as error:
            warnings.append(f"{subject} was not applied: {error}.")
        else:
            warnings += [f"{subject} was applied, but {doubt}." for doubt in field.doubts]
            facts = {"Method": method, "Sources": names, **field.facts}
            return replace(field, facts=facts, warnings=tuple(warnings))
    note = "Susceptibility distortion was not corrected: no field map proved usable."
    return Field(note=note, warnings=tuple(warnings))


def _estimate(scan: Epi, candidate: Candidate, b0_threshold: float) -> tuple[str, Field]:
    if isinstance(candidate, OpposedPair):
        paired, doubts = _paired(candidate, b0_threshold)
        field = mapped_field(scan, paired)
        return "opposite phase encoding", replace(field, doubts=doubts + field.doubts)
    if isinstance(candidate, GradientEcho):
        return "gradient-echo field map", mapped_field(scan, _gradient_echo(candidate))
    other = _unweighted(candidate, b0_threshold)
    field = opposed_field(scan, other)
    own, its = (
        abs(epi.encoding.seconds) * voxel_sizes(epi.affine)[epi.encoding.axis]
        for epi in (scan, other)
    )
    if max(own / its, its / own) > _UNLIKE_READOUTS:
        doubt = (
            f"the sidecars say that the scan is {own / its:.1f} times as distorted as that image, "
            "which the images cannot confirm; check both TotalReadoutTimes"
        )
        field = replace(field, doubts=(*field.doubts, doubt))
    return "opposite phase encoding", replace(field, note=candidate.note)


def _unweighted(source: Opposed, b0_threshold: float) -> Epi:
    """The mean of the soundest unweighted volume and of those in which the head lay alike."""
    image = open_image(source.image)
    chosen = np.ones(image.count, bool)
    if source.bval:
        chosen = read_bvals(source.bval) <= b0_threshold
        if len(chosen) != image.count:
            raise InputError(f"{source.bval}: has {len(chosen)} values for {image.count} volumes")
        if not chosen.any():
            raise InputError(f"{source.bval}: has no b-value of {b0_threshold:g} or less")
    wanted = np.flatnonzero(chosen)[: _MOST_REPEATS if source.bval else None]
    volumes: list[np.ndarray] = []
    for index, volume in enumerate(islice(image.volumes(), wanted[-1] + 1)):
        if index in wanted:
            volumes.append(np.nan_to_num(volume, posinf=0, neginf=0))
            # Without a table, weighted volumes are known by being darker.
            levels = np.array([np.percentile(each[::2, ::2], 95) for each in volumes])
            bright = levels >= levels.max() - _DARKER * abs(levels.max())
            volumes = list(compress(volumes, bright))[:_MOST_REPEATS]
    blurred = [ndimage.uniform_filter(volume, 3) for volume in volumes]
    alike = np.array(
        [[np.linalg.norm(b - a) <= _ALIKE * np.linalg.norm(a) for b in blurred] for a in blurred]
    )
    # The soundest is like most others. Of those, it is the one with the fewest steps in signal.
    best = np.lexsort([list(map(_roughness, volumes)), -alike.sum(1)])[0]
    return Epi(np.mean(list(compress(volumes, alike[best])), 0), image.affine, source.encoding)


def _roughness(volume: np.ndarray) -> float:
    """The change from voxel to voxel, which noise, dropout and a move between slices all raise."""
    steps = sum(np.abs(np.diff(volume, axis=axis)).sum() for axis in range(3))
    return float(steps / (np.abs(volume).sum() + 1e-30))


def _paired(pair: OpposedPair, b0_threshold: float) -> tuple[FieldMap, tuple[str, ...]]:
    first, second = (_unweighted(source, b0_threshold) for source in (pair.first, pair.second))
    field = opposed_field(first, second)
    hz = field.hz
    assert hz is not None
    magnitude = undistort(first.volume, hz, first.encoding)
    return FieldMap(hz, np.ones(hz.shape, bool), first.affine, magnitude), field.doubts


def _gradient_echo(source: GradientEcho) -> FieldMap:
    grid = open_image(source.images[0])
    first, *second = (_volume(path, grid) for path in source.images)
    magnitude = _volume(source.magnitude, grid) if source.magnitude else None
    if source.seconds is None:
        return from_hertz(first * np.float32(source.hertz), magnitude, grid.affine)
    if not all(map(has_known_scale, (first, *second))):
        raise UnusableField(
            "the scale of its values is unknown, as they are not radians and do not wrap; if they "
            "are a field, give their Units, such as Hz, in its sidecar"
        )
    phase = radians(second[0]) - radians(first) if second else radians(first)
    return from_phase(phase, source.seconds, magnitude, grid.affine)


def _volume(path: Path, grid: Image) -> np.ndarray:
    image = open_image(path)
    if image.grid != grid.grid or not same_grid(grid.grid, grid.affine, image.affine):
        raise InputError(f"{path}: is not on the grid of {grid.path.name}")
    return next(image.volumes())
