"""ComBat (Johnson, Li and Rabinovic 2007; Fortin et al. 2017), with gaps in the values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fodbids.norms.regression import Regression

_ROUNDS = 30  # of the two posteriors in turn; they settle within ten
_LEAST_PLACES = 3  # to estimate a prior from


@dataclass(frozen=True, eq=False)
class Combat:
    """How S sites differ at P places of one measure.

    Attributes
    ----------
    intercept, slopes : (P,) and (P, K), the model that all sites share. NaN where too few have one.
    spread : (P,) of its residuals within sites; 0 where all people are alike.
    shifts, scales : (S, P) each site's mean and standard deviation, in units of that spread.
    """

    intercept: np.ndarray
    slopes: np.ndarray
    spread: np.ndarray
    shifts: np.ndarray
    scales: np.ndarray

    @classmethod
    def fit(cls, values: np.ndarray, columns: np.ndarray, sites: np.ndarray) -> Combat:
        """From (N, P) values, the (N, K) columns whose effects are kept, and the (N,) sites."""
        regression = Regression.fit(values, columns, sites)
        counts = regression.counts
        total = np.where(regression.freedom > 0, counts.sum(0), np.nan)
        intercept = np.nansum(counts * regression.intercepts, 0) / total
        squares = np.nan_to_num(values - regression.predict(columns, sites)) ** 2
        spread = np.sqrt(squares.sum(0) / total)
        spread[spread <= 1e-6 * np.abs(intercept)] = 0
        shifts, scales, varied = np.zeros(counts.shape), np.ones(counts.shape), spread > 0
        for site, count in enumerate(counts):
            shifts[site, varied], scales[site, varied] = _shrunk(
                count[varied],
                (regression.intercepts[site] - intercept)[varied] / spread[varied],
                squares[sites == site].sum(0)[varied] / spread[varied] ** 2,
            )
        return cls(intercept, regression.slopes, spread, shifts, scales)

    def standardise(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(N, P) distances from the shared model, in units of the spread."""
        return (values - self._expected(columns)) / np.where(self.spread > 0, self.spread, np.nan)

    def apply(self, values: np.ndarray, columns: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """(N, P) values as if all sites were alike."""
        expected = self._expected(columns)
        return (
            expected + (values - expected - self.shifts[sites] * self.spread) / self.scales[sites]
        )

    def _expected(self, columns: np.ndarray) -> np.ndarray:
        return self.intercept + columns @ self.slopes.T


def _shrunk(
    counts: np.ndarray, means: np.ndarray, squares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A site's shifts and scales, from its standardised means and the sums of squares about them.

    Each place borrows from the others: a normal prior for the shift, an inverse gamma for the
    variance. A place that the site lacks gets the priors' means.
    """
    seen = (counts > 0) & (squares > 0)
    variances = np.where(seen, squares / (counts - 1).clip(1), np.nan)
    if seen.sum() < _LEAST_PLACES:
        return means, np.sqrt(np.nan_to_num(variances, nan=1))
    centre, width = means[seen].mean(), means[seen].var(ddof=1)
    usual, scatter = variances[seen].mean(), variances[seen].var(ddof=1) + 1e-12
    shape = 2 + usual**2 / scatter
    means, variance = np.nan_to_num(means), np.nan_to_num(variances, nan=usual)
    for _ in range(_ROUNDS):
        shifts = (width * counts * means + variance * centre) / (width * counts + variance)
        about = squares + counts * (means - shifts) ** 2
        variance = (about / 2 + usual * (shape - 1)) / (counts / 2 + shape - 1)
    return shifts, np.sqrt(variance)
