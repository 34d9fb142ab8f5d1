"""Turn the networks' average over possible fODFs into lobes as crisp as deconvolution gives.

Averaging smears an uncertain fibre, which lowers its peak until a threshold drops it. Each
lobe is therefore narrowed about its own summit, and weak lobes regain some of their height.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.core.sphere import hemisphere
from fodbids.estimators.deep.evidence import DEGREE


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
    axes, roughness = hemisphere(192), DEGREE * (DEGREE + 1)
    sample = (harmonics.basis(axes) * np.exp(-settings.before * roughness)).astype(np.float32)
    fit = (harmonics.fit_matrix(axes, 8).T * np.exp(-settings.after * roughness)).astype(np.float32)
    window = np.exp(settings.locality * ((axes @ axes.T) ** 2 - 1))
    window = (window / window.sum(1, keepdims=True)).astype(np.float32)
    out = np.empty_like(fod)

    def work(part: slice) -> None:
        amplitudes = sample @ fod[part].T
        amplitudes /= np.maximum(amplitudes.max(0), 1e-20)
        np.maximum(amplitudes, 1e-3, out=amplitudes)
        narrow = amplitudes**settings.power
        narrow *= (window @ amplitudes) ** settings.contrast / (window @ narrow)
        sh = narrow.T @ fit
        out[part] = sh * (np.maximum(fod[part, :1], 0) / sh[:, :1])

    workers.map(work, len(fod), 256)
    return out


def finish(fod: np.ndarray, arrays: Mapping[str, np.ndarray], workers: Workers) -> np.ndarray:
    """Sharpen as a model file says. A model trained on deconvolved labels needs none."""
    if "sharpening" not in arrays:
        return fod
    return sharpen(fod, Sharpening(*arrays["sharpening"].tolist()), workers)
