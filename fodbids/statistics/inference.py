"""A model's effects in many tests, with p-values that allow for their number."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special, stats

from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.statistics.design import Design, Model
from fodbids.statistics.guard import UNBALANCED, Guard, guard
from fodbids.statistics.influence import drivers, strays
from fodbids.statistics.linear import Estimates, estimate
from fodbids.statistics.permutation import Enhancer, Exchanges, family_p, null_maxima, scores
from fodbids.statistics.scales import SCALES
from fodbids.statistics.variances import indicators

ALPHA = 0.05
_FEW_SIGNS, _FEW_ORDERS = 5, 6  # subjects who have under 20 different arrangements
_UNMOVED = 0.25  # share of the tested term that no permutation moves, from which flips do better
_NO_CHANGE = {"effect": 0, "low": 0, "high": 0, "t": 0, "f": 0, "p": 1, "p_fwe": 1}


@dataclass(frozen=True, eq=False)
class Effect:
    """One contrast in T tests. `columns` holds a (T,) array for each figure."""

    contrast: str
    columns: dict[str, np.ndarray]


@dataclass
class Inference:
    """The effects, how the null distribution was drawn, and what the reader must know.

    `guarded` tells whether any test allowed for unequal variances.
    """

    effects: list[Effect] = field(default_factory=list)
    shuffled: bool = False
    flipped: bool = False
    guarded: bool = False
    warnings: list[str] = field(default_factory=list)


def infer(
    model: Model,
    values: np.ndarray,
    permutations: int,
    seed: int,
    workers: Workers,
    enhance: Enhancer | None = None,
    scales: np.ndarray | None = None,
) -> Inference:
    """Test the scans' (scans, T) values, which are one family.

    With `scales`, as `at_scales` gives them, each place is reported at its strongest.
    """
    result, count = Inference(), len(model.designs)
    alpha = ALPHA if scales is None else ALPHA / len(scales)
    overall: list[Effect] = []
    pairs: list[list[Effect]] = []
    for place, design in enumerate(model.designs):
        found = estimate(design, values)
        if not (np.isfinite(found.f) | found.unchanged).any():
            raise InputError("no test has enough subjects with values that differ")
        held = guard(design, found, alpha)
        nulls = _nulls(design, held)
        maxima = [
            null_maxima(
                design,
                found,
                permutations,
                seed,
                workers.part(place, count).part(number, len(nulls)),
                flip=flip,
                enhance=enhance,
            )
            for number, flip in enumerate(nulls)
        ]
        p_fwe = _family_wise(found, held, maxima, enhance, flipped=True in nulls)
        p_fwe = np.minimum(count * p_fwe, 1)  # Bonferroni's correction over the designs
        effects, shown = _effects(design, found, held, p_fwe), np.arange(len(found.f))
        if scales is not None:
            effects, shown = _strongest(effects, scales)
        result.shuffled |= False in nulls
        result.flipped |= True in nulls
        result.guarded |= bool(held.guarded.any())
        result.warnings += _doubts(design, found, held, p_fwe, shown)
        overall.append(effects[0])
        pairs.append(effects[1:])
    for whole, fdr, parts in zip(overall, adjust_fdr(_p(overall)), pairs, strict=True):
        whole.columns["p_fdr"] = fdr
        for part, own in zip(parts, adjust_fdr(_p(parts)), strict=True):
            part.columns["p_fdr"] = np.maximum(own, fdr)
        result.effects += [whole, *parts]
    if count > ALPHA * (permutations + 1):
        result.warnings.append(
            f"With {permutations} permutations no family-wise p can reach {ALPHA}."
        )
    result.warnings = list(dict.fromkeys(result.warnings))
    return result


def _nulls(design: Design, held: Guard) -> list[bool]:
    """Whether to flip signs, for each null distribution that a finding must stand against."""
    if design.paired:
        return [True]
    if design.related:  # as when all patients are siblings, and no control is
        kinds = indicators(Exchanges(design).kind)
        tested = design.basis()[0][:, design.nuisance.shape[1] :]
        unmoved = ((tested.T @ kinds) ** 2 / kinds.sum(0)).sum(1).max()
        return [True] if unmoved > _UNMOVED else [False, True]
    sizes = np.unique(design.groups, return_counts=True)[1]
    unequal = held.inflation > 1 or sizes.max() >= UNBALANCED * sizes.min()
    return [False, True] if unequal else [False]


def _family_wise(
    found: Estimates,
    held: Guard,
    maxima: list[np.ndarray],
    enhance: Enhancer | None,
    *,
    flipped: bool,
) -> np.ndarray:
    """(T, Q + 1), as the columns of `Tests`."""
    size = found.t.shape[1]
    # Scheffé's method: no contrast of several can reach more than their F.
    own = scores(np.column_stack([found.t**2 / size, found.f]), found.freedom[:, None], size)
    if not flipped:  # permutation takes variances to be equal, so a guarded score is lowered
        kept, plain = (
            special.ndtri(t.p.clip(1e-300, 0.999) / 2) for t in (held.tests, held.pooled)
        )
        own *= kept / plain

    def adjusted(column: np.ndarray) -> np.ndarray:
        if enhance:
            signed = np.copysign(column, found.t[:, 0]) if size == 1 else column
            column = np.where(np.isnan(column), np.nan, enhance(signed))
        return np.max([family_p(column, each) for each in maxima], 0)

    whole = adjusted(own[:, -1])
    parts = [whole] if size == 1 else [np.maximum(adjusted(one), whole) for one in own.T[:-1]]
    p = np.column_stack([*parts, whole])
    return p if enhance else np.maximum(p, held.tests.p)  # a cluster may outdo its voxels


def _effects(design: Design, found: Estimates, held: Guard, p_fwe: np.ndarray) -> list[Effect]:
    """The tested term as a whole and, if it has several contrasts, each of them."""
    tests, made = held.tests, np.isfinite(found.f) | found.unchanged

    def effect(contrast: str, q: int, own: dict[str, np.ndarray]) -> Effect:
        own |= {"df": tests.freedom[:, q], "p": tests.p[:, q], "p_fwe": p_fwe[:, q]}
        own = {n: np.where(found.unchanged, _NO_CHANGE.get(n, v), v) for n, v in own.items()}
        means = {"mean": found.mean}
        if design.levels and "effect" in own:
            means |= {"mean_reference": found.reference}
            means |= {"mean_level": found.reference + own["effect"]}
        means = {name: np.where(made, values, np.nan) for name, values in means.items()}
        return Effect(contrast, {"n": found.count} | means | own)

    effects = []
    for q, (contrast, size) in enumerate(zip(design.contrasts, found.effect.T, strict=True)):
        interval = {"low": size - tests.reach[:, q], "high": size + tests.reach[:, q]}
        effects.append(
            effect(contrast, q, {"effect": size, **interval, "t": tests.statistic[:, q]})
        )
    if len(effects) == 1:
        return effects
    name = "any of " + "; ".join(design.contrasts)
    return [effect(name, -1, {"f": tests.statistic[:, -1]}), *effects]


def _strongest(effects: list[Effect], scales: np.ndarray) -> tuple[list[Effect], np.ndarray]:
    """Each place at one of its scales, and which tests those are. `p` pays for that choice."""
    p, p_fwe = (effects[0].columns[name][scales] for name in ("p", "p_fwe"))
    step = np.where(np.isnan(p[0]), 0, np.lexsort((p, p_fwe), axis=0)[0])
    shown, chosen = scales[step, np.arange(len(step))], []
    for effect in effects:
        own = {name: values[shown] for name, values in effect.columns.items()}
        own["p"] = np.minimum(own["p"] * len(scales), 1)
        own["p_fwe"] = np.maximum(own["p_fwe"], own["p"])
        own["scale"] = np.where(np.isnan(own["p"]), np.nan, np.take(SCALES, step))
        chosen.append(Effect(effect.contrast, own))
    return chosen, shown


def _doubts(
    design: Design, found: Estimates, held: Guard, p_fwe: np.ndarray, shown: np.ndarray
) -> list[str]:
    doubts = []
    if held.inflation > 1 and len(set(design.groups)) > 1:
        doubts.append(
            "The subjects who weigh most, such as those of a smaller group, vary more than the "
            f"others, which makes the effects' variance about {held.inflation:.1f} times as great. "
            "All p-values and intervals allow for it."
        )
    if (subjects := len(design.subjects)) <= (_FEW_SIGNS if design.paired else _FEW_ORDERS):
        doubts.append(f"With {subjects} subjects a family-wise p can hardly reach {ALPHA}.")
    if count := int(found.unchanged[shown].sum()):
        doubts.append(
            f"In {count:,} test(s), every subject has the very same value at each session. Check "
            "that the sessions are not copies."
        )
    # With those that only the guard holds back: other tools would report them.
    plain = adjust_fdr(held.pooled.p[shown, :-1].T).T if not design.related else np.inf
    notable = np.minimum(
        np.minimum(p_fwe[shown, :-1], adjust_fdr(held.tests.p[shown, :-1].T).T), plain
    )
    return doubts + drivers(design, found, shown, notable <= ALPHA) + strays(design, found)


def _p(effects: list[Effect]) -> np.ndarray:
    return np.array([effect.columns["p"] for effect in effects])


def adjust_fdr(p: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjustment over all of an array's tests together."""
    adjusted = p.copy()
    if (made := np.isfinite(p)).any():
        adjusted[made] = stats.false_discovery_control(p[made])
    return adjusted
