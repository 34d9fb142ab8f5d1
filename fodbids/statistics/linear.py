"""Least squares for many tests at once, each with the subjects that have a value in it."""

from dataclasses import dataclass, fields

import numpy as np

from fodbids.statistics.design import LEAST_SUBJECTS, Design

_BLOCK = 2**20  # values
_SINGULAR = 1e-8
_CONSTANT = 1e-6  # variation below this share of the values is rounding


@dataclass(frozen=True, eq=False)
class Estimates:
    """T tests of Q coefficients in N subjects. What cannot be tested has NaN.

    Attributes
    ----------
    count, freedom : (T,) subjects, and residual degrees of freedom.
    effect, error : (T, Q) coefficients and their standard errors.
    f : (T,) statistic of all Q together.
    residuals : (T, N) float32, left by the nuisance terms alone; of length 1, NaN where missing.
    inflation : (T,) how much greater the effect's variance looks if subjects may differ in theirs.
    """

    count: np.ndarray
    freedom: np.ndarray
    effect: np.ndarray
    error: np.ndarray
    f: np.ndarray
    residuals: np.ndarray
    inflation: np.ndarray


def estimate(design: Design, values: np.ndarray) -> Estimates:
    """Fit the scans' (scans, T) values."""
    step, basis = max(_BLOCK // len(values), 1), design.basis()
    residuals = np.empty((values.shape[1], len(design.subjects)), np.float32)
    blocks = []
    for start in range(0, values.shape[1], step):
        some = design.reduce(values[:, start : start + step].astype(float)).T
        blocks.append(_estimate(design, *basis, some, residuals[start : start + step]))
    names = [part.name for part in fields(Estimates) if part.name != "residuals"]
    joined = {name: np.concatenate([getattr(block, name) for block in blocks]) for name in names}
    return Estimates(**joined, residuals=residuals)


def patterns(present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different rows of a boolean (T, N) array, and which of them each row is."""
    packed = np.ascontiguousarray(np.packbits(present, axis=1))
    rows = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, kind = np.unique(rows, return_index=True, return_inverse=True)
    return present[first], kind


def _estimate(
    design: Design, basis: np.ndarray, to_effects: np.ndarray, values: np.ndarray, out: np.ndarray
) -> Estimates:
    present, known, size = np.isfinite(values), design.nuisance.shape[1], basis.shape[1]
    kinds, kind = patterns(present)
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    gram = (kinds @ products).reshape(-1, size, size)
    inverse, rank = _inverse(gram)
    nuisance_inverse, nuisance_rank = _inverse(gram[:, :known, :known])
    in_groups = kinds @ (design.groups[:, None] == np.unique(design.groups)).astype(float)
    count, freedom = kinds.sum(1), kinds.sum(1) - rank
    enough = np.minimum(in_groups.min(1), freedom) >= LEAST_SUBJECTS
    sound = (enough & (rank - nuisance_rank == size - known))[kind]

    def fit(columns: np.ndarray, inverses: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        coefficients = np.einsum("tij,tj->ti", inverses[kind], y @ columns)
        left = (y - coefficients @ columns.T) * present
        return coefficients, left, np.einsum("tn,tn->t", left, left)

    values = np.where(present, values, 0)
    _, residuals, total = fit(design.nuisance, nuisance_inverse, values)
    coefficients, left, unexplained = fit(basis, inverse, residuals)
    sound &= total > _CONSTANT**2 * np.einsum("tn,tn->t", values, values)
    total = np.where(sound, total, np.nan)
    variance = np.maximum(unexplained, _CONSTANT**2 * total) / np.maximum(freedom[kind], 1)
    spread = np.einsum("qi,kij,qj->kq", to_effects, inverse[:, known:, known:], to_effects)
    out[:] = np.where(present, residuals, np.nan) / np.sqrt(total)[:, None]
    own, leverage = (basis[:, known:] ** 2).sum(1), (basis**2).sum(1)
    robust = left**2 @ (own / np.maximum(1 - leverage, 0.1)) / np.maximum(present @ own, _SINGULAR)
    return Estimates(
        count[kind],
        np.where(sound, freedom[kind], np.nan),
        np.where(sound[:, None], coefficients[:, known:] @ to_effects.T, np.nan),
        np.sqrt(variance[:, None] * np.abs(spread[kind])),
        np.maximum(total - unexplained, 0) / (size - known) / variance,
        out,
        robust / variance,
    )


def _inverse(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pseudo-inverses and ranks. A level of a covariate may be missing from a test."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > _SINGULAR
    return (vectors * (kept / np.where(kept, values, 1))[:, None]) @ vectors.mT, kept.sum(1)
