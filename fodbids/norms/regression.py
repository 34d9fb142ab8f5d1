"""A linear model at each of many places, with a level for each site and gaps in the values."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

LEAST_AT_SITE = 3  # a mean of fewer people would all but give their values away
_RIDGE = 1e-6  # where the people who are left do not vary in a column, its leverage becomes huge


@dataclass(frozen=True, eq=False)
class Regression:
    """Fits at P places, for S sites and K columns of about unit spread.

    The slopes are shared, and rest on differences within sites alone. So a site can be added later.

    Attributes
    ----------
    counts, means : (S, P) how many have a value, and their mean. Too few give 0 and NaN.
    centres : (S, P, K) the mean of the same people's columns.
    slopes : (P, K).
    inverses : (P, K, K) the slopes' covariance, in units of the residual variance.
    """

    counts: np.ndarray
    means: np.ndarray
    centres: np.ndarray
    slopes: np.ndarray
    inverses: np.ndarray

    @classmethod
    def fit(cls, values: np.ndarray, columns: np.ndarray, sites: np.ndarray) -> Regression:
        """From (N, P) values with NaN for gaps, (N, K) columns, and (N,) sites numbered from 0."""
        places, width = values.shape[1], columns.shape[1]
        gram = np.tile(_RIDGE * np.eye(width), (places, 1, 1))
        moments, levels = np.zeros((places, width)), []
        for site in range(sites.max() + 1):
            own, x = values[sites == site], columns[sites == site]
            levels.append(level := _level(own, x))
            count, mean, centre = level
            present = np.isfinite(own) & (count > 0)
            gram += (present.T @ _products(x)).reshape(gram.shape)
            gram -= count[:, None, None] * centre[:, :, None] * centre[:, None]
            moments += np.where(present, own - mean, 0).T @ x
        inverses = np.linalg.inv(gram)
        counts, means, centres = map(np.stack, zip(*levels, strict=True))
        return cls(counts, means, centres, np.einsum("pkl,pl->pk", inverses, moments), inverses)

    @property
    def freedom(self) -> np.ndarray:
        """(P,) degrees of freedom of the residuals."""
        return (self.counts - 1).clip(0).sum(0) - self.slopes.shape[1]

    @property
    def intercepts(self) -> np.ndarray:
        """(S, P) each site's value where all columns are zero."""
        return self.means - (self.centres * self.slopes).sum(2)

    def predict(self, columns: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """(N, P) expected values."""
        return self.intercepts[sites] + columns @ self.slopes.T

    def leverage(self, columns: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """(N, P) the variance of `predict`, in units of the residual variance."""
        found = _products(columns) @ self.inverses.reshape(len(self.slopes), -1).T
        for site in np.unique(sites):
            pull = np.einsum("pkl,pl->pk", self.inverses, self.centres[site])
            level = 1 / self.counts[site].clip(1) + (pull * self.centres[site]).sum(1)
            found[sites == site] += level - 2 * columns[sites == site] @ pull.T
        return found

    def with_site(self, site: int, values: np.ndarray, columns: np.ndarray) -> Regression:
        """With one site's level taken from these people. The number S adds a site."""
        old = (self.counts, self.means, self.centres)
        counts, means, centres = map(replaced, old, [site] * 3, _level(values, columns))
        return replace(self, counts=counts, means=means, centres=centres)


def replaced(rows: np.ndarray, number: int, row: np.ndarray) -> np.ndarray:
    """A copy with another row at some place, which may be one past the last."""
    return np.concatenate([rows[:number], row[None], rows[number + 1 :]])


def _level(values: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One site's counts, means and centres."""
    present = np.isfinite(values)
    present &= present.sum(0) >= LEAST_AT_SITE
    count = present.sum(0)
    mean = np.where(present, values, 0).sum(0, dtype=float) / np.where(count, count, np.nan)
    return count, mean, present.T @ columns / count.clip(1)[:, None]


def _products(columns: np.ndarray) -> np.ndarray:
    return (columns[:, :, None] * columns[:, None]).reshape(len(columns), columns.shape[1] ** 2)
