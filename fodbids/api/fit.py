"""`fodbids.fit`."""

import logging
import os
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path
from threadpoolctl import threadpool_limits

from fodbids.allocation import allocated_cpus
from fodbids.api.result import FitResult
from fodbids.core.parallel import Workers
from fodbids.estimators.registry import MODELS
from fodbids.fitting.model import fit_model, model_images
from fodbids.fitting.shared import calibrate_scan, scan_images, tensor_images
from fodbids.inputs.reading.given import Given
from fodbids.inputs.reading.scans import read_scan
from fodbids.inputs.reading.settings import ReadSettings
from fodbids.io.derivatives import source_of
from fodbids.io.naming import RunNames
from fodbids.settings import DEFAULT_MODEL, PeakSettings, require_choice

logger = logging.getLogger(__name__)


def fit(
    dwi: Any,
    bvals: Any,
    bvecs: Any = None,
    mask: Any = None,
    model: str = DEFAULT_MODEL,
    *,
    affine: Any = None,
    model_file: str | Path | None = None,
    model_cache: str | Path | None = None,
    response: str | Path | None = None,
    peak_method: str = PeakSettings.method,
    peak_count: int = PeakSettings.count,
    peak_threshold: float = PeakSettings.threshold,
    seed: int = 0,
    nprocs: int | None = None,
    **reading: Any,
) -> FitResult:
    """Estimate a scan's fODFs, with the command's checks. No correction is applied.

    Parameters
    ----------
    dwi : a path, a nibabel image, or an (X, Y, Z, N) array with its `affine`.
    bvals, bvecs : paths or arrays. A DIPY `GradientTable` as `bvals` gives both. Vectors are
        taken as they stand in an FSL `.bvec` file, unless `bvec_convention` says otherwise.
    mask : a path, an image, or an array on the scan's grid. Without one it is estimated.
    model_cache : keeps the networks that are trained per protocol; by default the user's cache.
    nprocs : threads to use; by default all that are allocated. The result does not depend on it.
    reading : the fields of `ReadSettings`, such as `shells` or `correct_gradients`.

    The other arguments mean what the command's flags do. Unusable input raises `InputError`.
    """
    require_choice("model", model, MODELS)
    peaks = PeakSettings(peak_method, peak_count, peak_threshold)
    workers = Workers(nprocs or allocated_cpus())
    with threadpool_limits(1):
        loaded = read_scan(Given(dwi, bvals, bvecs, mask, affine), ReadSettings(**reading))
        calibration, facts = calibrate_scan(loaded.scan, Path(response) if response else None)
        fitted = fit_model(
            model,
            loaded.scan,
            loaded.single_shell,
            calibration,
            peaks=peaks,
            model_file=Path(model_file) if model_file else None,
            model_cache=Path(model_cache or user_cache_path("fodbids") / "models"),
            seed=seed,
            workers=workers,
        )
    names = RunNames(Path(), source_of(Path(dwi)) if isinstance(dwi, str | os.PathLike) else "dwi")
    images = scan_images(names, loaded.scan) | tensor_images(names, loaded.scan, workers)
    for param, image in model_images(names, model, fitted, peak_method).items():
        images[f"{model}_{param}" if param in images else param] = image
    warnings = loaded.warnings + fitted.warnings
    for warning in warnings:
        logger.warning("%s", warning)
    qc = {"Input": loaded.qc, "Calibration": facts}
    return FitResult(model, warnings, qc, fitted, calibration, names, images, workers)
