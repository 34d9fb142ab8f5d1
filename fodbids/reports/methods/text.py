"""The methods text, for a paper to quote."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fodbids import __version__
from fodbids.bundles.files.definitions import select_bundles
from fodbids.estimators.registry import MODELS
from fodbids.io.templates import OFFLINE_SPACE
from fodbids.microstructure.registry import MODELS as MICROSTRUCTURE_MODELS
from fodbids.microstructure.settings import MicrostructureSettings
from fodbids.reports.methods.correction import describe_correction
from fodbids.settings import BUNDLE_STREAMLINES, Settings

_PEAKS = {"maxima": "its maxima, refined off the sampling grid", "kmeans": "spherical k-means"}
_SOURCES = {
    "ballsticks": "Behrens et al. 2003",
    "csa": "Aganj et al. 2010",
    "csd": "Tournier et al. 2007",
    "dti": "Basser et al. 1994",
    "gqi": "Yeh et al. 2010",
    "msmt": "Jeurissen et al. 2014",
    "multitensor": "Scherrer et al. 2013",
    "opdf": "Tristán-Vega et al. 2009",
    "qball": "Descoteaux et al. 2007",
    "sfm": "Rokem et al. 2015",
}
"""For the models whose description names no paper."""
_MICROSTRUCTURE = {
    "dki": "with no negative kurtosis allowed; Jensen et al. 2005; Tabesh et al. 2011",
    "noddi": "Zhang et al. 2012",
    "freewater": "Hoy et al. 2014",
}
_TISSUES = ("deep", "msmt")
_SIDES = {"LR": " (both sides)", "L": " (left)", "R": " (right)"}
_TRACKERS = {
    "eudx": "deterministically along the peaks (EuDX)",
    "det": "deterministically along the maxima of the interpolated fODF",
    "prob": "probabilistically, by sampling the interpolated fODF",
}


def describe_scan(
    settings: Settings,
    preprocessed: bool | None,
    corrections: Sequence[Mapping[str, Any]] = (),
    aligned: bool = False,
) -> str:
    """The paragraph on what all models share. `preprocessed` is None if the runs differ.

    `corrections` are the runs' QC entries, if they have been corrected already. `aligned` says
    that an anatomical image was used.
    """
    sentences = [
        f"Diffusion MRI was processed with fodbids {__version__}, which is built on Nipype "
        f"{version('nipype')} (Gorgolewski et al. 2011), PyBIDS {version('pybids')} "
        f"(Yarkoni et al. 2019) and DIPY {version('dipy')} (Garyfallidis et al. 2014).",
    ]
    if preprocessed is not False:
        which = "The" if preprocessed else "Some"
        sentences.append(f"{which} images had been preprocessed by another pipeline.")
    if not preprocessed and settings.correction.enabled:
        sentences += describe_correction(
            settings.correction.ignore, corrections, settings.correction
        )
    elif not preprocessed:
        sentences.append(
            f"The {'others' if preprocessed is None else 'images'} were raw: they were not "
            "corrected for motion, eddy currents or susceptibility distortion."
        )
    if settings.anatomical_spaces or aligned:
        sentences.append(
            "The anatomical image was aligned rigidly with an imitation of it that was made from "
            "the b=0, FA and MD maps."
        )
    if shells := settings.read.get("shells"):
        sentences.append(
            f"The shells at b = {', '.join(f'{b:g}' for b in shells)} s/mm² were used."
        )
    if directions := settings.read.get("directions"):
        sentences.append(f"Each shell was thinned to at most {directions} well-spread directions.")
    if settings.read.get("correct_gradients"):
        sentences.append("Gradient tables that failed a fibre-coherence check were corrected.")
    sentences += [
        "The single-fibre response was supplied, and the noise level estimated from each scan."
        if settings.response
        else "Tissue responses and the noise level were estimated from each scan.",
        "Fractional anisotropy and the diffusivities came from a weighted least-squares fit of the "
        "diffusion tensor (Basser et al. 1994) to the shells up to b = 1500 s/mm², or to the "
        "lowest shells where those did not suffice.",
    ]
    if settings.microstructure.chosen:
        sentences.append(_describe_microstructure(settings.microstructure))
    return " ".join(sentences)


def _describe_microstructure(settings: MicrostructureSettings) -> str:
    def phrase(name: str) -> str:
        model = MICROSTRUCTURE_MODELS[name]
        known = [f"{k.replace('_', ' ')} {getattr(settings, k):g} mm²/s" for k in model.settings]
        return f"{model.description} ({'; '.join([*known, _MICROSTRUCTURE.get(name, name)])})"

    return (
        "Where a scan's shells allowed it, its signal was denoised by MP-PCA (Veraart et al. "
        "2016), corrected for the Rician noise floor, and fitted by least squares with "
        f"{', and with '.join(map(phrase, settings.chosen))}. Implausible voxels were left out, "
        "and means of the tissue's parameters were weighted by its share of each voxel."
    )


def describe_model(
    settings: Settings, model: str, *, own_weights: bool, tissue_rules: bool | None = None
) -> str:
    """The paragraph on one model and what was made from it.

    `tissue_rules` is whether they were applied, or None if that is not known yet.
    """
    peaks, tracking = settings.peaks, settings.tracking
    label = f"{model}; {_SOURCES[model]}" if model in _SOURCES else model
    weights = ", with weights from a supplied model file" if own_weights else ""
    sentences = [
        "Fibre orientation distributions (fODFs) were estimated with "
        f"{MODELS[model].description} ({label}){weights}.",
        f"Up to {peaks.count} fibre directions per voxel were found from each fODF by "
        f"{_PEAKS[peaks.method]}; those below {peaks.threshold:g} of the strongest were dropped.",
    ]
    if tracking.method != "none":
        sentences.append(
            f"Up to {tracking.count:,} streamlines were traced {_TRACKERS[tracking.method]}, "
            f"stopping below an amplitude of {tracking.cutoff:g} (random seed {settings.seed})."
        )
        if tissue_rules or (tissue_rules is None and tracking.tissue_rules and model in _TISSUES):
            sentences.append(
                f"{'They' if tissue_rules else 'Where the tissue maps allowed it, they'} had to "
                "end in grey matter or at the edge of the mask (after Smith et al. 2012); those "
                "that met CSF or stopped in white matter were retried, and otherwise dropped."
            )
        if tracking.weights:
            sentences.append(
                "Where the model measures fibre density, each streamline was given a weight that "
                "was fitted to the normalised density (after Smith et al. 2015)."
            )
    if settings.finds_bundles:
        sentences += _describe_bundles(settings)
    if settings.atlases:
        names = ", ".join(dict.fromkeys(Path(atlas).name for atlas in settings.atlases))
        sentences.append(
            f"The regions of {names} were brought to each scan's grid, by nonlinear registration "
            "if they lay in a template's space, and measured."
        )
        if tracking.method != "none":
            sentences.append(
                "Each end of a streamline was assigned to the nearest region within 4 mm, and the "
                "number, mean length and mean FA of those between each pair were recorded."
            )
    if settings.output_spaces:
        offline = all(space.startswith(OFFLINE_SPACE) for space in settings.output_spaces)
        source = "Fonov et al. 2011" if offline else "TemplateFlow; Ciric et al. 2022"
        sentences.append(
            f"The FA and b=0 images were registered to {', '.join(settings.output_spaces)} "
            f"({source}), affinely and then by greedy diffeomorphic "
            "registration with local cross-correlation (after Avants et al. 2008). The fODFs were "
            "resampled trilinearly and reoriented by the local Jacobian (after Raffelt et al. "
            "2012), without modulation."
        )
    return " ".join(sentences)


def _describe_bundles(settings: Settings) -> list[str]:
    sides: dict[str, list[str]] = {}
    for one in select_bundles(settings.bundles or (), file := settings.bundle_definitions).load():
        sides.setdefault(one.title[0].lower() + one.title[1:], []).append(one.hemi)
    named = (f"{title}{_SIDES.get(''.join(own), '')}" for title, own in sides.items())
    whose = f"those in {file.name}" if file else "the model-labelled ones of fodbids"
    return [
        f"These bundles were traced: {'; '.join(named)}. The definitions were {whose}, carried to "
        f"each scan by nonlinear registration to the {OFFLINE_SPACE} template (Fonov et al. 2011).",
        f"Up to {BUNDLE_STREAMLINES:,} streamlines a bundle were drawn from the fODFs, weighted by "
        "their agreement with its course (after Rheault et al. 2019), and strays were pruned.",
        "Each measure was averaged at 100 nodes that were fixed in the template (after Yeatman et "
        "al. 2012), over the bundle's expected territory and whether or not streamlines passed. "
        "Fibre density was that of the fODF's lobe along the expected direction.",
    ]
