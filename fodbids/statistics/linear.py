"""Least squares for many tests at once, each with the subjects that have a value in it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from fodbids.statistics.design import LEAST_SUBJECTS, Design
from fodbids.statistics.variances import LEAST_LEFT, Fit, Uncertainty, indicators, pooled, sandwich

_BLOCK = 2**20  # values, times the design's columns
_SINGULAR = 1e-8
_CONSTANT = 1e-6  # variation below this share of the values is rounding


@dataclass(frozen=True, eq=False)
class Estimates:
    """T tests of Q coefficients in N subjects. What cannot be tested has NaN for `f` and `effect`.

    Attributes
    ----------
    count, freedom : (T,) subjects, and residual degrees of freedom.
    imbalance : (T,) the largest tested group over the smallest, in those subjects.
    mean, reference : (T,) their mean, and what it would be if all had the reference level.
    effect, t : (T, Q) coefficients, and their plain statistics.
    f : (T,) plain statistic of all Q together.
    unchanged : (T,) whether the test is of a change, and nobody has any.
    pooled, robust, evenness : as `variances.pooled` and `variances.sandwich` give them.
    driver, share : (T, Q) the subject without whom an effect would shrink most, and by how much.
    residuals : (T, N) float32, left by the nuisance terms alone; of length 1, NaN where missing.
    """

    count: np.ndarray
    freedom: np.ndarray
    imbalance: np.ndarray
    mean: np.ndarray
    reference: np.ndarray
    effect: np.ndarray
    t: np.ndarray
    f: np.ndarray
    unchanged: np.ndarray
    pooled: Uncertainty
    robust: Uncertainty
    evenness: np.ndarray
    driver: np.ndarray
    share: np.ndarray
    residuals: np.ndarray


def estimate(design: Design, values: np.ndarray) -> Estimates:
    """Fit the scans' (scans, T) values."""
    basis, to_effects = design.basis()
    step = max(_BLOCK // (len(values) * basis.shape[1]), 1)
    residuals = np.empty((values.shape[1], len(design.subjects)), np.float32)
    blocks = []
    for start in range(0, values.shape[1], step):
        block = _estimate(design, basis, to_effects, values[:, start : start + step].astype(float))
        residuals[start : start + step] = block.residuals
        blocks.append(replace(block, residuals=np.empty(0)))
    return replace(_joined(blocks), residuals=residuals)


def patterns(present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different rows of a boolean (T, N) array, and which of them each row is."""
    packed = np.ascontiguousarray(np.packbits(present, axis=1))
    rows = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, kind = np.unique(rows, return_index=True, return_inverse=True)
    return present[first], kind


def unshrunk(basis: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """(T, N) residuals over the root of one less their leverage in the model, again of length 1.

    A fit leans towards those who weigh most, as a small group's subjects do. Flipping the signs of
    what it leaves would understate their variance.
    """
    kinds, kind = patterns(np.isfinite(residuals))
    gains = np.empty(kinds.shape, np.float32)
    step = max(_BLOCK // basis.size, 1)
    for start in range(0, len(kinds), step):
        own = kinds[start : start + step, :, None] * basis
        leverage = ((own @ _inverse_root(own.mT @ own)[0]) ** 2).sum(2)
        gains[start : start + step] = np.maximum(1 - leverage, LEAST_LEFT) ** -0.5
    residuals = residuals * gains[kind]
    return residuals / np.sqrt(np.nansum(residuals**2, 1, keepdims=True))


def _estimate(
    design: Design, basis: np.ndarray, to_effects: np.ndarray, scans: np.ndarray
) -> Estimates:
    values, levels = (np.ascontiguousarray(each.T) for each in design.reduce_with_levels(scans))
    present, known, size = np.isfinite(values), design.nuisance.shape[1], len(to_effects)
    values, levels = np.where(present, values, 0), np.where(present, levels, 0)
    kinds, kind = patterns(present)
    own = kinds[..., None] * basis
    gram = own.mT @ own
    root, rank = _inverse_root(gram)
    nuisance_root, nuisance_rank = _inverse_root(gram[:, :known, :known])
    in_groups, count = kinds @ indicators(design.groups), kinds.sum(1)
    enough = np.minimum(in_groups.min(1), count - rank) >= LEAST_SUBJECTS
    sound, freedom = (enough & (rank - nuisance_rank == size))[kind], (count - rank)[kind]

    def regress(columns: np.ndarray, roots: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        coefficients = np.einsum("tij,tj->ti", (roots @ roots.mT)[kind], y @ columns)
        left = (y - coefficients @ columns.T) * present
        return coefficients, left, _squares(left)

    _, residuals, total = regress(design.nuisance, nuisance_root, values)
    coefficients, left, unexplained = regress(basis, root, residuals)
    rounding = _CONSTANT**2 * _squares(levels)
    unchanged = sound & (_squares(values) <= rounding) & design.within
    sound &= total > rounding
    total = np.where(sound, total, np.nan)
    variance = np.maximum(unexplained, _CONSTANT**2 * total) / np.maximum(freedom, 1)
    effect = np.where(sound[:, None], coefficients[:, known:] @ to_effects.T, np.nan)
    columns = own @ root
    fit = Fit(kind, kinds, columns, columns @ (to_effects @ root[:, known:]).mT, effect, left)
    mean = levels.sum(1) / np.maximum(count, 1)[kind]
    exposed = 0.5 if design.paired else (kinds @ design.tested / count.clip(1)[:, None])[kind]
    return Estimates(
        count[kind],
        np.where(sound, freedom, np.nan),
        (in_groups.max(1) / in_groups.min(1).clip(1))[kind],
        mean,
        mean - (exposed * np.nan_to_num(effect)).sum(1),
        effect,
        effect / np.sqrt(variance[:, None] * (fit.weights**2).sum(1)[kind]),
        np.maximum(total - unexplained, 0) / size / variance,
        unchanged,
        pooled(design, fit),
        *sandwich(design, fit),
        *_drivers(fit),
        np.where(present, residuals, np.nan) / np.sqrt(total)[:, None],
    )


def _drivers(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    pull = fit.weights / np.maximum(fit.left, _SINGULAR**0.5)[..., None]
    toward = pull[fit.kind] * fit.residuals[..., None] * np.copysign(1, fit.effect)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        return toward.argmax(1), toward.max(1) / np.abs(fit.effect)


def _inverse_root(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Square roots of pseudo-inverses, and ranks. A test may lack a level of a covariate."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > _SINGULAR
    return vectors * (kept / np.sqrt(np.where(kept, values, 1)))[:, None], kept.sum(1)


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("tn,tn->t", rows, rows)


def _joined(parts: Sequence[Any]) -> Any:
    """Arrays, or dataclasses of them, end to end."""
    if not is_dataclass(parts[0]):
        return np.concatenate(parts)
    each = (_joined([getattr(part, own.name) for part in parts]) for own in fields(parts[0]))
    return parts[0].__class__(*each)
