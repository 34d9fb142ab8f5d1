"""From a run's files, or from arrays, to a checked scan."""

import logging
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.core.parallel import Workers
from fodbids.core.scan import Gradients, Scan
from fodbids.inputs.checks import intensities
from fodbids.inputs.checks.levels import gain_warnings
from fodbids.inputs.checks.order import order_warnings
from fodbids.inputs.checks.slices import dropout_warning, dropped_slices
from fodbids.inputs.reading.directions import check_directions
from fodbids.inputs.reading.findings import Findings
from fodbids.inputs.reading.given import Given
from fodbids.inputs.reading.motion import record_motion
from fodbids.inputs.reading.selection import Selection
from fodbids.inputs.reading.settings import ReadSettings
from fodbids.inputs.reading.sources import Source, open_source
from fodbids.inputs.reading.voxels import read_sound_series, read_voxels
from fodbids.io.runs import Run
from fodbids.io.text import naming

logger = logging.getLogger(__name__)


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


@dataclass(frozen=True, eq=False)
class WholeSeries:
    """The N sound volumes of a scan, unmasked and in every shell, as correction needs them.

    Attributes
    ----------
    data : (X, Y, Z, N) finite float32. Merged runs keep their own gains.
    part, volumes : (N,) the merged run that each volume is from, and its number in the input.
    mask : (X, Y, Z) the brain, as estimated from these volumes.
    metadata : the sidecars of each merged run.
    findings : for `read_scan`, when it reads the corrected volumes.
    phase_axis, slice_axis : as the header has them, if it does.
    """

    data: np.ndarray
    affine: np.ndarray
    gradients: Gradients
    part: np.ndarray
    volumes: np.ndarray
    mask: np.ndarray
    metadata: tuple[dict[str, Any], ...]
    findings: Findings
    phase_axis: int | None
    slice_axis: int | None


def read_series(run: Run | Given, settings: ReadSettings | None = None) -> WholeSeries:
    """Read a scan for correction, or raise `InputError` naming the file at fault."""
    settings, findings = settings or ReadSettings(), Findings()
    source = open_source(run, settings, findings, aligned=True)
    survey, mask = read_sound_series(source, settings, findings)
    selection = survey.selection
    _record_selection(selection, findings)
    assert selection.sound
    volumes, gradients = selection.sound
    data, part = source.series.whole(volumes), source.series.part[volumes]
    if settings.correct_gradients:
        scan = Scan(np.maximum(data[mask], 0), mask, source.image.affine, gradients)
        mended = deepcopy(findings)
        scan = check_directions(scan, part, source, True, mended)
        if mended.qc["GradientCheck"]["Corrected"]:
            gradients, findings = scan.gradients, mended
    findings.volumes, findings.parts = volumes.tolist(), part.tolist()
    image = source.image
    facts = source.metadata, findings, image.phase_axis, image.slice_axis
    return WholeSeries(data, image.affine, gradients, part, volumes, mask, *facts)


