"""The odds with which each peak starts a streamline."""

import numpy as np
from nibabel.affines import apply_affine
from scipy.ndimage import gaussian_filter

from fodbids.core.parallel import Workers
from fodbids.core.sphere import lengths
from fodbids.kernels import njit

_VOXELS = 1.5  # the smoothing of densities
_MOST_CHANGE = 4.0
_SHARE = 0.5  # of the full correction, which would spend most seeds where they fail


def seed_odds(peaks: np.ndarray, cutoff: float, seeds: np.ndarray | None) -> np.ndarray:
    """(V, K) squared amplitudes, capped so that a few bright artefacts cannot take all seeds."""
    amplitudes = lengths(peaks)
    usable = amplitudes > cutoff
    if seeds is not None:
        usable &= seeds[:, None]
    cap = np.percentile(amplitudes[usable], 98) if usable.any() else 0
    return np.where(usable, np.minimum(amplitudes, cap) ** 2, 0)


@njit(cache=True, nogil=True)
def pick(totals: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Where each draw from 0 to 1 falls among the running `totals` of some odds.

    Unlike `np.searchsorted`, it halves all ranges in step, so their waits for memory overlap.
    """
    found, size = np.zeros(len(draws), np.int64), len(totals)
    while size > 1:
        half = size // 2
        for i in range(len(draws)):
            found[i] += half * (totals[found[i] + half - 1] <= draws[i] * totals[-1])
        size -= half
    return found


def evened(
    odds: np.ndarray,
    points: np.ndarray,
    fibres: np.ndarray,
    mask: np.ndarray,
    affine: np.ndarray,
    workers: Workers | None = None,
) -> np.ndarray:
    """Odds that favour the voxels where a trial's (P, 3) world points are few for the (V,) fibres.

    Bundles that are thin, or hard to follow, then come nearer to their share of the streamlines.
    """
    voxels = np.rint(apply_affine(np.linalg.inv(affine), points)).astype(np.intp)
    counts, spread = np.zeros((2, *mask.shape), np.float32)
    np.add.at(counts.ravel(), np.ravel_multi_index(voxels.T, mask.shape), np.float32(1))
    spread[mask] = fibres

    def smooth(image: np.ndarray) -> np.ndarray:
        return gaussian_filter(image, _VOXELS, truncate=2)[mask]

    visits, amount = (workers or Workers()).together(lambda: smooth(counts), lambda: smooth(spread))
    density = visits / np.maximum(amount, 1e-3)
    density /= density[odds.any(1)].mean()
    return odds / density.clip(1 / _MOST_CHANGE, _MOST_CHANGE)[:, None] ** _SHARE
