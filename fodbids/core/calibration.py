"""What a scan says about itself: its tissue responses and its noise level."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, eval_legendre

from fodbids.core import harmonics
from fodbids.core.scan import Gradients, Scan
from fodbids.core.shells import distinct_axes
from fodbids.core.tensor import Tensors, fit_tensors

_ORDERS = np.arange(0, harmonics.DEFAULT_ORDER + 1, 2)
_SAMPLE = 30_000
_SPARE = 5  # volumes of a shell that a fit must leave for the noise
_FLATTEST = 0.15  # of tissue: the lower quartile of the 60 % that is nearly isotropic
# A voxel is unsteady if what no smooth function of direction explains is this many times the usual,
# and this share of all its variation. At a moving edge the share is 0.8, and in fibres about 0.3.
_ROUGH, _UNEXPLAINED = 1.75, 0.55


@dataclass(frozen=True, eq=False)
class Calibration:
    """Responses in MRtrix3's convention (zonal SH of the signal), in the scan's own units.

    Attributes
    ----------
    shells : nominal b-value of each of the S rows below, ascending from 0.
    white : (S, 5) single-fibre response, orders 0 to 8.
    grey, fluid : (S,) order-0 responses of the isotropic tissues.
    noise : standard deviation of the noise in one volume.
    diffusivities : axial and radial diffusivity of the single-fibre voxels, mm^2/s.
    voxels : how many voxels gave the single-fibre response.
    """

    shells: tuple[int, ...]
    white: np.ndarray
    grey: np.ndarray
    fluid: np.ndarray
    noise: float
    diffusivities: tuple[float, float]
    voxels: int

    @property
    def snr(self) -> float:
        """Signal-to-noise ratio of white matter at b=0."""
        return float(self.white[0, 0] / np.sqrt(4 * np.pi) / self.noise)

    def rows(self, gradients: Gradients) -> np.ndarray:
        """(N,) the response row of each volume."""
        return np.searchsorted(self.shells, gradients.shells)

    def convolution(self, gradients: Gradients) -> np.ndarray:
        """(N, 45) matrix from an fODF to its signal. One response voxel has unit integral."""
        kernel = gradients.interpolation(self.shells) @ self.white
        kernel *= np.sqrt(4 * np.pi / (2 * _ORDERS + 1))
        kernel[gradients.is_b0, 1:] = 0
        degree = harmonics.orders(harmonics.DEFAULT_ORDER)
        return harmonics.basis(gradients.directions) * kernel[:, degree // 2]


def calibrate(scan: Scan) -> Calibration:
    """Estimate responses and noise. Voxels are chosen by rank, so any tissue will do."""
    gradients, shells = scan.gradients, (0, *scan.gradients.weighted_shells)
    signal = scan.signal[:: -(-len(scan.signal) // _SAMPLE)]
    tensors = fit_tensors(signal, gradients)
    means = signal @ np.linalg.pinv(gradients.interpolation()).T.astype(signal.dtype)
    weighted = signal[:, ~gradients.is_b0].mean(1)
    tissue = np.flatnonzero(
        (weighted >= 0.5 * np.percentile(weighted, 75))
        & (means[:, 0] >= 0.4 * np.median(means[:, 0]))
    )
    if not len(tissue):
        tissue = np.arange(len(signal))
    linearity = _linearity(signal, gradients, tensors)
    linearity[tissue[_unsteady(signal[tissue], gradients)]] = 0
    single = _highest(tissue, linearity, 0.02)
    grey = _highest(_highest(tissue, -tensors.md, 0.7), -tensors.fa, 0.2)
    bright = np.flatnonzero(means[:, 0] >= np.median(means[:, 0]))
    fluid = _highest(bright, tensors.md, 0.01)
    axial, *radial = np.median(tensors.eigenvalues[single], axis=0)
    return Calibration(
        shells=shells,
        white=_zonal_response(signal[single], tensors.axis[single], gradients),
        grey=means[grey].mean(0) * np.sqrt(4 * np.pi),
        fluid=means[fluid].mean(0) * np.sqrt(4 * np.pi),
        noise=max(_noise(signal[tissue], gradients), 1e-3 * float(means[single, 0].mean()), 1e-30),
        diffusivities=(float(axial), float(np.mean(radial))),
        voxels=len(single),
    )


def with_white_response(calibration: Calibration, white: np.ndarray) -> Calibration:
    """Use a supplied (S, orders) single-fibre response, cut or padded to order 8."""
    padded = np.pad(white, [(0, 0), (0, len(_ORDERS))])[:, : len(_ORDERS)]
    return replace(calibration, white=padded, voxels=0)


def _highest(among: np.ndarray, score: np.ndarray, share: float) -> np.ndarray:
    """The top `share` of some voxels, but 20 if there are that many."""
    return among[np.argsort(-score[among], kind="stable")[: max(20, int(share * len(among)))]]


def _linearity(signal: np.ndarray, gradients: Gradients, tensors: Tensors) -> np.ndarray:
    """High where the tensor is a cigar and the signal truly varies with direction."""
    first, second, _ = tensors.eigenvalues.T
    contrast = signal[:, ~gradients.is_b0].std(1)
    return (first - second) / np.maximum(first, 1e-30) * np.sqrt(contrast)


def _unsteady(signal: np.ndarray, gradients: Gradients) -> np.ndarray:
    """(V,) where the volumes disagree, as at the edges of a head that moved.

    A tensor takes that for the strongest anisotropy in the brain. Shells too small for a fit of
    order 2 cannot show it.
    """
    left, total = np.zeros((2, len(signal)))
    for own, fitted, functions in _smooth_fits(signal, gradients):
        count = own.shape[1]
        if functions >= 6:
            left += ((own - fitted) ** 2).sum(1) * count / max(count - functions, 1)
            total += own.var(1) * count
    return (left > _ROUGH**2 * np.median(left)) & (left > _UNEXPLAINED**2 * total)


def _zonal_response(signal: np.ndarray, axes: np.ndarray, gradients: Gradients) -> np.ndarray:
    """Fit the signal, pooled over voxels, against b and the angle to the voxel's fibre."""
    weighted = gradients.take(~gradients.is_b0)
    reference = np.sqrt(4 * np.pi) * signal[:, gradients.is_b0].mean() * (_ORDERS == 0)
    zonal = np.sqrt((2 * _ORDERS + 1) / (4 * np.pi))
    angular = eval_legendre(_ORDERS, (axes @ weighted.directions.T)[..., None]) * zonal
    weights = weighted.interpolation()
    left = signal[:, ~gradients.is_b0] - weights[:, 0] * reference[0] * zonal[0]
    design = (weights[:, 1:, None] * angular[:, :, None]).reshape(left.size, -1)
    rows = np.linalg.lstsq(design.T @ design, left.ravel() @ design, rcond=1e-12)[0]
    return np.vstack([reference, rows.reshape(-1, len(_ORDERS))])


