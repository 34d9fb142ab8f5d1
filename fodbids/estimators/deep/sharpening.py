"""Turn the networks' average over possible fODFs into lobes as crisp as deconvolution gives.

Averaging smears an uncertain fibre, which lowers its peak until a threshold drops it. Such a
lobe is narrowed about its own summit and keeps its integral.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.core.sphere import hemisphere
from fodbids.estimators.deep.evidence import DEGREE, Y00

_MEASURED = slice(15)  # orders 0 to 4, which the signal shows well
_RANGE = 1e3  # of amplitudes, from 1 upwards; below 1, their powers would be slow subnormal numbers
_ROUGHNESS = (DEGREE * (DEGREE + 1)).astype(np.float32)


@dataclass(frozen=True)
class Sharpening:
    """Settings, stored with the weights.

    Attributes
    ----------
    before, after : smoothing, as t in exp(-t l (l + 1)). It keeps ringing out of the result.
    power : amplitudes are raised to this within each lobe.
    locality : Watson concentration of the window that counts as one lobe.
    contrast : exponent on the lobes' weights; below 1 it favours weak lobes.
    """

    before: float
    after: float
    power: float
    locality: float
    contrast: float


def sharpen(fod: np.ndarray, settings: Sharpening, workers: Workers) -> np.ndarray:
    """Sharpen (V, 45) fODFs, keeping the integral of each."""
    axes = hemisphere(192)
    sample = (harmonics.basis(axes) * np.exp(-settings.before * _ROUGHNESS)).astype(np.float32)
    fit = (harmonics.fit_matrix(axes, 8).T * np.exp(-settings.after * _ROUGHNESS)).astype(
        np.float32
    )
    window = np.exp(settings.locality * ((axes @ axes.T) ** 2 - 1))
    window = (window / window.sum(1, keepdims=True)).astype(np.float32)
    out = np.empty_like(fod)

    def work(part: slice) -> None:
        amplitudes = sample @ fod[part].T
        amplitudes *= _RANGE / np.maximum(amplitudes.max(0), 1e-20)
        np.maximum(amplitudes, 1, out=amplitudes)
        narrow = amplitudes ** ((settings.power - 2) / 4)  # a square has a fast path
        narrow *= narrow
        narrow *= amplitudes
        narrow *= narrow
        weights = window @ amplitudes
        weights **= settings.contrast
        weights /= np.matmul(window, narrow, out=amplitudes)
        narrow *= weights
        sh = narrow.T @ fit
        out[part] = sh * (np.maximum(fod[part, :1], 0) / sh[:, :1])

    workers.map(work, len(fod), 400)
    return out


def sharpened(
    fod: np.ndarray,
    arrays: Mapping[str, np.ndarray],
    workers: Workers,
    brightness: np.ndarray | float = 1.0,
) -> np.ndarray:
    """Sharpen orders 6 and 8 as a model file says. One trained on deconvolved labels needs none.

    `brightness` is each voxel's b=0 signal over that of the single-fibre response.
    """
    if "sharpening" not in arrays:
        return fod
    sharp = sharpen(fod, Sharpening(*arrays["sharpening"].tolist()), workers)
    shares = fading(fod, np.broadcast_to(brightness, len(fod)), float(arrays["faint"]))

    def restrain(part: slice) -> None:
        sharp[part, _MEASURED] = fod[part, _MEASURED]
        sharp[part] *= shares[part]

    workers.map(restrain, len(fod))
    return sharp


def fading(fod: np.ndarray, brightness: np.ndarray, faint: float) -> np.ndarray:
    """(V, 1) factors that fade out fODFs whose integral is below `faint`, which no evidence shows.

    The artefacts of a bright voxel, such as CSF, are greater, so the limit rises in proportion.
    """
    squared = np.maximum(fod[:, :1] / Y00 / np.maximum(brightness[:, None], 1), 0) ** 2
    return squared / (squared + faint**2 + 1e-20)
