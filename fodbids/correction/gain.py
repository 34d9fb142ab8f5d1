"""Slow drift and sudden steps in the scanner's gain, from the mean signal of each volume."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fodbids.core import harmonics
from fodbids.core.scan import Gradients
from fodbids.correction import evidence, prediction

_LEAST_SCATTER = 0.001
_LEAST_STEP = 0.02
_DRIFT_EVIDENCE, _STEP_EVIDENCE = 3.5, 6.0  # standard errors; a step has many places to try
_DISTINCT = 0.3  # if direction and shell can mimic all but this share of a drift, it needs more
_WITHOUT_ONE = 0.7  # share of that evidence which must be left without the weightiest volume
_MOST_TERMS = 8
_B0_SCATTER = 0.01  # by which the levels of b=0 volumes differ in any case


class _Term(NamedTuple):
    """A change in log gain: a "step" at a volume, or a "run", its "drift" or its "bend"."""

    kind: str
    where: int
    column: np.ndarray


@dataclass(frozen=True, eq=False)
class Gains:
    """How bright each volume is beside the first b=0.

    Attributes
    ----------
    factors : (N,) to divide by.
    drift : the smooth change over the run that drifted most, as a share.
    steps : (first volume after it, change as a share) of each step within a run.
    runs : the gain of each run beside the first; None if they share no b-value.
    """

    factors: np.ndarray
    drift: float
    steps: list[tuple[int, float]]
    runs: list[float | None]


def volume_levels(signal: np.ndarray, gradients: Gradients) -> np.ndarray:
    """(N,) mean of (V, N) signals, led by the voxels that vary least within each shell."""
    levels = np.empty(signal.shape[1])
    for b in np.unique(gradients.shells):
        own = signal[:, gradients.shells == b].astype(float)
        mean = own.mean(1)
        scatter = (own - np.outer(mean, own.mean(0) / max(mean.mean(), 1e-30))).var(1)
        weights = np.maximum(mean, 0) / (scatter + 0.5 * np.median(scatter) + 1e-30)
        levels[gradients.shells == b] = weights @ own / max(weights.sum(), 1e-30)
    return levels


def estimate_gains(
    levels: np.ndarray, gradients: Gradients, part: np.ndarray, within: bool = True
) -> Gains:
    """Explain the (N,) mean signals by shell, direction and run, then `within` runs by time.

    Terms in time are added one by one, for as long as the data leave no doubt about one.
    """
    observed, known = np.log(np.maximum(levels, 1e-30)), _contrasts(gradients)
    terms: list[_Term] = []
    for run in range(1, part.max() + 1):
        term = _Term("run", run, 1.0 * (part == run))
        if np.abs(_unexplained(_design(known, terms), term.column)[0]).max() > 1e-3:
            terms.append(term)
    candidates = _candidates(part) if within else []
    for _ in range(_MOST_TERMS * (part.max() + 1) if candidates else 0):
        design = _design(known, terms)
        # A drift may bend, but a bend alone is what the directions' order makes of a drift.
        drifting = {term.where for term in terms if term.kind == "drift"}
        merits = _merits(design, observed, candidates)
        merits *= [term.kind != "bend" or term.where in drifting for term in candidates]
        if merits.max() < 1:
            break
        # No term may rest on one volume, such as a b=0 in which the fluid happened to flow.
        best = candidates[merits.argmax()]
        left, rest = _unexplained(design, np.column_stack([observed, best.column]))[0].T
        odd = np.arange(len(part)) == np.abs(left * rest).argmax()
        if _merits(np.column_stack([design, odd]), observed, [best])[0] < _WITHOUT_ONE:
            known = np.column_stack([known, odd])
        else:
            terms.append(best)
    return _gains(observed, known, terms, part, int(np.argmax(gradients.is_b0)))


def is_gain(
    factors: np.ndarray, regional: np.ndarray, gradients: Gradients, part: np.ndarray
) -> bool:
    """Whether (N,) factors are the scanner's, given the (regions, N) levels of the head's parts.

    A gain changes every region alike, which anisotropy and a move under a coil do not, and it
    changes the b=0 volumes too.
    """
    design = np.column_stack([_contrasts(gradients), part[:, None] == np.unique(part)])
    before = np.log(np.maximum(regional, 1e-30)).T
    after = before - np.log(factors)[:, None]
    scatters = [_unexplained(design, each)[0].std(0) + _LEAST_SCATTER for each in (before, after)]
    runs = design[gradients.is_b0, -len(np.unique(part)) :]
    old, new = (
        _unexplained(runs, each[gradients.is_b0].mean(1))[0].std() for each in (before, after)
    )
    return new < old + _B0_SCATTER and evidence.is_widespread(np.log(scatters[0] / scatters[1]))


def _design(known: np.ndarray, terms: list[_Term]) -> np.ndarray:
    return np.column_stack([known, *(term.column for term in terms)])


def _unexplained(design: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, int]:
    """The residuals of a least-squares fit, and their degrees of freedom."""
    fitted, _, rank, _ = np.linalg.lstsq(design, columns, rcond=1e-6)
    return columns - design @ fitted, len(design) - int(rank)


def _merits(design: np.ndarray, observed: np.ndarray, candidates: list[_Term]) -> np.ndarray:
    """The evidence for each candidate as the next term; 1 is enough."""
    columns = np.column_stack([term.column for term in candidates])
    rest, spare = _unexplained(design, np.column_stack([observed, columns]))
    if spare < 4:
        return np.zeros(len(candidates))
    left, rest = rest[:, 0], rest[:, 1:]
    power = np.maximum((rest**2).sum(0), 1e-12)
    sizes = left @ rest / power
    scatter = np.maximum((left @ left - sizes**2 * power) / (spare - 1), _LEAST_SCATTER**2)
    errors = np.abs(sizes) * np.sqrt(power / scatter) * (power > 1e-3)
    distinct = np.sqrt(power / (len(observed) * columns.var(0) + 1e-12))
    return np.where(
        [term.kind == "step" for term in candidates],
        errors / _STEP_EVIDENCE * (np.abs(sizes) > _LEAST_STEP),
        errors / _DRIFT_EVIDENCE * np.minimum(distinct / _DISTINCT, 1),
    )


def _contrasts(gradients: Gradients) -> np.ndarray:
    """Columns for what a steady scanner would record: each shell, and its trend with direction."""
    columns = []
    for b in np.unique(gradients.shells):
        own = gradients.shells == b
        order = 0 if not b or own.sum() < 6 else 2 if own.sum() < 30 else 4
        columns.append(harmonics.basis(gradients.directions, order) * own[:, None])
        if b and np.ptp(gradients.bvals[own]) > 0.01 * b:
            columns.append(((gradients.bvals / b - 1) * own)[:, None])
            curved = prediction.trends(gradients.bvals[own], own.sum())[:, 2:]
            columns.append(np.eye(len(own))[:, own] @ curved)
    return np.hstack(columns)


def _candidates(part: np.ndarray) -> list[_Term]:
    """Each run's linear and quadratic drift, and a step wherever two volumes lie either side."""
    found, time = [], np.arange(len(part))
    for run in np.unique(part):
        own = part == run
        elapsed = (time - time[own][0]) / max(own.sum() - 1, 1) * own
        found += [_Term("drift", run, elapsed), _Term("bend", run, elapsed * (1 - elapsed))]
        found += [_Term("step", start, 1.0 * (own & (time >= start))) for start in time[own][2:-1]]
    return found


def _gains(
    observed: np.ndarray,
    known: np.ndarray,
    terms: list[_Term],
    part: np.ndarray,
    reference: int,
) -> Gains:
    design = _design(known, terms)
    sizes = np.linalg.lstsq(design, observed, rcond=1e-6)[0][known.shape[1] :]
    total, drifts, steps = design[:, known.shape[1] :] @ sizes, np.zeros(part.max() + 1), []
    runs: list[float | None] = [1.0, *[None] * part.max()]
    for (kind, where, column), size in zip(terms, sizes, strict=True):
        if kind == "run":
            runs[where] = float(np.exp(size))
        elif kind == "drift":
            drifts[where] += size * column[part == where][-1]
        elif kind == "step" and abs(size) > _LEAST_STEP / 2:
            steps.append((int(where), float(np.expm1(size))))
    drift = float(np.expm1(drifts[np.abs(drifts).argmax()]))
    return Gains(np.exp(total - total[reference]), drift, sorted(steps), runs)
