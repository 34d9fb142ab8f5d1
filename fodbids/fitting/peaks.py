"""Choose between the ways of finding peaks."""

import numpy as np

from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.settings import PeakSettings


def extract_peaks(
    sh: np.ndarray, settings: PeakSettings, workers: Workers, seed: int = 0
) -> np.ndarray:
    """(V, count, 3) peaks of (V, C) fODFs, strongest first, by the chosen method."""
    if settings.method == "maxima":
        return find_peaks(sh, workers, settings.count, settings.threshold)
    from fodbids.core.kmeans import kmeans_peaks

    return kmeans_peaks(sh, workers, settings.count, seed, settings.threshold)