def read_scan(
    run: Run | Given,
    settings: ReadSettings | None = None,
    earlier: Findings | None = None,
    workers: Workers | None = None,
) -> LoadedScan:
    """Read a scan for fitting, or raise `InputError` naming the file at fault.

    If `run` is a corrected `WholeSeries`, `earlier` are that series' findings. The record then
    describes the input, and numbers volumes as the input does.
    """
    settings, findings = settings or ReadSettings(), deepcopy(earlier) or Findings()
    if earlier:
        settings = replace(settings, bvec_convention="fsl", bvalue_scaling="no")
    elif isinstance(run, Run) and not run.preprocessed:
        findings.warnings.append(
            "The input is raw and uncorrected for motion, eddy currents and distortion. "
            "For analysis, drop --no-correction, or run fodbids on preprocessed data."
        )
    source = open_source(run, settings, Findings() if earlier else findings)
    if isinstance(run, Run) and run.preprocessed and not (earlier or source.mask):
        findings.warnings.append(
            "A mask was estimated although the data are preprocessed, because none was found "
            "beside them. To use the pipeline's own, pass --mask."
        )
    if isinstance(run, Run) and not earlier:
        record_motion([part.confounds for part in run.parts], findings)
    scan, survey = read_voxels(source, settings, findings, screened=bool(earlier), workers=workers)
    selection = survey.selection
    if earlier:
        numbers = np.array(earlier.volumes)[selection.volumes]
        part = np.array(earlier.parts)[selection.volumes]
    else:
        numbers, part = selection.volumes, source.series.part[selection.volumes]
        _record_selection(selection, findings)
    sample = survey.sample(source, selection.volumes)
    if (complete := sample.all(1)).mean() > 0.5:
        sample = sample[complete]  # where tissue left the view, zeros say nothing of the table
    if len(source.tables) > 1:
        sample = sample / _match_gains(scan, part, findings)
    with naming(*(map(Path, findings.qc["Images"]) if earlier else [source.image.path])):
        findings.doubt(order_warnings(sample, scan.gradients), first=True)
    findings.doubt(gain_warnings(sample, scan.gradients, numbers))
    _check_slices(scan, source, numbers, findings)
    scan = check_directions(scan, part, source, settings.correct_gradients, findings)
    if not selection.kept.all():
        scan = scan.take(selection.kept)
    shares, warnings = intensities.check_attenuation(scan, numbers[selection.kept])
    for row in findings.qc["Shells"]:
        row["RelativeSignal"] = round(shares[row["BValue"]], 4) if row["BValue"] in shares else None
    correlation = intensities.neighbour_correlation(scan, selection.single_shell)
    findings.qc["NeighbourCorrelation"] = round(correlation, 4)
    findings.qc |= {"SingleShell": selection.single_shell, "Shelled": scan.gradients.shelled}
    findings.doubt(warnings)
    logger.info(
        "%s: using b=%s; %s",
        source.name,
        ", ".join(map(str, scan.gradients.weighted_shells)),
        f"b={selection.single_shell} has the best sampling and serves single-shell models"
        if scan.gradients.shelled
        else "these are bands of b-values, since the scan has no shells",
    )
    return LoadedScan(scan, selection.single_shell, tuple(findings.warnings), findings.qc)


def _record_selection(selection: Selection, findings: Findings) -> None:
    findings.warnings += selection.warnings
    findings.qc |= {
        "Shells": selection.rows,
        "TraceVolumes": list(selection.traces),
        "ProtocolNotes": list(selection.warnings),
    }


def _check_slices(scan: Scan, source: Source, numbers: np.ndarray, findings: Findings) -> None:
    stated = str(source.metadata[0].get("SliceEncodingDirection"))[:1]
    axis = {"i": 0, "j": 1, "k": 2}.get(stated, source.image.slice_axis)
    # A pipeline may have stored the slices along any axis, and dropped the header's note of it.
    by_axis = {
        each: dropped_slices(scan, each) for each in ((2, 1, 0) if axis is None else (axis,))
    }
    axis, dropped = next(((each, found) for each, found in by_axis.items() if found), (2, {}))
    findings.qc["DroppedSlices"] = [
        {"Volume": int(numbers[index]), "Slices": found.tolist()}
        for index, found in dropped.items()
    ]
    if dropped:
        findings.warnings.append(dropout_warning(dropped, numbers, axis))


def _match_gains(scan: Scan, part: np.ndarray, findings: Findings) -> np.ndarray:
    """Scale merged runs, in place, to one brightness. Returns the (N,) gains taken out."""
    gains, names = intensities.relative_gains(scan, part), findings.qc["Images"]
    for number, gain in enumerate(gains):
        if gain:
            scan.signal[:, part == number] /= gain
        elif number in part:
            findings.warnings.append(
                f"{names[number]} shares no b-value with the run that has the b=0 "
                "volumes, so a difference in gain could not be corrected."
            )
    findings.qc["Gains"] = [gain and round(gain, 4) for gain in gains]
    findings.warnings.append(
        f"{len(names)} runs were merged without aligning them. Motion between them, or "
        "distortion from different phase encoding, passes into the fit."
    )
    return np.array([gain or 1 for gain in gains])[part]
