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
from fodbids.estimators.deep.evidence import DEGREE, Y00, cleanness, crispness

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


@dataclass(frozen=True)
class Restraint:
    """Limits on sharpening, stored with weights from model format 2 on.

    Attributes
    ----------
    taper : the smoothing that is all that an fODF gets if it is crisp already.
    kept : how much of orders 2 and 4, which the signal measures best, gets no more in any fODF.
    faint : fODFs with an integral below this are fainter than any evidence, and fade out. The
        artefacts of a bright voxel, such as fluid, are greater, so the limit rises in proportion.
    """

    taper: float
    kept: float
    faint: float

    def apply(
        self, fod: np.ndarray, sharp: np.ndarray, brightness: np.ndarray, clean: float = 0.0
    ) -> np.ndarray:
        """Choose between (B, 45) fODFs, at least as crisp as `clean`, and their sharp forms."""
        tapered = fod * np.exp(-self.taper * _ROUGHNESS)
        sharp[:, 1:15] += self.kept * (tapered - sharp)[:, 1:15]
        sharp += np.maximum(crispness(fod), clean)[:, None] * (tapered - sharp)
        squared = np.maximum(fod[:, :1] / Y00 / np.maximum(brightness[:, None], 1), 0) ** 2
        return sharp * (squared / (squared + self.faint**2 + 1e-20))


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
        amplitudes *= 1 / np.maximum(amplitudes.max(0), 1e-20)
        np.maximum(amplitudes, 1e-3, out=amplitudes)
        narrow = amplitudes ** (settings.power - 1)  # squaring has a fast path
        narrow *= amplitudes
        weights = window @ amplitudes
        weights **= settings.contrast
        weights /= np.matmul(window, narrow, out=amplitudes)
        narrow *= weights
        sh = narrow.T @ fit
        out[part] = sh * (np.maximum(fod[part, :1], 0) / sh[:, :1])

    workers.map(work, len(fod), 400)
    return out


def finish(
    fod: np.ndarray,
    arrays: Mapping[str, np.ndarray],
    workers: Workers,
    brightness: np.ndarray | float = 1.0,
) -> np.ndarray:
    """Sharpen as a model file says. A model trained on deconvolved labels needs none.

    `brightness` is each voxel's b=0 signal over that of the single-fibre response.
    """
    if "sharpening" not in arrays:
        return fod
    sharp = sharpen(fod, Sharpening(*arrays["sharpening"].tolist()), workers)
    if "restraint" not in arrays:
        return sharp
    restraint = Restraint(*arrays["restraint"].tolist())
    bright = np.broadcast_to(brightness, len(fod)).astype(np.float32)
    clean = cleanness(fod) if "polishes" in arrays else 0.0

    def restrain(part: slice) -> None:
        sharp[part] = restraint.apply(fod[part], sharp[part], bright[part], clean)

    workers.map(restrain, len(fod))
    return sharp
