"""The methods text, for a paper to quote."""

from importlib.metadata import version

from fodbids import __version__
from fodbids.estimators.registry import MODELS
from fodbids.settings import Settings

_PEAKS = {"maxima": "its maxima, refined off the sampling grid", "kmeans": "spherical k-means"}
_TRACKERS = {
    "eudx": "deterministically along the peaks (EuDX)",
    "det": "deterministically along the maxima of the interpolated fODF",
    "prob": "probabilistically, by sampling the interpolated fODF",
}


def describe_scan(settings: Settings, preprocessed: bool | None) -> str:
    """The paragraph on what all models share. `preprocessed` is None if the runs differ."""
    state = {
        True: "The images had been preprocessed by another pipeline.",
        False: "The images were raw: they were not corrected for motion, eddy currents or "
        "susceptibility distortion.",
        None: "fodbids itself corrects no motion, eddy currents or susceptibility distortion.",
    }
    sentences = [
        f"Diffusion MRI was processed with fodbids {__version__}, which is built on Nipype "
        f"{version('nipype')} and PyBIDS {version('pybids')}.",
        state[preprocessed],
    ]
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
        "Fractional anisotropy came from a weighted least-squares tensor fit.",
    ]
    return " ".join(sentences)


def describe_model(settings: Settings, model: str, *, own_weights: bool) -> str:
    """The paragraph on one model and what was made from it."""
    peaks, tracking = settings.peaks, settings.tracking
    weights = ", with weights from a supplied model file" if own_weights else ""
    sentences = [
        "Fibre orientation distributions (fODFs) were estimated with "
        f"{MODELS[model].description} ({model}){weights}.",
        f"Up to {peaks.count} fibre directions per voxel were found from each fODF by "
        f"{_PEAKS[peaks.method]}; those below {peaks.threshold:g} of the strongest were dropped.",
    ]
    if tracking.method != "none":
        sentences.append(
            f"Up to {tracking.count:,} streamlines were traced {_TRACKERS[tracking.method]}, "
            f"stopping below an amplitude of {tracking.cutoff:g} (random seed {settings.seed})."
        )
    if settings.output_spaces:
        sentences.append(
            f"The fODFs were registered affinely to {', '.join(settings.output_spaces)} "
            "(TemplateFlow) and reoriented."
        )
    return " ".join(sentences)
