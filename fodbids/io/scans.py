"""From a run's files to a checked `Scan`, with a record of every decision taken."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes
from nibabel.orientations import aff2axcodes

from fodbids.core import intensities
from fodbids.core.frames import CONVENTIONS
from fodbids.core.gradient_check import check_gradients, describe
from fodbids.core.mask import brain_mask
from fodbids.core.scan import Scan
from fodbids.core.selection import Selection, select
from fodbids.core.shells import B0_THRESHOLD, MIN_DIRECTIONS, SHELL_TOLERANCE, distinct_axes
from fodbids.core.weighting import SCALINGS
from fodbids.errors import InputError
from fodbids.io.images import open_image
from fodbids.io.masks import read_mask
from fodbids.io.runs import Run
from fodbids.io.series import Series
from fodbids.io.tables import Table, read_table
from fodbids.io.text import naming, read_json

logger = logging.getLogger(__name__)

BVEC_CONVENTIONS = ("auto", *CONVENTIONS)

_ACQUISITION = (
    "Manufacturer",
    "ManufacturersModelName",
    "MagneticFieldStrength",
    "EchoTime",
    "RepetitionTime",
    "PhaseEncodingDirection",
)


@dataclass(frozen=True)
class ReadSettings:
    """How to read a scan.

    Attributes
    ----------
    shells : b-values to use; none means every shell that is not tiny.
    shell_tolerance : how far a volume's b-value may be from a requested one.
    b0_threshold : volumes at or below this b-value are references.
    mask : replaces a pipeline's mask and the estimated one; any grid in the scan's space.
    bvec_convention : one of `BVEC_CONVENTIONS`.
    bvalue_scaling : auto, yes or no: multiply b by the squared length of its vector.
    correct_gradients : apply the flip or swap that a failed gradient check finds.
    directions : keep only this many well-spread directions per shell.
    """

    shells: tuple[float, ...] = ()
    shell_tolerance: float = SHELL_TOLERANCE
    b0_threshold: float = B0_THRESHOLD
    mask: Path | None = None
    bvec_convention: str = "auto"
    bvalue_scaling: str = "auto"
    correct_gradients: bool = False
    directions: int | None = None

    def __post_init__(self) -> None:
        for flag, value in (
            ("--shell-tolerance", self.shell_tolerance),
            ("--b0-threshold", self.b0_threshold),
            *(("--shell", b) for b in self.shells),
        ):
            if not 0 <= value < math.inf:
                raise InputError(f"{flag} must be zero or a positive number, not {value}")
        for flag, choice, choices in (
            ("--bvec-convention", self.bvec_convention, BVEC_CONVENTIONS),
            ("--bvalue-scaling", self.bvalue_scaling, SCALINGS),
        ):
            if choice not in choices:
                raise InputError(f"{flag} must be one of {', '.join(choices)}, not {choice!r}")
        if self.directions is not None and self.directions < MIN_DIRECTIONS:
            raise InputError(f"--directions must be at least {MIN_DIRECTIONS}")


@dataclass(frozen=True, eq=False)
class LoadedScan:
    """A scan with its selected shells.

    Attributes
    ----------
    single_shell : the nominal b-value that single-shell models should use.
    warnings : sentences for the user, the gravest first.
    qc : JSON-ready facts; docs/inputs.md lists the keys.
    """

    scan: Scan
    single_shell: int
    warnings: tuple[str, ...]
    qc: dict[str, Any]


@dataclass
class _Record:
    """What the steps of reading found."""

    warnings: list[str] = field(default_factory=list)
    qc: dict[str, Any] = field(default_factory=dict)


def read_scan(run: Run, settings: ReadSettings | None = None) -> LoadedScan:
    """Read a run, or raise `InputError` naming the file at fault."""
    settings, record = settings or ReadSettings(), _Record()
    series = _open(run, record)
    tables, selection = _read_tables(run, series, settings, record)
    scan = _read_voxels(run, series, selection, settings.mask or run.mask, record)
    part = series.part[selection.volumes]
    if run.merged:
        _match_gains(scan, part, run, record)
    scan = _check_directions(scan, part, run, tables, settings.correct_gradients, record)
    if not selection.kept.all():
        scan = scan.take(selection.kept)
    shares, warnings = intensities.check_attenuation(scan, selection.volumes[selection.kept])
    for row in selection.rows:
        row["RelativeSignal"] = round(shares[row["BValue"]], 4) if row["BValue"] in shares else None
    correlation = intensities.neighbour_correlation(scan, selection.single_shell)
    record.qc["NeighbourCorrelation"] = round(correlation, 4)
    record.warnings += warnings + selection.warnings
    logger.info(
        "%s: using b=%s; b=%d has the best sampling and serves single-shell models",
        run.source,
        ", ".join(map(str, scan.gradients.weighted_shells)),
        selection.single_shell,
    )
    return LoadedScan(scan, selection.single_shell, tuple(record.warnings), record.qc)


def _open(run: Run, record: _Record) -> Series:
    for part in run.parts:
        if part.problem:
            raise InputError(f"{part.dwi}: {part.problem}")
    series = Series([open_image(part.dwi) for part in run.parts])
    if not run.preprocessed:
        record.warnings.append(
            "The input is raw and uncorrected for motion, eddy currents and distortion. "
            "For analysis, run fodbids on preprocessed data."
        )
    record.warnings += [
        f"The sform and qform of {image.path.name} differ; the sform was used."
        for image in series.images
        if image.forms_differ
    ]
    metadata: dict[str, Any] = {}
    for path in run.sidecars:
        try:
            metadata |= read_json(path)
        except InputError as error:
            record.warnings.append(f"A sidecar was ignored. {error}.")
    image = series.images[0]
    record.qc |= {
        "Images": [part.dwi.name for part in run.parts],
        "Shape": [*image.grid, len(series.part)],
        "VoxelSize": voxel_sizes(image.affine).round(4).tolist(),
        "Orientation": "".join(aff2axcodes(image.affine)),
        "Acquisition": {key: str(metadata[key]) for key in _ACQUISITION if metadata.get(key)},
    }
    return series


def _read_tables(
    run: Run, series: Series, settings: ReadSettings, record: _Record
) -> tuple[list[Table], Selection]:
    tables = [
        read_table(
            part,
            image,
            b0_threshold=settings.b0_threshold,
            convention=settings.bvec_convention,
            scaling=settings.bvalue_scaling,
        )
        for part, image in zip(run.parts, series.images, strict=True)
    ]
    with naming(*(table.files[0] for table in tables)):
        selection = select(
            np.concatenate([table.bvals for table in tables]),
            np.concatenate([table.directions for table in tables]),
            wanted=settings.shells,
            tolerance=settings.shell_tolerance,
            b0_threshold=settings.b0_threshold,
            count=settings.directions,
        )
    record.warnings += [warning for table in tables for warning in table.warnings]
    record.qc |= {
        "GradientFiles": [path.name for table in tables for path in table.files],
        "GradientConvention": tables[0].convention,
        "B0Threshold": settings.b0_threshold,
        "Shells": selection.rows,
        "SingleShell": selection.single_shell,
        "TraceVolumes": np.flatnonzero(~selection.is_b0 & ~selection.is_weighted).tolist(),
    }
    return tables, selection


def _read_voxels(
    run: Run, series: Series, selection: Selection, supplied: Path | None, record: _Record
) -> Scan:
    image = series.images[0]
    sizes = voxel_sizes(image.affine)
    if supplied:
        mask, resampled = read_mask(supplied, image)
        origin = Path(supplied).name + ", resampled" * resampled
    else:
        b0, weighted = series.means(selection.is_b0, selection.is_weighted)
        mask, origin = brain_mask(b0, weighted, sizes), "estimated"
    signal = series.masked(mask, selection.volumes)
    usable = intensities.usable_voxels(signal, selection.gradients.is_b0)
    if not usable.any():
        inside = f" inside {supplied}" if supplied else ""
        raise InputError(f"{run.dwi}: has no voxel with finite, positive signal{inside}")
    if removed := int((~usable).sum()):
        mask[mask], signal = usable, signal[usable]
        record.warnings.append(
            f"{removed} of the mask's {len(usable)} voxels were left out: they have no signal, "
            "or values that are not finite."
        )
    if negative := int(np.count_nonzero(signal < 0)):
        np.maximum(signal, 0, out=signal)
        if negative > signal.size / 1000:
            record.warnings.append(f"{negative} negative values in the mask were set to zero.")
    record.qc |= {
        "Mask": origin,
        "MaskVoxels": len(signal),
        "MaskVolume": round(len(signal) * float(sizes.prod()) / 1000, 3),
        "RemovedVoxels": removed,
        "NegativeValues": negative,
    }
    return Scan(signal, mask, image.affine, selection.gradients)


def _match_gains(scan: Scan, part: np.ndarray, run: Run, record: _Record) -> None:
    """Scale merged runs, in place, to one brightness."""
    gains = intensities.relative_gains(scan, part)
    for number, gain in enumerate(gains):
        if gain:
            scan.signal[:, part == number] /= gain
        elif number in part:
            record.warnings.append(
                f"{run.parts[number].dwi.name} shares no b-value with the run that has the b=0 "
                "volumes, so a difference in gain could not be corrected."
            )
    record.qc["Gains"] = [gain and round(gain, 4) for gain in gains]
    record.warnings.append(
        f"{len(run.parts)} runs were merged without aligning them. Motion between them, or "
        "distortion from different phase encoding, passes into the fit."
    )


def _check_directions(
    scan: Scan, part: np.ndarray, run: Run, tables: Sequence[Table], correct: bool, record: _Record
) -> Scan:
    """Check each merged run on its own, since a sound table would hide a wrong one."""
    gradients = scan.gradients
    groups = [(number, part == number) for number in range(len(tables))]
    groups = [
        (number, own)
        for number, own in groups
        if len(distinct_axes(gradients.directions[own & ~gradients.is_b0])) >= 6
    ] or [(0, part >= 0)]
    directions, verdicts = gradients.directions.copy(), []
    for number, own in groups:
        frame, volumes = tables[number].frame, own | gradients.is_b0
        check = check_gradients(scan if volumes.all() else scan.take(volumes), frame)
        failed = check.status == "failed"
        message = check.message(corrected=correct)
        if run.merged:
            message += f" ({run.parts[number].dwi.name})"
        if check.status in ("failed", "doubtful"):
            record.warnings.insert(0, message)
        elif check.status == "inconclusive":
            logger.info("%s: %s", run.source, message)
        if failed and correct:
            directions[own] = directions[own] @ (frame @ check.change @ frame.T).T
        verdicts.append(
            {
                "Status": check.status,
                "Passed": {"passed": True, "failed": False}.get(check.status),
                "Message": message,
                "BestChange": describe(check.change),
                "BestOtherCoherence": max(list(check.scores.values())[1:]),
                "Corrected": failed and correct,
            }
        )
    gravity = ("failed", "doubtful", "inconclusive", "passed")
    record.qc["GradientCheck"] = min(verdicts, key=lambda found: gravity.index(found["Status"]))
    return replace(scan, gradients=replace(gradients, directions=directions))