def _noise(signal: np.ndarray, gradients: Gradients) -> float:
    """Noise from what a smooth function of direction leaves over in each shell.

    With few directions the fit is of low order and leaves some anatomy too. That part grows
    with anisotropy, so only the flatter half of the voxels is used. With too few for any fit,
    the flattest voxels are taken to be isotropic.
    """
    left, contrast, freedom = np.zeros(len(signal)), np.zeros(len(signal)), 0
    for own, fitted, functions in _smooth_fits(signal, gradients):
        left += ((own - fitted) ** 2).sum(1)
        contrast += fitted.var(1)
        freedom += own.shape[1] - functions
    if np.unique(gradients.shells[~gradients.is_b0], return_counts=True)[1].max() < 6 + _SPARE:
        return float(np.sqrt(np.quantile(left, _FLATTEST) / chdtri(max(freedom, 1), 0.75)))
    return float(
        np.sqrt(np.median(left[contrast <= np.median(contrast)]) / max(freedom - 2 / 3, 1))
    )


def _smooth_fits(
    signal: np.ndarray, gradients: Gradients
) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Each shell's (V, n) signal, its smooth fit, and how many functions the fit could use."""
    for shell in gradients.weighted_shells:
        volumes = gradients.shells == shell
        own, design = signal[:, volumes], _smooth_functions(gradients.take(volumes))
        fitted = own @ (design @ np.linalg.pinv(design, 1e-3))
        yield own, fitted, int(np.linalg.matrix_rank(design, rtol=1e-3))


def _smooth_functions(shell: Gradients) -> np.ndarray:
    """(N, K) functions of direction, and within a band of b too, that leave volumes to spare."""
    room = len(shell.bvals) - _SPARE
    trend = np.empty((len(shell.bvals), 0))
    if not shell.shelled:
        step = shell.offsets[:, None]
        trend = np.hstack([step, step**2, step * harmonics.basis(shell.directions, 2)[:, 1:]])
        room = len(distinct_axes(shell.directions)) - _SPARE
        trend = trend[:, : 2 if room < 13 else None]
    order = min(harmonics.order_of(max(room, 1)), 6)
    return np.hstack([harmonics.basis(shell.directions, order), trend])
