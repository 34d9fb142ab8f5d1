"""The record of all that shapes a run's numbers, by which runs are told to be comparable.

It holds what should be the same for everyone in a study, in words that a warning can quote. What
differs between people by nature, such as their masks or a repair of their table, is left out.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fodbids import __version__
from fodbids.connectome.atlases import Atlas
from fodbids.estimators.registry import MODELS
from fodbids.io.weights import shipped_path
from fodbids.scheduling.fingerprints import content
from fodbids.scheduling.plan import Task

Provenance = dict[str, dict[str, Any]]
_DIGITS = 12  # of a file's SHA-256, as `sha256sum` prints it


def provenance(task: Task, model: str, scan: Mapping[str, Any], earlier: Provenance) -> Provenance:
    """A model's record, given the run's own QC facts.

    `earlier` is the record of the same fit, whose outputs stay unless this command replaces them.
    """
    settings = task.plan.settings
    parts = {"Fit": _fit(task, model, scan)}
    if task.plan.bundles:
        parts["Bundles"] = {"--sloppy": settings.sloppy}
    if task.atlases:
        parts["Regions"] = {f"atlas {atlas.label}": _atlas(atlas) for atlas in task.atlases}
    if task.atlases and settings.tracking.method != "none":
        parts["Connectomes"] = {
            f"{flag} for {atlas.label}": value
            for atlas in task.atlases
            for flag, value in _tracking(task).items()
        }
    return {name: earlier.get(name, {}) | parts.get(name, {}) for name in {**earlier, **parts}}


def measures_provenance(scan: Mapping[str, Any]) -> dict[str, Any]:
    """The part on the maps of microstructure, from the run's own QC facts."""
    return {
        f"{key} of {model}": value
        for model, facts in scan.get("Microstructure", {}).items()
        for key, value in facts.items()
        if key == "Shells" or key.endswith("Diffusivity")
    }


def _fit(task: Task, model: str, scan: Mapping[str, Any]) -> dict[str, Any]:
    plan, steps = task.plan, task.plan.settings.correction
    shipped = shipped_path(model) if MODELS[model].weights == "shipped" else None
    correction = "by fodbids" if task.corrects else "earlier" if task.run.preprocessed else "none"
    return {
        "fodbids version": __version__,
        "weights": _digest(plan.model_files.get(model, shipped)),
        "correction": correction,
        "--ignore": sorted(steps.ignore) if task.corrects else [],
        "--denoise-method": steps.denoise if task.corrects else "none",
        "--unringing-method": steps.unring if task.corrects else "none",
        "distortion undone": task.corrects and bool(scan["Correction"].get("Susceptibility")),
        "--shell": sorted(plan.read.shells),
        "--directions": plan.read.directions,
        "--response": _digest(plan.settings.response),
        "the tensor's b-values": list(scan["Tensor"]["Shells"]),
    }


def _tracking(task: Task) -> dict[str, Any]:
    tracking, peaks = task.plan.settings.tracking, task.plan.settings.peaks
    return {
        "--tracking": tracking.method,
        "--streamlines": tracking.count,
        "--tracking-cutoff": tracking.cutoff,
        "tissue rules": tracking.tissue_rules,
        "peaks": f"{peaks.count} by {peaks.method}, above {peaks.threshold:g}",
    }


def _atlas(atlas: Atlas) -> str:
    """Labels in a person's own space differ between people by design."""
    if not atlas.template:
        return "the person's own"
    return f"{_digest(atlas.image)} in {atlas.template.label}"


def _digest(path: Path | None) -> str | None:
    return content(path)[:_DIGITS] if path else None
