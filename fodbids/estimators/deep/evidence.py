"""Reduce any protocol to the same few numbers per voxel, by Wiener deconvolution."""

from dataclasses import dataclass

import numpy as np

from fodbids.core import harmonics
from fodbids.core.calibration import Calibration
from fodbids.core.parallel import Workers
from fodbids.core.scan import Scan
from fodbids.estimators.deep.neighbours import Neighbours
from fodbids.estimators.deep.texture import Texture, measure_texture

DEGREE = harmonics.orders(8)
Y00 = float(np.sqrt(0.25 / np.pi))
ORDER_MEAN = (np.eye(5)[DEGREE // 2] / (2 * DEGREE[:, None] + 1)).astype(np.float32)
_PRIOR = np.array([0.0, 0.35, 0.2, 0.12, 0.07])[DEGREE // 2] * Y00**2  # variance in tissue
_POOLING_GAIN = 3.0  # how far averaging over neighbours lowers the noise
_DIMMEST = 0.25  # of bright tissue; darker voxels are mostly noise and are not scaled up


@dataclass(frozen=True, eq=False)
class Deconvolution:
    """(V, 45) linear estimates, which on average are `true fODF @ blur`."""

    sh: np.ndarray
    blur: np.ndarray

    def residual(self, estimates: np.ndarray, fod: np.ndarray) -> np.ndarray:
        """What `fod` leaves unexplained of some of the estimates."""
        return estimates - fod @ self.blur


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that the networks know of a scan.

    Attributes
    ----------
    own, pooled : deconvolutions regularised for one voxel and for a mean over neighbours.
        Order 0 holds the mean weighted signal.
    scale : (V,) local brightness against the response. Dividing by it cancels bias fields.
    local : (V, L) tissue contrast and noise at each voxel.
    protocol : (P,) response shape and the reliability of each order.
    texture : further inputs, which networks of model format 1 do not read.
    """

    own: Deconvolution
    pooled: Deconvolution
    scale: np.ndarray
    local: np.ndarray
    protocol: np.ndarray
    neighbours: Neighbours
    texture: Texture | None = None

    def fibrous(self, fod: np.ndarray) -> np.ndarray:
        """(V,) where fibres make a quarter of the signal or more."""
        return fod[:, 0] >= 0.25 * Y00 * self.scale

    def scalars(self, part: slice | np.ndarray) -> np.ndarray:
        """(B, S) the inputs that do not change under rotation."""
        columns = [self.local[part], self.protocol]
        if self.texture:
            columns += [self.texture.local[part], self.texture.overall]
        return np.hstack([c if c.ndim > 1 else c[None].repeat(len(columns[0]), 0) for c in columns])


def order_sizes(fod: np.ndarray) -> np.ndarray:
    """(V, 5) root mean square of each order's coefficients."""
    return np.sqrt(fod**2 @ ORDER_MEAN)


def gather_evidence(scan: Scan, calibration: Calibration, workers: Workers) -> Evidence:
    """Deconvolve every voxel and describe its surroundings."""
    gradients, rows = scan.gradients, calibration.rows(scan.gradients)
    weighted, shells = ~gradients.is_b0, gradients.weighted_shells
    level = np.maximum(calibration.convolution(gradients)[:, 0] * Y00, 1e-30)  # mean response

    # Each shell's mean is left free, so grey matter and fluid need no response of their own.
    centring = gradients.centring()
    design = centring @ calibration.convolution(gradients) / calibration.noise
    inverses = [_wiener(design, gain) for gain in (1.0, _POOLING_GAIN)]
    leftover = centring - design @ inverses[1]
    groups = (weighted, gradients.is_b0, *(gradients.shells == shells[i] for i in (0, -1)))
    means = np.array([group / level[group].sum() for group in groups])
    filters = np.vstack([*inverses, leftover / np.linalg.norm(leftover)]) / calibration.noise
    filters[[0, 45]] = means[0] * Y00
    matrix = np.vstack([means, filters]).T.astype(np.float32)

    count = len(scan.signal)
    own, pooled = np.empty((2, count, 45), np.float32)
    plain = np.empty((count, 5), np.float32)

    def deconvolve(part: slice) -> None:
        values = scan.signal[part] @ matrix
        own[part], pooled[part] = values[:, 4:49], values[:, 49:94]
        plain[part, :4], plain[part, 4] = values[:, :4], np.linalg.norm(values[:, 94:], axis=1)

    workers.map(deconvolve, count)
    neighbours = Neighbours.of(scan.mask, scan.affine, own[:, 1:6])
    around = np.concatenate(workers.map(lambda part: neighbours.mean(plain, part), count, 8192))
    scale = 0.7 * around[:, :1] + 0.3 * plain[:, :1]
    scale = np.maximum(scale, max(_DIMMEST * float(np.percentile(scale, 90)), 1e-12))
    noise = calibration.noise / level[weighted].mean()

    def describe(part: slice) -> np.ndarray:
        both = np.hstack([plain[part, :4], around[part, :4]])
        columns = [
            np.clip(both / scale[part], 0, 6) - 1,
            np.log(np.clip(np.hstack([plain[part, 4:], around[part, 4:]]), 0.2, 5)),
            np.log(np.clip(noise / scale[part], 0.01, 3)) / 2 + 1,
            neighbours.coverage(part)[:, None] - 1,
        ]
        return np.hstack(columns, dtype=np.float32)

    blurs = [(inverse @ design).T.astype(np.float32) for inverse in inverses]
    reliability = [
        blur.diagonal()[order == DEGREE].mean() for blur in blurs for order in (2, 4, 6, 8)
    ]
    outer = calibration.white[rows.max()]
    protocol = [
        *reliability,
        *(
            np.log(np.clip(level[g].mean() / level[groups[1]].mean(), 0.02, 1)) + 1
            for g in groups[2:]
        ),
        *np.clip(2 * outer[1:3] / max(outer[0], 1e-30), -2, 2),
        np.log(min(weighted.sum(), 300) / 40),
    ]
    return Evidence(
        Deconvolution(own, blurs[0]),
        Deconvolution(pooled, blurs[1]),
        scale[:, 0],
        np.concatenate(workers.map(describe, count, 8192)),
        np.array(protocol, np.float32),
        neighbours,
        measure_texture(scan, calibration, own, scale[:, 0] * Y00, neighbours, workers),
    )


def _wiener(design: np.ndarray, gain: float) -> np.ndarray:
    """(45, N) posterior-mean filter for signals whose noise is 1 / `gain`."""
    spread = _PRIOR[:, None] * design.T
    return np.linalg.solve(spread @ design + np.eye(45) / gain**2, spread)
