"""The `deep` estimator."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from fodbids.core.calibration import Calibration
from fodbids.core.parallel import Workers
from fodbids.core.scan import Scan
from fodbids.errors import InputError
from fodbids.estimators.contract import Fit, FitOptions
from fodbids.estimators.deep import earlier
from fodbids.estimators.deep.cones import cone_angles
from fodbids.estimators.deep.evidence import Y00, Evidence, gather_evidence
from fodbids.estimators.deep.misfit import misfit, misfit_warnings, weighting_warnings
from fodbids.estimators.deep.network import layers_of
from fodbids.estimators.deep.pooling import pooled, tested_share
from fodbids.estimators.deep.sharpening import sharpened
from fodbids.estimators.deep.sizes import is_current
from fodbids.estimators.deep.stages import STAGES, expected_fod
from fodbids.estimators.deep.tissues import tissue_fractions


def estimate(scan: Scan, calibration: Calibration, options: FitOptions) -> Fit:
    """Estimate fODFs from all of a scan's shells."""
    weights = options.weights
    if weights is None or not all(layers_of(weights.arrays, n) for n in (*STAGES, "cones")):
        raise InputError("deep needs the weights of a finished `fodbids train deep`")
    quiet = Workers(options.workers.threads)
    evidence = gather_evidence(scan, calibration, quiet)
    infer = expected_fod if is_current(weights.arrays) else earlier.posterior
    fod = infer(evidence, weights.arrays, options.workers)
    apart = [
        f"Adjacent slices along image axis {'ijk'[axis]} do not resemble each other, "
        "so deep took no context from that direction."
        for axis in evidence.neighbours.unrelated_axes
    ]
    maps = {"residual": misfit(scan, calibration, fod, quiet)}
    fibres = evidence.fibrous(fod)
    unexplained = misfit_warnings(scan, maps["residual"], fibres, evidence.neighbours, quiet)
    if tissues := layers_of(weights.arrays, "tissues"):  # model format 1 has none
        maps |= tissue_fractions(evidence, fod, tissues, quiet)
        unexplained += weighting_warnings(scan, maps["csf"] > 0.9)
    outside = range_warnings(scan, calibration, 6.05 if tissues else 2.05)
    sh, share = finished(scan, calibration, evidence, fod, weights.arrays, quiet)
    return Fit(
        sh,
        maps,
        parameters={"Training": dict(weights.card), "PooledShare": share},
        warnings=(*unexplained, *outside, *apart),
        cones=partial(cone_angles, evidence, fod, layers_of(weights.arrays, "cones"), quiet),
    )


def finished(
    scan: Scan,
    calibration: Calibration,
    evidence: Evidence,
    fod: np.ndarray,
    arrays: Mapping[str, np.ndarray],
    workers: Workers,
) -> tuple[np.ndarray, float]:
    """The networks' (V, 45) `fod` pooled and sharpened, as it is written, and the pooled share."""
    finish = sharpened if is_current(arrays) else earlier.finish
    brightness = scan.b0 / max(calibration.white[0, 0] * Y00, 1e-30)
    share = tested_share(scan, calibration, arrays, workers)
    return finish(pooled(evidence, fod, share, workers), arrays, workers, brightness), share


def range_warnings(scan: Scan, calibration: Calibration, thickest: float = 6.05) -> list[str]:
    """A sentence for each way in which a scan differs from all that the simulator makes."""
    outer = calibration.white[calibration.rows(scan.gradients).max(), 0]
    axial, radial = calibration.diffusivities
    anisotropy = (axial - radial) / max(np.sqrt(axial**2 + 2 * radial**2), 1e-30)
    edges = np.linalg.norm(scan.affine[:3, :3], axis=0)
    checks = [
        ("white-matter SNR at b=0", calibration.snr, 4, np.inf),
        ("share of signal left in the outer shell", outer / calibration.white[0, 0], 0.03, 0.85),
        ("FA of the single-fibre voxels", anisotropy, 0.17, 0.97),
        ("ratio of longest to shortest voxel edge", edges.max() / edges.min(), 1, thickest),
    ]
    return [
        f"The scan is outside deep's training range: the {name} is {value:.2g}, "
        f"{f'below {low:g}' if value < low else f'above {high:g}'}. "
        "Its uncertainty may be too small; compare the result with --models csd."
        for name, value, low, high in checks
        if not low <= value <= high
    ]
