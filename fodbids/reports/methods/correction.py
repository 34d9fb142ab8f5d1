"""The methods text on the correction of raw scans."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from fodbids.settings import CORRECTIONS, CorrectionSettings

_FIELDS = {
    "opposite phase encoding": "images of opposite phase encoding (Andersson et al. 2003)",
    "field map": "a gradient-echo field map (Jezzard and Balaban 1995)",
    "anatomical image": "an anatomical image, by registration along the phase-encoding axis",
}
_CLEANED = {
    "denoise": "The raw volumes were denoised by MP-PCA (Veraart et al. 2016).",
    "unring": "Gibbs ringing was removed by local subvoxel shifts (Kellner et al. 2016).",
}
_REGISTERED = {
    "motion": "head motion",
    "eddy": "linear eddy-current distortion along the phase-encoding axis",
}


def describe_correction(
    ignore: Collection[str],
    done: Sequence[Mapping[str, Any]],
    options: CorrectionSettings | None = None,
) -> list[str]:
    """Sentences on what the QC entries say was `done`; without any, on what will be tried."""
    options = options or CorrectionSettings()
    fields = [*_FIELDS][:2] * ("fieldmaps" not in ignore) + [*_FIELDS][2:] * bool(options.syn_sdc)
    tried = {*CORRECTIONS} - {*ignore} | {s for s in _CLEANED if getattr(options, s) != "none"}
    per_run = [set(entry["Steps"]) for entry in done] or [tried | {"fieldmaps" for _ in fields}]
    steps, sentences = set.union(*per_run), []
    if not steps:
        return ["The images were raw, and none of the corrections was applied to them."]
    if not done or steps != set.intersection(*per_run):
        sentences.append("Each raw scan had those of these corrections that its data supported.")
    sentences += [text for step, text in _CLEANED.items() if step in steps]
    if registered := " and ".join(text for step, text in _REGISTERED.items() if step in steps):
        sentences.append(
            f"To estimate {registered}, each volume was registered to a Gaussian-process "
            "prediction from the other volumes (after Andersson and Sotiropoulos 2016)."
        )
    if "motion" in steps:
        sentences.append("Gradient directions were turned with the head (Leemans and Jones 2009).")
    if "outliers" in steps:
        sentences.append(
            "Slices with signal dropout were replaced by their prediction (after Andersson et al. "
            "2016)."
        )
    levelled = not done or any(entry.get("SignalDrift") or entry.get("GainSteps") for entry in done)
    if "drift" in steps and levelled:
        sentences.append("Signal drift and steps in gain were divided out (after Vos et al. 2017).")
    elif "drift" in steps:
        sentences.append("No signal drift was found (after Vos et al. 2017).")
    if "fieldmaps" in steps:
        methods = [(entry.get("Susceptibility") or {}).get("Method") for entry in done]
        used = {m if m in _FIELDS else "field map" for m in methods if m} or {*fields}
        origin = " or ".join(text for kind, text in _FIELDS.items() if kind in used)
        sentences.append(f"Susceptibility distortion was estimated from {origin}.")
    if steps & {"motion", "eddy", "fieldmaps"}:
        sentences.append(
            "All displacements were undone in one cubic-spline resampling with Jacobian modulation."
        )
    if "fieldmaps" not in steps:
        sentences.append("Susceptibility distortion was not corrected.")
    return sentences
