"""Paired tests and outliers for small samples."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import stats

OUTLIER_SCORE = 3.5
OUTLIER_SAMPLE = 5


@dataclass(frozen=True)
class PairedTests:
    """Two-sided tests of `first - second`. What the sample cannot give is NaN.

    `low` and `high` bound the 95 % confidence interval of the mean `difference`.
    """

    count: int
    difference: float = np.nan
    low: float = np.nan
    high: float = np.nan
    t: float = np.nan
    t_p: float = np.nan
    wilcoxon: float = np.nan
    wilcoxon_p: float = np.nan


def paired_tests(first: np.ndarray, second: np.ndarray) -> PairedTests:
    """Paired t and Wilcoxon signed-rank tests, over the units that have both values."""
    differences = np.asarray(first, float) - np.asarray(second, float)
    differences = differences[np.isfinite(differences)]
    if not len(differences):
        return PairedTests(0)
    count, mean = len(differences), float(differences.mean())
    if count < 2 or not differences.any():
        return PairedTests(count, mean)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # equal differences give an infinite t
        t, ranks = stats.ttest_1samp(differences, 0), stats.wilcoxon(differences)
        results = (*t.confidence_interval(), t.statistic, t.pvalue, ranks.statistic, ranks.pvalue)
    return PairedTests(count, mean, *map(float, results))


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's step-down adjustment of a family of p-values. NaN is no member of the family."""
    adjusted = np.full(len(p_values), np.nan)
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    scaled = p_values[order] * np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return adjusted


def outlier_scores(values: np.ndarray) -> np.ndarray:
    """Robust z-scores from the median and its absolute deviation; NaN in too small a sample.

    The spread is taken as at least 2 % of the median, so that a value does not stand out
    merely because the others are almost equal.
    """
    if np.isfinite(values).sum() < OUTLIER_SAMPLE:
        return np.full(len(values), np.nan)
    median = np.nanmedian(values)
    spread = max(1.4826 * np.nanmedian(np.abs(values - median)), 0.02 * abs(median), 1e-30)
    return (values - median) / spread
