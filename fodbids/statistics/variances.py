"""The uncertainty of least-squares effects, where subjects are not alike or not independent."""

from dataclasses import dataclass

import numpy as np

from fodbids.statistics.design import Design

LEAST_LEFT = 0.1  # of a subject's variance in its residual; less would be divided by nearly 0
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Fit:
    """T tests of Q effects in N subjects, whose gaps form K patterns.

    Attributes
    ----------
    kind : (T,) each test's pattern.
    columns : (K, N, P) the design, orthonormal in those who are present and 0 in the others.
    weights : (K, N, Q) make the (T, Q) `effect` from the values.
    residuals : (T, N), 0 where missing.
    """

    kind: np.ndarray
    present: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    effect: np.ndarray
    residuals: np.ndarray

    @property
    def left(self) -> np.ndarray:
        """(K, N) the share of each subject's variance that stays in its residual."""
        return self.present - np.einsum("knp,knp->kn", self.columns, self.columns)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """(T, Q) standard errors with their degrees of `freedom`, and the (T,) `f` of all Q together.

    `size` is the numerator's degrees of freedom, which unequal variances lower (Box 1954).
    """

    error: np.ndarray
    freedom: np.ndarray
    f: np.ndarray
    size: np.ndarray

    @classmethod
    def of(cls, fit: Fit, covariance: np.ndarray, freedom: np.ndarray) -> "Uncertainty":
        """From the effects' (T, Q, Q) covariance."""
        precision = np.linalg.pinv(fit.weights.mT @ fit.weights, 1e-30, hermitian=True)[fit.kind]
        ratio = precision @ covariance
        trace = np.einsum("tqq->t", ratio) + _TINY
        explained = np.einsum("tq,tqr,tr->t", fit.effect, precision, fit.effect)
        ratio /= trace[:, None, None]
        size = 1 / np.maximum(np.einsum("tqr,trq->t", ratio, ratio), 1 / ratio.shape[1])
        error = np.sqrt(np.einsum("tqq->tq", covariance) + _TINY)
        return cls(error, np.maximum(freedom, 1), explained / trace, size)


def pooled(design: Design, fit: Fit) -> Uncertainty:
    """With one variance for each site. For one site, this is that of plain least squares."""
    sites = indicators(design.sites)
    freedom = np.maximum(fit.left @ sites, LEAST_LEFT)[fit.kind]
    variance = fit.residuals**2 @ sites / freedom
    spread = np.stack([(own := fit.weights[:, site > 0]).mT @ own for site in sites.T], 1)
    parts = spread[fit.kind] * variance[..., None, None]
    return Uncertainty.of(fit, parts.sum(1), _satterthwaite(np.einsum("tsqq->tsq", parts), freedom))


def sandwich(design: Design, fit: Fit) -> tuple[Uncertainty, np.ndarray]:
    """With a variance for each subject or family, and how evenly the groups add to it.

    Without relatives this is HC2, and for two groups Welch's test. The degrees of freedom are the
    lesser of Bell and McCaffrey's (2002), which the design gives, and Welch's. The (T, Q) evenness
    is the latter over what they would be if the groups varied alike.
    """
    order = np.argsort(design.families, kind="stable")
    starts = np.unique(design.families[order], return_index=True)[1]

    def by_family(values: np.ndarray) -> np.ndarray:
        if len(starts) == len(order):
            return values[:, order]
        return np.add.reduceat(values[:, order], starts, axis=1)

    sizes = by_family(fit.weights**2)
    gains, designed = np.empty_like(sizes), np.empty((len(sizes), sizes.shape[2]))
    for q, size in enumerate(np.moveaxis(sizes, 2, 0)):
        fitted = by_family(fit.columns * fit.weights[..., [q]])
        lost = np.einsum("kgp,kgp->kg", fitted, fitted)
        gain = gains[..., q] = size / np.maximum(size - lost, LEAST_LEFT * size + _TINY)
        shared = (fitted.mT @ (fitted * gain[..., None])) ** 2
        squares = (gain**2 * size * (size - 2 * lost)).sum(1) + shared.sum((1, 2))
        with np.errstate(over="ignore"):  # if infinite, Welch's freedom is the lesser
            designed[:, q] = size.sum(1) ** 2 / np.maximum(squares, _TINY)
    scores = by_family(fit.weights[fit.kind] * fit.residuals[..., None]) * np.sqrt(gains)[fit.kind]
    groups = indicators(design.groups[order[starts]])
    members = np.maximum((by_family(1.0 * fit.present) > 0) @ groups - 1, 1)
    welch = _satterthwaite(_sums(scores**2, groups), members[fit.kind])
    alike = _satterthwaite(_sums(sizes, groups), members)[fit.kind]
    covariance = np.einsum("tgq,tgr->tqr", scores, scores)
    return Uncertainty.of(fit, covariance, np.minimum(designed[fit.kind], welch)), welch / alike


def indicators(labels: np.ndarray) -> np.ndarray:
    """(N, levels), 1 where a subject has that label."""
    return (labels[:, None] == np.unique(labels)).astype(float)


def _sums(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(T, C, Q) from (T, N, Q) values and (N, C) indicators."""
    return np.tensordot(values, groups, (1, 0)).mT


def _satterthwaite(parts: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """(T, Q) degrees of freedom of a sum of (T, C, Q) variances, which have (T, C) of their own."""
    shares = (parts + _TINY) / (parts + _TINY).sum(1, keepdims=True)
    return 1 / (shares**2 / freedom[..., None]).sum(1)
