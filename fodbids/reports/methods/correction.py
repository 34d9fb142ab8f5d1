"""The methods text on the correction of raw scans."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from fodbids.settings import CORRECTIONS

_FIELDS = {
    True: "images of opposite phase encoding (Andersson et al. 2003)",
    False: "a gradient-echo field map (Jezzard and Balaban 1995)",
}
_REGISTERED = {
    "motion": "head motion",
    "eddy": "linear eddy-current distortion along the phase-encoding axis",
}


def describe_correction(ignore: Collection[str], done: Sequence[Mapping[str, Any]]) -> list[str]:
    """Sentences on what the QC entries say was `done`; without any, on what will be tried."""
    per_run = [set(entry["Steps"]) for entry in done] or [set(CORRECTIONS) - set(ignore)]
    steps, sentences = set.union(*per_run), []
    if not steps:
        return ["The images were raw, and none of the corrections was applied to them."]
    if not done or steps != set.intersection(*per_run):
        sentences.append("Each raw scan had those of these corrections that its data supported.")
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
    if "drift" in steps:
        sentences.append("Signal drift and steps in gain were divided out (after Vos et al. 2017).")
    if "fieldmaps" in steps:
        methods = [(entry.get("Susceptibility") or {}).get("Method") for entry in done]
        opposed = {method == "opposite phase encoding" for method in methods if method} or {
            *_FIELDS
        }
        origin = " or ".join(text for kind, text in _FIELDS.items() if kind in opposed)
        sentences.append(f"Susceptibility distortion was estimated from {origin}.")
    if steps & {"motion", "eddy", "fieldmaps"}:
        sentences.append(
            "All displacements were undone in one cubic-spline resampling with Jacobian modulation."
        )
    if "fieldmaps" not in steps:
        sentences.append("Susceptibility distortion was not corrected.")
    return sentences
