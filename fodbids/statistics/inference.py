"""A model's effects in many tests, with p-values that allow for their number."""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.statistics.design import Design, Model
from fodbids.statistics.linear import Estimates, estimate
from fodbids.statistics.permutation import Enhancer, family_p, null_maxima, scores

ALPHA = 0.05
# Permutation alone finds something in two of three empty studies where 10 patients vary twice as
# much as 38 controls. Up to this inflation of the effect's variance it keeps its error rate.
_EQUAL_VARIANCES = 1.1
_UNBALANCED = 1.5  # from this ratio of sizes on, one bundle that varies more would be enough
_FEW_SIGNS, _FEW_ORDERS = 5, 6  # subjects who have under 20 different arrangements


@dataclass(frozen=True, eq=False)
class Effect:
    """One contrast in T tests. `columns` holds a (T,) array for each figure."""

    contrast: str
    columns: dict[str, np.ndarray]


@dataclass
class Inference:
    """The effects, how the null distribution was drawn, and what the reader must know."""

    effects: list[Effect] = field(default_factory=list)
    shuffled: bool = False
    flipped: bool = False
    warnings: list[str] = field(default_factory=list)


def infer(
    model: Model,
    values: np.ndarray,
    permutations: int,
    seed: int,
    workers: Workers,
    enhance: Enhancer | None = None,
) -> Inference:
    """Test the scans' (scans, T) values, which are one family."""
    result, count = Inference(), len(model.designs)
    overall: list[Effect] = []
    pairs: list[list[Effect]] = []
    for place, design in enumerate(model.designs):
        found = estimate(design, values)
        if not np.isfinite(found.f).any():
            raise InputError("no test has enough subjects with values that differ")
        ways = _ways(design, found, result)
        maxima = [
            null_maxima(
                design,
                found,
                permutations,
                seed,
                workers.part(place, count).part(way, len(ways)),
                flip=flip,
                enhance=enhance,
            )
            for way, flip in enumerate(ways)
        ]
        whole, *parts = _effects(design, found, maxima, enhance)
        for effect in (whole, *parts):  # Bonferroni's correction over the designs
            effect.columns["p_fwe"] = np.minimum(count * effect.columns["p_fwe"], 1)
        overall.append(whole)
        pairs.append(parts)
    for whole, fdr, parts in zip(overall, _fdr(overall), pairs, strict=True):
        whole.columns["p_fdr"] = fdr
        for part, own in zip(parts, _fdr(parts), strict=True):
            part.columns["p_fdr"] = np.maximum(own, fdr)
        result.effects += [whole, *parts]
    return result


def _ways(design: Design, found: Estimates, result: Inference) -> list[bool]:
    """Whether to flip signs, for each null distribution that a finding must stand against."""
    sizes, inflation = np.unique(design.groups, return_counts=True)[1], np.nanmean(found.inflation)
    unequal = not design.paired and inflation > _EQUAL_VARIANCES
    ways = [False, True] if unequal or sizes.max() >= _UNBALANCED * sizes.min() else [design.paired]
    if unequal:
        result.warnings.append(
            "The subjects who weigh most, such as those of a smaller group, vary more than the "
            f"others. The effects' variance is about {inflation:.1f} times what the intervals and "
            "the raw and FDR p-values assume, so rely on the family-wise p, which allows for it."
        )
    if (subjects := len(design.subjects)) <= (_FEW_SIGNS if design.paired else _FEW_ORDERS):
        result.warnings.append(
            f"With {subjects} subjects a family-wise p can hardly reach {ALPHA}."
        )
    result.shuffled |= False in ways
    result.flipped |= True in ways
    return ways


def _effects(
    design: Design, found: Estimates, maxima: list[np.ndarray], enhance: Enhancer | None
) -> list[Effect]:
    """The tested term as a whole and, if it has several contrasts, each of them."""
    size, freedom = len(design.contrasts), found.freedom
    t = found.effect / found.error
    kinds, kind = np.unique(freedom, return_inverse=True)
    reach = stats.t.isf(ALPHA / 2, kinds)[kind, None] * found.error

    def family(f: np.ndarray) -> np.ndarray:
        own = scores(f, freedom, size)
        if enhance:
            signed = np.copysign(own, t[:, 0]) if size == 1 else own
            own = np.where(np.isnan(own), np.nan, enhance(signed))
        return np.max([family_p(own, each) for each in maxima], 0)

    shared = {"n": found.count, "df": freedom}
    effects = [
        Effect(
            contrast,
            shared
            | {"effect": effect, "low": effect - reach[:, q], "high": effect + reach[:, q]}
            | {"t": t[:, q], "p": 2 * stats.t.sf(np.abs(t[:, q]), freedom)}
            # Scheffé's method: no contrast of several can reach more than their F.
            | {"p_fwe": family(t[:, q] ** 2 / size)},
        )
        for q, (contrast, effect) in enumerate(zip(design.contrasts, found.effect.T, strict=True))
    ]
    if size == 1:
        return effects
    whole = {"f": found.f, "p": stats.f.sf(found.f, size, freedom), "p_fwe": family(found.f)}
    return [Effect("any of " + "; ".join(design.contrasts), shared | whole), *effects]


def _fdr(effects: list[Effect]) -> np.ndarray:
    """Benjamini and Hochberg's adjustment over some effects together."""
    p = np.array([effect.columns["p"] for effect in effects])
    if (made := np.isfinite(p)).any():
        p[made] = stats.false_discovery_control(p[made])
    return p
