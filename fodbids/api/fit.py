"""`fodbids.fit`."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

from numpy.typing import ArrayLike
from platformdirs import user_cache_path
from threadpoolctl import threadpool_limits

from fodbids.api.arguments import (
    GradientTable,
    ImageLike,
    PathLike,
    Reading,
    advising_keywords,
    in_keywords,
    microstructure_settings,
    read_settings,
    workers_for,
)
from fodbids.api.nifti import earlier_findings
from fodbids.api.result import FitResult
from fodbids.estimators.registry import MODELS
from fodbids.fitting.model import fit_model, model_images
from fodbids.fitting.shared import calibrate_scan, scan_images, tensor_images
from fodbids.inputs.reading.given import Given
from fodbids.inputs.reading.scans import read_scan
from fodbids.io.derivatives import source_of
from fodbids.io.naming import RunNames
from fodbids.microstructure.files import microstructure_images
from fodbids.microstructure.fitting import fit_microstructure
from fodbids.microstructure.settings import MicrostructureSettings
from fodbids.settings import DEFAULT_MODEL, PeakSettings, require_choice

logger = logging.getLogger(__name__)


@advising_keywords()
def fit(
    dwi: ImageLike,
    bvals: PathLike | ArrayLike | GradientTable,
    bvecs: PathLike | ArrayLike | None = None,
    mask: ImageLike | None = None,
    model: str = DEFAULT_MODEL,
    *,
    affine: ArrayLike | None = None,
    model_file: PathLike | None = None,
    model_cache: PathLike | None = None,
    response: PathLike | None = None,
    peak_method: str = PeakSettings.method,
    peak_count: int = PeakSettings.count,
    peak_threshold: float = PeakSettings.threshold,
    microstructure: bool | Sequence[str] = False,
    neurite_diffusivity: float = MicrostructureSettings.neurite_diffusivity,
    water_diffusivity: float = MicrostructureSettings.water_diffusivity,
    seed: int = 0,
    nprocs: int | None = None,
    **reading: Unpack[Reading],
) -> FitResult:
    """Estimate a scan's fibre orientation distributions (fODFs), with the command's checks.

    No correction is applied: pass a raw scan through `fodbids.correct` first.

    Parameters
    ----------
    dwi : path, nibabel image or (X, Y, Z, N) array
        The diffusion scan. An array needs `affine`.
    bvals : path, (N,) array or dipy.core.gradients.GradientTable
        The b-values in s/mm². A gradient table also gives `bvecs`, and the default `b0_threshold`.
    bvecs : path, (N, 3) or (3, N) array, optional
        The gradient vectors as they stand in an FSL `.bvec` file, unless `bvec_convention` says
        otherwise.
    mask : path, nibabel image or (X, Y, Z) array, optional
        The voxels to fit. An array lies on the scan's grid. By default the brain is found.
    model : str, default "deep"
        One of the models that `--models` takes, such as "csd" or "dti".
    affine : (4, 4) array, optional
        From voxel indices to world millimetres, if `dwi` is an array.
    model_file : path, optional
        Trained weights to use in place of the model's own.
    model_cache : path, optional
        The folder that keeps networks which are trained per protocol; by default the user's cache.
    response : path, optional
        A single-fibre response function in MRtrix3's format. By default it is estimated.
    peak_method : {"maxima", "kmeans"}, default "maxima"
        How peaks are taken from an fODF.
    peak_count : int, default 3
        The most peaks in a voxel.
    peak_threshold : float, default 0.25
        The least size of a peak, as a share of the voxel's largest.
    microstructure : bool or sequence of {"dki", "noddi", "freewater"}, default False
        Also fit these models, or with True all that the shells allow. They need two shells.
    neurite_diffusivity, water_diffusivity : float, default 0.0017 and 0.003
        What those models take as known, in mm²/s.
    seed : int, default 0
        For all that is random.
    nprocs : int, optional
        Threads to use. None and -1 mean all that are allocated. The result does not depend on it.

    Other Parameters
    ----------------
    shells : float or sequence of float, optional
        The b-values to use; by default every shell that is not tiny.
    shell_tolerance : float, default 80
        How far a volume's b-value may be from one of `shells`.
    b0_threshold : float, default 50
        Volumes at or below this b-value count as b=0.
    bvec_convention : {"auto", "fsl", "voxel", "world"}, default "auto"
        The frame of `bvecs`. Here "auto" means "fsl".
    bvalue_scaling : {"auto", "yes", "no"}, default "auto"
        Whether each b-value is multiplied by the squared length of its vector.
    correct_gradients : bool, default False
        Apply the flip or swap of axes that a failed gradient check finds.
    directions : int, optional
        Keep only this many well-spread directions in each shell.

    Returns
    -------
    FitResult
        The fODFs, peaks and maps as nibabel images, and the warnings. It can track and save.

    Raises
    ------
    InputError
        If an input cannot be used. The message gives the cause.

    See Also
    --------
    fodbids.correct : Correct a raw scan.

    Examples
    --------
    >>> import fodbids
    >>> from dipy.data import get_fnames
    >>> dwi, bvals, bvecs = get_fnames(name="small_64D")
    >>> result = fodbids.fit(dwi, bvals, bvecs)
    >>> result.fod.shape
    (10, 10, 10, 45)
    """
    require_choice("model", model, MODELS)
    peaks = PeakSettings(peak_method, peak_count, peak_threshold)
    tissue = microstructure_settings(microstructure, neurite_diffusivity, water_diffusivity)
    workers = workers_for(nprocs)
    with threadpool_limits(1):
        given = Given(dwi, bvals, bvecs, mask, affine)
        loaded = read_scan(given, read_settings(reading, bvals), earlier_findings(given), workers)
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
        further = fit_microstructure(loaded.scan, tissue, workers)
    names = RunNames(Path(), source_of(Path(dwi)) if isinstance(dwi, str | os.PathLike) else "dwi")
    images = scan_images(names, loaded.scan) | tensor_images(names, loaded.scan, workers)
    for param, image in model_images(names, model, fitted, peak_method).items():
        images[f"{model}_{param}" if param in images else param] = image
    images |= microstructure_images(names, further)
    warnings = tuple(map(in_keywords, (*loaded.warnings, *fitted.warnings, *further.warnings)))
    for warning in warnings:
        logger.warning("%s", warning)
    qc = {"Input": loaded.qc, "Calibration": facts}
    qc |= {"Microstructure": further.facts} if further.facts else {}
    return FitResult(model, warnings, qc, fitted, calibration, names, images, workers)
