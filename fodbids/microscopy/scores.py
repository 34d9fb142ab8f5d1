"""Agreement of microscopy ODFs with dMRI or with a phantom's truth."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import mannwhitneyu

from fodbids.core import metrics
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.sphere import axis_angle
from fodbids.microscopy.cylinders import Cylinders
from fodbids.microscopy.odf import MAX_ORDER, interior, sum_harmonics
from fodbids.microscopy.structure import gradient, orientations

# The paper's threshold. It also clears the first ring of a truncated delta, 13 % of its peak.
_WEAKEST_PEAK = 0.2
_SEPARATION = 20.0  # degrees, also the paper's
PEAKS = 5


def odf_peaks(sh: np.ndarray, workers: Workers) -> np.ndarray:
    """(V, 5, 3) peaks of at least a fifth of each ODF's largest, 20 degrees or more apart."""
    peaks = find_peaks(sh, workers, 4 * PEAKS, _WEAKEST_PEAK)
    for rank in range(1, peaks.shape[1]):
        peaks[(axis_angle(peaks[:, :rank], peaks[:, rank, None]) < _SEPARATION).any(1), rank] = 0
    kept = np.argsort(~peaks.any(2), axis=1, kind="stable")[:, :PEAKS]
    return np.take_along_axis(peaks, kept[..., None], 1)


def compare(reference: np.ndarray, sh: np.ndarray, workers: Workers) -> dict[str, np.ndarray]:
    """(V,) scores of ODFs against reference ODFs, both cut to the lower of their orders."""
    shared = min(reference.shape[1], sh.shape[1])
    reference, sh = reference[:, :shared], sh[:, :shared]
    true_peaks, peaks = odf_peaks(reference, workers), odf_peaks(sh, workers)
    return {
        "acc": metrics.acc(reference, sh),
        "jsd": metrics.jsd(reference, sh),
        "waae": metrics.waae(true_peaks, peaks),
        "largest_peak_angle": metrics.largest_peak_angle(true_peaks, peaks),
        "reference_peaks": true_peaks.any(2).sum(1),
        "peaks": peaks.any(2).sum(1),
    }


def auc(scores: np.ndarray, positive: np.ndarray) -> float:
    """Area under the ROC curve: the chance that a positive outscores a negative."""
    hits, others = scores[positive], scores[~positive]
    if not len(hits) or not len(others):
        return np.nan
    return float(
        mannwhitneyu(hits, others, method="asymptotic").statistic / hits.size / others.size
    )


def sweep(
    phantom: Cylinders,
    sigmas_d: Sequence[float],
    sigmas_n: Sequence[float],
    fa_threshold: float,
    workers: Workers,
) -> list[dict[str, float]]:
    """Score the phantom's ODF, and FA as a detector of fibre voxels, at each pair of scales.

    Every pair is scored on the same voxels: those that have a gradient at the largest scale.
    """
    region = interior(phantom.volume.shape, phantom.affine, max(sigmas_d))
    fibre, truth = phantom.labels[region] > 0, phantom.sh(MAX_ORDER)[None]

    def work(part: slice) -> list[dict[str, float]]:
        sigma_d, rows = sigmas_d[part.start], []
        slopes = gradient(phantom.volume, phantom.affine, sigma_d)
        for sigma_n in sigmas_n:
            axes, fa = orientations(slopes, phantom.affine, sigma_n, region)
            axes = axes[axes.any(-1) & (fa >= fa_threshold)]
            sh = sum_harmonics(axes, np.zeros(len(axes), int), 1, MAX_ORDER) / max(len(axes), 1)
            scores = {name: value.item() for name, value in compare(truth, sh, Workers()).items()}
            del scores["largest_peak_angle"]  # a toss-up between a phantom's equal bundles
            rows.append({"sigma_d": sigma_d, "sigma_n": sigma_n, **scores, "auc": auc(fa, fibre)})
        return rows

    return [row for rows in workers.map(work, len(sigmas_d), 1) for row in rows]
