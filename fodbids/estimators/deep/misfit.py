"""What an fODF leaves unexplained of the measured signal, and when that deserves a warning."""

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from fodbids.core import harmonics
from fodbids.core.calibration import Calibration
from fodbids.core.parallel import Workers
from fodbids.core.scan import Scan, unmask
from fodbids.estimators.deep.neighbours import Neighbours

_TOO_HIGH = 2.5  # times the noise, and times the scan's median misfit
_SMALLEST = 0.003  # share of the mask that is worth a warning
_FEWEST = 30  # voxels
_FEWEST_FLUID = 200
_UNEVEN = 0.055  # flow alone gives healthy brains and cords up to 0.045


def misfit(scan: Scan, calibration: Calibration, fod: np.ndarray, workers: Workers) -> np.ndarray:
    """(V,) root-mean-square misfit over the weighted volumes, in units of the noise.

    Each shell's mean is taken as measured, as the isotropic tissues are free to explain it.
    """
    centring = scan.gradients.centring()[:, ~scan.gradients.is_b0]
    freedom = max(np.square(centring).sum(), 1)
    measured = (centring / calibration.noise / np.sqrt(freedom)).astype(np.float32)
    predicted = calibration.convolution(scan.gradients).T.astype(np.float32) @ measured

    def work(part: slice) -> np.ndarray:
        return np.linalg.norm(scan.signal[part] @ measured - fod[part] @ predicted, axis=1)

    return np.concatenate(workers.map(work, len(fod)))


def misfit_warnings(
    scan: Scan, residual: np.ndarray, fibres: np.ndarray, neighbours: Neighbours, workers: Workers
) -> list[str]:
    """A sentence on the largest connected region with `fibres` whose signal is not explained."""
    values = residual[:, None]
    around = np.concatenate(workers.map(lambda part: neighbours.mean(values, part), len(values)))
    limit = _TOO_HIGH * max(float(np.median(residual)), 1)
    poor = (np.minimum(around[:, 0], residual) > limit) & fibres
    labels = ndimage.label(unmask(poor, scan.mask), np.ones((3, 3, 3)))[0][scan.mask]
    sizes = np.bincount(labels[poor], minlength=1)
    if sizes.max() < max(_SMALLEST * len(residual), _FEWEST):
        return []
    region = labels == sizes.argmax()
    x, y, z = apply_affine(scan.affine, np.argwhere(scan.mask)[region].mean(0))
    return [
        f"The fit does not explain the signal of {sizes.max()} voxels around x = {x:.0f}, "
        f"y = {y:.0f}, z = {z:.0f} mm: the misfit there is {np.median(residual[region]):.1f} times "
        "the noise. Look for an artefact in the param-residual map, and distrust the fibres there."
    ]


def uneven_weighting(scan: Scan, fluid: np.ndarray) -> tuple[float, np.ndarray]:
    """By what share the true b-value varies with direction, and the axis where it is greatest.

    Pure `fluid` attenuates alike in all directions, so any order-2 pattern is the scanner's.
    The share is half the range, and 0 if there is too little fluid or signal to tell.
    """
    gradients = scan.gradients
    volumes = gradients.shells == gradients.weighted_shells[0]
    if fluid.sum() < _FEWEST_FLUID or volumes.sum() < 12:
        return 0.0, np.zeros(3)
    mean = np.maximum(scan.signal[fluid].mean(0, dtype=float), 1e-30)
    exponent = np.log(mean[gradients.is_b0].mean() / mean[volumes])
    exponent /= np.exp(gradients.offsets[volumes])
    directions = gradients.directions[volumes]
    fitted = harmonics.basis(directions, 2) @ harmonics.fit_matrix(directions, 2) @ exponent
    return float(np.ptp(fitted) / 2 / max(fitted.mean(), 1)), directions[fitted.argmax()]


def weighting_warnings(scan: Scan, fluid: np.ndarray) -> list[str]:
    """A sentence if the scanner's b-values depend on direction enough to draw fibres."""
    share, axis = uneven_weighting(scan, fluid)
    if share < _UNEVEN:
        return []
    direction = ("left-right", "front-back", "up-down")[np.abs(axis).argmax()]
    return [
        f"The signal of CSF depends on direction, as if the true b-value varied by ±{share:.0%}. "
        f"Weak {direction} fibres in grey matter may be an artefact, and FA is biased."
    ]
