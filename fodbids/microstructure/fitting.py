"""Fit the chosen models to a scan, as the command and the Python interface both do."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fodbids.core.parallel import Workers
from fodbids.core.scan import Gradients, Scan
from fodbids.core.shells import describe_shells
from fodbids.errors import InputError
from fodbids.microstructure.contract import Fit
from fodbids.microstructure.noise import denoise, without_floor
from fodbids.microstructure.registry import MODELS, Model
from fodbids.microstructure.settings import MicrostructureSettings

_WEAKEST_B = 200  # a weaker shell shows perfusion, and is no second shell
_APART = 1.3  # the least ratio of two b-values that tell more than one does
_FEWEST_DIRECTIONS = 3  # of a shell, for its mean
_JITTER = 1.05  # by which a shell may miss a model's limit on b
_DARKEST = 1e-6  # of the signal at b=0, so that it has a logarithm
_SLOWEST = 0.2  # a brain's usual diffusivity over that along its neurites; it is about 0.45
_MOST_FAILED = 0.05
_BLOCK = 512  # voxels that fit the processor's cache


@dataclass
class Microstructure:
    """The models that could be fitted to the V voxels of a scan.

    Attributes
    ----------
    maps : each model's (V,) float32 maps, by their `param` label. NaN is missing.
    parameters : each model's JSON-ready settings, for its sidecars.
    facts, warnings : an entry for the QC file for each model that was tried, and sentences.
    """

    maps: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    parameters: dict[str, dict[str, Any]] = field(default_factory=dict)
    facts: dict[str, dict[str, Any]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def fit_microstructure(
    scan: Scan, settings: MicrostructureSettings, workers: Workers
) -> Microstructure:
    """Fit each model that the scan's shells allow, and say why any other was not."""
    found, ready, refused = Microstructure(), {}, dict[str, list[str]]()
    for name in settings.chosen:
        try:
            volumes = _volumes(MODELS[name], scan.gradients)
            ready[name] = volumes, MODELS[name].load()(scan.gradients.take(volumes), settings)
        except InputError as error:
            found.facts[name] = {"Status": "refused", "Reason": str(error)}
            refused.setdefault(str(error), []).append(name)
    found.warnings += [
        f"Microstructure was not fitted with {', '.join(names)}: {reason}."
        for reason, names in refused.items()
    ]
    if not ready:
        return found
    if any(MODELS[name].settings for name in ready):
        found.warnings += _doubt_diffusivities(scan, settings)
    signal, noise = denoise(scan, workers)
    for number, (name, (volumes, fit)) in enumerate(ready.items()):
        model, gradients = MODELS[name], scan.gradients.take(volumes)
        own = workers.part(number, len(ready))
        maps = found.maps[name] = _fit_voxels(fit, signal, noise, volumes, gradients.is_b0, own)
        shells = list(gradients.weighted_shells)
        known = {key.title().replace("_", ""): getattr(settings, key) for key in model.settings}
        found.parameters[name] = {"Shells": shells, **known}
        missing = {param: np.isnan(values) for param, values in maps.items()}
        failed = float(np.all([*missing.values()], axis=0).mean())
        found.facts[name] = {
            "Status": "done",
            **found.parameters[name],
            "Noise": float(np.median(noise)),
            "Failed": round(failed, 4),
            "MissingVoxels": {param: int(where.sum()) for param, where in missing.items()},
        }
        if failed > _MOST_FAILED:
            found.warnings.append(
                f"The {name} fit is implausible in {100 * failed:.0f} % of the mask, where its "
                "maps are NaN. Check the mask, and the scan for noise and artefacts."
            )
        if shells[-1] > _JITTER * model.holds_to_b:
            found.warnings.append(
                f"The {name} fit had to use b={shells[-1]}. In living tissue the model holds only "
                f"up to b={model.holds_to_b:g}, so compare its maps only within this protocol."
            )
    return found


def _volumes(model: Model, gradients: Gradients) -> np.ndarray:
    """(N,) True on the shells for which a model holds, and on the next only until they suffice."""
    table = describe_shells(gradients)
    shells = [s.b for s in table if s.b >= _WEAKEST_B and s.directions >= _FEWEST_DIRECTIONS]
    has = "the scan has b=" + ", ".join(str(shell.b) for shell in table)
    second = [b for b in shells if b >= _APART * shells[0]]
    if not second:
        raise InputError(f"two shells of clearly different b-values are needed, and {has}")
    enough = [b for b in second if _JITTER * b >= model.needs_b]
    if not enough:
        raise InputError(f"a shell of b={model.needs_b:g} or more is needed, and {has}")
    return gradients.shells <= max(_JITTER * model.holds_to_b, enough[0])


def _doubt_diffusivities(scan: Scan, settings: MicrostructureSettings) -> list[str]:
    """A warning if diffusion is too slow for the diffusivities that are taken as known."""
    b = min(b for b in scan.gradients.weighted_shells if b >= _WEAKEST_B)
    left = scan.signal[:, scan.gradients.shells == b].mean(1) / np.maximum(scan.b0, 1e-30)
    usual = -np.log(max(np.median(left[scan.b0 >= np.median(scan.b0)]), _DARKEST)) / b
    return [
        f"Water diffuses at about {usual:.1g} mm^2/s here, far slower than the microstructure "
        "models assume. For fixed tissue, set --neurite-diffusivity and --water-diffusivity."
    ] * bool(usual < _SLOWEST * settings.neurite_diffusivity)


def _fit_voxels(
    fit: Fit,
    signal: np.ndarray,
    noise: np.ndarray,
    volumes: np.ndarray,
    is_b0: np.ndarray,
    workers: Workers,
) -> dict[str, np.ndarray]:
    """A model's maps. A voxel whose signal is lost in noise, or does not decay, has no values."""

    def work(part: slice) -> dict[str, np.ndarray]:
        block = without_floor(signal[part, volumes], noise[part])
        b0 = block[:, is_b0].mean(1)
        usable = (b0 > 2 * noise[part] + 1e-20) & (b0 > block[:, ~is_b0].mean(1))
        block = np.where(usable[:, None], block / b0[:, None], np.where(is_b0, 1, 0.5))
        maps = fit(np.maximum(block, _DARKEST))
        return {param: np.where(usable, values, np.nan) for param, values in maps.items()}

    parts = workers.map(work, len(signal), _BLOCK)
    return {p: np.concatenate([part[p] for part in parts], dtype=np.float32) for p in parts[0]}
