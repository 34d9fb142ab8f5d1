"""Fit one model of the registry to a scan, and describe the result."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.core import metrics
from fodbids.core.calibration import Calibration
from fodbids.core.parallel import Workers
from fodbids.core.scan import Scan
from fodbids.estimators.contract import FitOptions
from fodbids.estimators.registry import MODELS
from fodbids.estimators.support import given_to
from fodbids.fitting.peaks import extract_peaks
from fodbids.fitting.weights import weights_for
from fodbids.io import sidecars
from fodbids.io.derivatives import MaskedImage
from fodbids.io.naming import RunNames
from fodbids.settings import PeakSettings
from fodbids.statistics.density import bias_field
from fodbids.tractography.tissues import fibre_density

_IN_RESPONSE_UNITS = ("deep", "csd", "msmt")  # the others' fODFs say nothing of the fibres' amount
_LEAST_DENSITY = 1e-6  # so that ratios and logarithms of the map exist throughout the mask


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model's results in the V voxels of `mask`, with directions in the world frame.

    Attributes
    ----------
    sh, peaks : (V, C) fODFs and their (V, K, 3) peaks.
    maps : further (V,) or (V, K) images, by their BIDS `param` label.
    parameters : JSON-ready settings for the sidecars, `Shells` among them.
    """

    sh: np.ndarray
    peaks: np.ndarray
    mask: np.ndarray
    affine: np.ndarray
    maps: Mapping[str, np.ndarray] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def fit_model(
    model: str,
    scan: Scan,
    single_shell: int,
    calibration: Calibration,
    *,
    peaks: PeakSettings,
    model_file: Path | None,
    model_cache: Path,
    seed: int,
    workers: Workers,
) -> Fitted:
    """Estimate fODFs from the shells that the model takes, and find their peaks."""
    whole, scan = scan, given_to(model, scan, single_shell)
    weights = weights_for(
        model,
        scan,
        calibration,
        cache_dir=model_cache,
        model_file=model_file,
        seed=seed,
        workers=workers,
    )
    fit = MODELS[model].load()(scan, calibration, FitOptions(workers, seed, weights))
    found = extract_peaks(fit.sh, peaks, workers, seed)
    odi = workers.map(lambda part: metrics.odi(fit.sh[part], found[part]), len(found), 8192)
    maps = {"odi": np.nan_to_num(np.concatenate(odi)), **fit.maps}
    if model in _IN_RESPONSE_UNITS:
        bias = bias_field(whole, density := fibre_density(fit.sh), calibration.noise)
        maps |= {"bias": bias, "fdnorm": np.maximum(density / bias, _LEAST_DENSITY)}
    if fit.cones:
        maps["uncertainty"] = fit.cones(found)
    shells = list(scan.gradients.weighted_shells)
    parameters = {**fit.parameters, "Shells": shells, "RandomSeed": seed}
    if model_file:
        parameters["ModelFile"] = model_file.name
    return Fitted(fit.sh, found, scan.mask, scan.affine, maps, parameters, fit.warnings)


def model_images(
    names: RunNames, model: str, fitted: Fitted, peak_method: str
) -> dict[str, MaskedImage]:
    """The derivatives of a fit, by their `param` label."""
    about = {"Description": MODELS[model].description, "Parameters": fitted.parameters}
    described = {
        "fod": (fitted.sh, sidecars.fod_sidecar(fitted.sh)),
        "peaks": (fitted.peaks, sidecars.peaks_sidecar(peak_method)),
        **{
            param: (v, sidecars.scalar_sidecar(param, v, fitted.maps))
            for param, v in fitted.maps.items()
        },
    }
    return {
        param: MaskedImage(names.dwimap(model, param), values, sidecar | {"Model": about})
        for param, (values, sidecar) in described.items()
    }
