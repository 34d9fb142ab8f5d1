"""The voxels of an opened scan: its sound volumes, its mask, and the signal inside it."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import voxel_sizes

from fodbids.core.parallel import Workers
from fodbids.core.scan import Scan
from fodbids.errors import InputError
from fodbids.inputs.checks import intensities
from fodbids.inputs.checks.levels import odd_volumes
from fodbids.inputs.checks.slices import out_of_view
from fodbids.inputs.masking.brain import brain_mask, slope
from fodbids.inputs.masking.shapes import cut_face
from fodbids.inputs.masking.supplied import misfit
from fodbids.inputs.reading.findings import Findings
from fodbids.inputs.reading.masks import place_mask
from fodbids.inputs.reading.selection import Selection
from fodbids.inputs.reading.settings import ReadSettings
from fodbids.inputs.reading.sources import Source
from fodbids.io.naming import entities
from fodbids.io.text import naming

_SHADING = 6


@dataclass(frozen=True, eq=False)
class Survey:
    """A first look at a scan.

    Attributes
    ----------
    selection : the volumes to fit, without those that contradict the table.
    brain : the estimated mask on the series' coarse lattice.
    """

    selection: Selection
    brain: np.ndarray

    def sample(self, source: Source, volumes: np.ndarray) -> np.ndarray:
        """(V, len(volumes)) values from all over the tissue, whatever mask is supplied."""
        return source.series.coarse[self.brain][:, volumes]


def estimate_mask(source: Source, selection: Selection) -> np.ndarray:
    """The brain, on the scan's grid."""
    b0, weighted = source.series.means(selection.is_b0, selection.is_weighted)
    return brain_mask(b0, weighted, voxel_sizes(source.image.affine))


def screen(
    source: Source, survey: Survey, settings: ReadSettings, findings: Findings
) -> Selection | None:
    """Another selection if some volumes contradict their table. Each run is judged alone."""
    assert survey.selection.sound
    volumes, gradients = survey.selection.sound
    odd: list[int] = []
    for number, image in enumerate(source.series.images):
        own = source.series.part[volumes] == number
        with naming(image.path):
            intensities.require_magnitude(source.series.coarse[..., volumes[own]])
            sample = survey.sample(source, volumes[own])
            found, warnings = odd_volumes(sample, gradients.take(own), volumes[own])
        odd += found.tolist()
        findings.warnings[:0] = warnings
    findings.qc["OddVolumes"] = odd
    try:
        return source.select(settings, np.array(odd)) if odd else None
    except InputError as error:
        raise InputError(f"{error}. {findings.warnings[0]}") from None


def coarse_brain(source: Source, selection: Selection) -> np.ndarray:
    """The brain on the lattice alone, which costs no further pass over the image."""
    series = source.series
    b0, weighted = (
        series.coarse[..., group].mean(-1) for group in (selection.is_b0, selection.is_weighted)
    )
    strides = [cut.step for cut in series.lattice]
    return brain_mask(b0, weighted, voxel_sizes(source.image.affine) * strides)


def read_sound_series(
    source: Source, settings: ReadSettings, findings: Findings, screened: bool = False
) -> tuple[Survey, np.ndarray]:
    """The survey and the estimated mask. Volumes that were `screened` before are all kept."""
    selection = source.select(settings)
    mask = estimate_mask(source, selection)
    survey = Survey(selection, mask[source.series.lattice])
    if not screened and (fewer := screen(source, survey, settings, findings)):
        mask = estimate_mask(source, fewer)
        survey = Survey(fewer, mask[source.series.lattice])
    if not mask.any():
        raise InputError(f"{source.image.path}: has no voxel with finite, positive signal at b=0")
    return survey, mask


def read_voxels(
    source: Source,
    settings: ReadSettings,
    findings: Findings,
    screened: bool,
    workers: Workers | None = None,
) -> tuple[Scan, Survey]:
    """The usable voxels of the mask in the selected volumes."""
    image, series, supplied = source.image, source.series, source.mask
    if supplied:
        own = entities(image.path.name) | entities(source.name)
        mask, resampled, warnings = place_mask(supplied, image, own)
        findings.warnings += warnings
        findings.qc["Mask"] = supplied.path.name + ", resampled" * resampled
        selection = source.select(settings)
        signal = series.masked(mask, selection.volumes, workers)
        survey = Survey(selection, coarse_brain(source, selection))
        if not screened and (fewer := screen(source, survey, settings, findings)):
            survey = Survey(fewer, coarse_brain(source, fewer))
            signal = series.masked(mask, fewer.volumes, workers)
        with naming(supplied.path):
            doubt = misfit(mask[series.lattice], survey.brain, series.coarse.max(-1) > 0)
        if doubt:
            advice = "Unless that is intended, check that it belongs to this scan"
            findings.doubt(
                [f"The mask {supplied.path.name} {doubt}. {advice} and is aligned with it."]
            )
    else:
        survey, mask = read_sound_series(source, settings, findings, screened)
        signal = series.masked(mask, survey.selection.volumes, workers)
        findings.qc["Mask"] = "estimated"
        _check_shading(source, survey, findings)
    return _usable(
        source, Scan(signal, mask, image.affine, survey.selection.gradients), findings
    ), survey


def _check_shading(source: Source, survey: Survey, findings: Findings) -> None:
    weighted = source.series.coarse[..., survey.selection.is_weighted].mean(-1)
    if (span := slope(weighted, survey.brain)[1]) > _SHADING:
        findings.warnings.append(
            f"The signal is {span:.0f} times as strong on one side of the brain as on the other, "
            "as under a surface coil. The estimated mask follows that shading but may miss the "
            "dimmest part, where fibres are also noisier. Check it, or pass --mask."
        )


def _usable(source: Source, scan: Scan, findings: Findings) -> Scan:
    """Without the voxels that cannot be fitted, and without negative values."""
    signal, mask, gradients = scan.signal, scan.mask, scan.gradients
    usable = intensities.usable_voxels(signal, gradients.is_b0)
    total, unusable = len(usable), int((~usable).sum())
    if unusable:
        mask[mask], signal = usable, signal[usable]
        findings.warnings.append(
            f"{unusable} of the mask's {total} voxels were left out: they have no signal, "
            "or values that are not finite."
        )
    gaps = out_of_view(signal, mask, gradients)
    if missing := int(gaps.sum()):
        mask[mask], signal = ~gaps, signal[~gaps]
        findings.warnings.append(
            f"{missing} of the mask's {total} voxels were left out: some volumes are exactly zero "
            "there, as where tissue moved out of the field of view."
        )
    if not len(signal):
        inside = f" inside {source.mask.path}" if source.mask else ""
        raise InputError(f"{source.image.path}: has no voxel with finite, positive signal{inside}")
    if negative := int(np.count_nonzero(signal < 0)):
        np.maximum(signal, 0, out=signal)
        if negative > signal.size / 1000:
            findings.warnings.append(f"{negative} negative values in the mask were set to zero.")
    findings.qc |= {
        "MaskVoxels": len(signal),
        "MaskVolume": round(len(signal) * float(voxel_sizes(scan.affine).prod()) / 1000, 3),
        "CutFace": round(100 * cut_face(mask), 1),
        "RemovedVoxels": unusable + missing,
        "OutOfViewVoxels": missing,
        "NegativeValues": negative,
    }
    return Scan(signal, mask, scan.affine, gradients)
