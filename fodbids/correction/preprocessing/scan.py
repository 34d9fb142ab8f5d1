"""Read a raw scan with its field maps, and correct it."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.anatomy.imitation import Contrasts
from fodbids.core.frames import same_grid
from fodbids.core.parallel import Workers
from fodbids.correction import cleaning, support
from fodbids.correction.fieldmaps.find import find_fieldmap
from fodbids.correction.fieldmaps.measure import measure_field
from fodbids.correction.fieldmaps.sources import Sources
from fodbids.correction.geometry import Body
from fodbids.correction.preprocessing import record
from fodbids.correction.preprocessing.acquisition import (
    Extras,
    axis_of,
    given_sources,
    sidecar_beside,
)
from fodbids.correction.preprocessing.anatomical import anatomical_field
from fodbids.correction.series import Acquisition, Correction, correct_series
from fodbids.correction.susceptibility import Field
from fodbids.errors import InputError
from fodbids.inputs.reading.given import Given
from fodbids.inputs.reading.scans import WholeSeries, read_series
from fodbids.inputs.reading.settings import ReadSettings
from fodbids.io.images import open_image
from fodbids.io.runs import Run
from fodbids.io.text import naming
from fodbids.settings import CorrectionSettings

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class CorrectedScan:
    """A corrected series with its turned gradients, and the record of what was done.

    Attributes
    ----------
    facts : for the QC file; docs/correction.md lists the keys.
    warnings : the correction's own. Those of reading are in `series.findings`.
    field_images : the files that the field which was undone came from.
    """

    series: WholeSeries
    correction: Correction
    facts: dict[str, Any]
    warnings: tuple[str, ...]
    field_images: tuple[Path, ...] = ()


def fieldmap_files(run: Run) -> tuple[Path, ...]:
    """The files beyond `run.files` that its correction may read."""
    return tuple(path for part in run.parts for path in find_fieldmap(part).files)


def correct_scan(
    scan: Run | Given,
    settings: ReadSettings | None = None,
    ignore: Collection[str] = (),
    workers: Workers | None = None,
    extras: Extras | None = None,
    options: CorrectionSettings | None = None,
) -> CorrectedScan:
    """Correct a scan, or raise `InputError`. `options` ask for steps that are off by default."""
    settings, extras = settings or ReadSettings(), extras or Extras()
    options, workers = options or CorrectionSettings(), workers or Workers()
    series = read_series(scan, settings)
    if isinstance(scan, Given):
        series = replace(series, metadata=(sidecar_beside(scan.dwi) | dict(extras.metadata),))
    if "fieldmaps" in ignore:
        sources = [Sources()] * len(series.metadata)
    elif isinstance(scan, Given):
        sources = [given_sources(extras, series.metadata[0], series.data.shape)]
    else:
        sources = [find_fieldmap(part) for part in scan.parts]
    affines = _affines(scan, series, ignore)
    fields: list[Field] = []

    def measure(source: Sources, affine: np.ndarray, b0: np.ndarray) -> np.ndarray | None:
        fields.append(measure_field(source, b0, affine, b0_threshold=settings.b0_threshold))
        return fields[-1].hz

    acquisitions = [
        replace(
            _acquisition(series, metadata, source),
            measure=partial(measure, source, affine) if source.candidates else None,
        )
        for metadata, source, affine in zip(series.metadata, sources, affines, strict=True)
    ]

    def unwarp(metadata: dict[str, Any], axis: int | None, contrasts: Contrasts) -> Field:
        with naming(scan.dwi if isinstance(scan, Run) else scan.image().path):
            strict = options.syn_sdc == "error"
            fields.append(anatomical_field(extras.anatomy, metadata, axis, strict, contrasts))
        return fields[-1]

    if options.syn_sdc:
        acquisitions = [
            replace(each, unwarp=partial(unwarp, metadata, each.phase_axis))
            for each, metadata in zip(acquisitions, series.metadata, strict=True)
        ]
    cleaned = _clean(series, acquisitions[0], options, workers)
    workers = workers.part(len(cleaned), len(cleaned) + 1)
    done = correct_series(
        series.data,
        series.affine,
        series.gradients,
        series.mask,
        acquisitions,
        series.part,
        ignore,
        workers,
    )
    done.steps[:0] = cleaned
    # Sixteen significant bits are as many as a scanner gives; more would only swell the file.
    for values in (series.data, done.before):
        values.view(np.uint32)[...] &= np.uint32(0xFFFFFF00)
    notes = [*done.notes, *(field.note for field in fields)]
    if done.hz is None:
        notes += [source.missing for source in sources if not source.warnings]
        if extras.anatomy and not options.syn_sdc:
            notes.append(
                f"--use-syn-sdc would undo the distortion with {extras.anatomy.image.name}."
            )
    if done.eddy_axis is not None and acquisitions[0].phase_axis is None:
        notes.append(
            "The phase-encoding axis is not recorded, so eddy currents were corrected along "
            f"{'ijk'[done.eddy_axis]}, which fitted best."
        )
    facts: dict[str, Any] = record.facts(done) | {
        "Susceptibility": next((field.facts for field in fields if field.hz is not None), None),
        "Jumps": record.jumps(done, series.affine),
        "Doubts": list(dict.fromkeys(done.warnings)),
        "Notes": list(dict.fromkeys(filter(None, notes))),
    }
    for note in facts["Notes"]:
        logger.info("%s: %s", scan.source if isinstance(scan, Run) else "correction", note)
    warnings = [*done.warnings, *(text for source in sources for text in source.warnings)]
    warnings += [text for field in fields for text in field.warnings]
    warnings += record.concerns(facts)
    series = replace(series, gradients=done.gradients)
    used = {name for field in fields for name in field.facts.get("Sources", ())}
    offered = [path for source in sources for each in source.candidates for path in each.images]
    offered += [extras.anatomy.image] if extras.anatomy else []
    images = tuple(path for path in dict.fromkeys(offered) if path.name in used)
    return CorrectedScan(series, done, facts, tuple(dict.fromkeys(warnings)), images)


def _clean(
    series: WholeSeries, known: Acquisition, options: CorrectionSettings, workers: Workers
) -> list[str]:
    """Denoise and unring in place, as far as that is asked for; return the steps' names."""
    steps = [step for step in ("denoise", "unring") if getattr(options, step) != "none"]
    for number, step in enumerate(steps):
        own = workers.part(number, len(steps) + 1)
        if step == "unring":
            body = Body.of(series.mask, series.affine)
            axes = support.slice_axes(body, known.slice_axis, known.phase_axis)
            cleaning.unring(series.data, axes[0], own)
            continue
        # Merged runs may differ in noise and pose, and each is a view of the series.
        ends = np.cumsum(np.bincount(series.part))
        for run in np.split(series.data, ends[:-1], axis=3):
            cleaning.denoise(run, series.mask, own)
    return steps


def _affines(scan: Run | Given, series: WholeSeries, ignore: Collection[str]) -> list[np.ndarray]:
    """Each merged run's own, by which its field maps are placed."""
    affines = [series.affine]
    for part in scan.merged if isinstance(scan, Run) else ():
        affines.append(open_image(part.dwi).affine)
        if "motion" in ignore and not same_grid(series.data.shape, series.affine, affines[-1]):
            raise InputError(
                f"{part.dwi}: was planned apart from the first run, so the two can be merged only "
                "if motion is corrected"
            )
    return affines


def _acquisition(series: WholeSeries, metadata: dict[str, Any], source: Sources) -> Acquisition:
    """The sidecar outranks the header."""
    phase = axis_of(metadata, "PhaseEncodingDirection", "PhaseEncodingAxis")
    stack = axis_of(metadata, "SliceEncodingDirection")
    phase = series.phase_axis if phase is None else phase
    stack = series.slice_axis if stack is None else stack
    seconds = source.encoding.seconds if source.encoding else None
    polarity = str(metadata.get("PhaseEncodingDirection", ""))
    return Acquisition(phase, None if stack == phase else stack, seconds, polarity=polarity)
