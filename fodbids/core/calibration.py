"""What a scan says about itself: its tissue responses and its noise level."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import eval_legendre

from fodbids.core import harmonics
from fodbids.core.scan import Gradients, Scan
from fodbids.core.tensor import Tensors, fit_tensors

_ORDERS = np.arange(0, harmonics.DEFAULT_ORDER + 1, 2)
_SAMPLE = 30_000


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
        kernel = self.white[self.rows(gradients)] * np.sqrt(4 * np.pi / (2 * _ORDERS + 1))
        kernel[gradients.is_b0, 1:] = 0
        degree = harmonics.orders(harmonics.DEFAULT_ORDER)
        return harmonics.basis(gradients.directions) * kernel[:, degree // 2]


def calibrate(scan: Scan) -> Calibration:
    """Estimate responses and noise. Voxels are chosen by rank, so any tissue will do."""
    gradients, shells = scan.gradients, (0, *scan.gradients.weighted_shells)
    signal = scan.signal[:: -(-len(scan.signal) // _SAMPLE)]
    tensors = fit_tensors(signal, gradients)
    means = np.column_stack([signal[:, gradients.shells == b].mean(1) for b in shells])
    weighted = signal[:, ~gradients.is_b0].mean(1)
    tissue = np.flatnonzero(
        (weighted >= 0.5 * np.percentile(weighted, 75))
        & (means[:, 0] >= 0.4 * np.median(means[:, 0]))
    )
    if not len(tissue):
        tissue = np.arange(len(signal))
    single = _highest(tissue, _linearity(signal, gradients, tensors), 0.02)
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


def _zonal_response(signal: np.ndarray, axes: np.ndarray, gradients: Gradients) -> np.ndarray:
    """Fit each shell's signal, pooled over voxels, against the angle to the voxel's fibre."""
    rows = [np.sqrt(4 * np.pi) * signal[:, gradients.is_b0].mean() * (_ORDERS == 0)]
    for shell in gradients.weighted_shells:
        volumes = gradients.shells == shell
        cosine = (axes @ gradients.directions[volumes].T).reshape(-1, 1)
        design = eval_legendre(_ORDERS, cosine) * np.sqrt((2 * _ORDERS + 1) / (4 * np.pi))
        rows.append(np.linalg.lstsq(design, signal[:, volumes].ravel(), rcond=None)[0])
    return np.array(rows)


def _noise(signal: np.ndarray, gradients: Gradients) -> float:
    """Noise from what a smooth function of direction leaves over in each shell.

    With few directions the fit is of low order and leaves some anatomy too. That part grows
    with anisotropy, so only the flatter half of the voxels is used.
    """
    left, contrast, freedom = np.zeros(len(signal)), np.zeros(len(signal)), 0
    for shell in gradients.weighted_shells:
        volumes = gradients.shells == shell
        order = min(harmonics.order_of(max(int(volumes.sum()) - 5, 1)), 6)
        design = harmonics.basis(gradients.directions[volumes], order)
        fitted = signal[:, volumes] @ (design @ np.linalg.pinv(design, 1e-3))
        left += ((signal[:, volumes] - fitted) ** 2).sum(1)
        contrast += fitted.var(1)
        freedom += len(design) - int(np.linalg.matrix_rank(design, rtol=1e-3))
    return float(
        np.sqrt(np.median(left[contrast <= np.median(contrast)]) / max(freedom - 2 / 3, 1))
    )
