"""Whether something else goes with the tested term, and could pass for its effect."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import linalg, stats

from fodbids.errors import InputError
from fodbids.group.study.people import SESSION, People
from fodbids.io.delimited import plain_name
from fodbids.statistics.design import LEAST_SUBJECTS, Design, Model, Visit, build_model, span
from fodbids.statistics.formula import Formula, variables_of
from fodbids.statistics.inference import ALPHA, adjust_fdr
from fodbids.statistics.linear import estimate
from fodbids.statistics.variables import folded, is_missing, is_number, level_key

_GREAT_SHARE = 0.3  # of the variance: in a small study this matters though p is not low
_MOST_TESTS, _MOST_IN_COMMON = 2000, 200  # are enough to see a curve
_PLAINLY = 0.01  # the p-value of a curve in what the tests have in common
_SHIFT = 0.5  # standard errors by which a curve must move an effect to matter
_MOST_SESSIONS = 6  # more labels than this are dates or the like
_FAMILY = re.compile(r"fam|^fid|twin|sib|pedigree|kin(dred|ship)|house|mother|father|litter|pair")
_OF_RELATIVES = re.compile(  # as in mother_age and family_income
    r"\b(age|n|iq|ses|bmi)\b|income|edu|year|size|score|hist|count|height|weight|impair"
)
_SITE = re.compile(r"(scan|study|mri?)?(site|scanner|cent(er|re))(id|name|code|no|number)?")
_LARGEST_FAMILY = 4  # on average
_FEW_COLUMNS = 30
_DATE = re.compile(r"\d+[-/.:]\d+")


def group_labels(formula: Formula, model: Model) -> np.ndarray:
    """Each used scan's levels in the tested term. A number is split at its median."""
    parts = []
    for name in variables_of(formula.tested):
        values, levels = model.variables[name].values, model.variables[name].levels
        if not levels:
            middle = min(np.median(values), values[values < values.max()].max())
            values, levels = values > middle, (f"{name} ≤ {middle:.4g}", f"{name} > {middle:.4g}")
        parts.append(np.array(levels)[values.astype(int)])
    return np.array([", ".join(own) for own in zip(*parts, strict=True)])


def differences(
    formula: Formula,
    model: Model,
    visits: Sequence[Visit],
    figures: Mapping[str, Sequence[str] | np.ndarray],
) -> dict[str, str]:
    """A sentence for each of the scans' figures, numbers or text, that the tested term explains."""
    used = [*compress(visits, model.used)]
    designs = build_model(formula.unadjusted(), model.variables, used).designs
    labels, found = group_labels(formula, model), {}
    for name, given in figures.items():
        values = np.asarray(given)[model.used]
        is_text = values.dtype.kind == "U"
        columns = (values[:, None] == np.unique(values)) if is_text else values[:, None]
        for design in designs:
            fit, size = estimate(design, columns.astype(float)), len(design.contrasts)
            share = fit.f * size / (fit.f * size + fit.freedom)
            if ((stats.f.sf(fit.f, size, fit.freedom) < ALPHA) | (share > _GREAT_SHARE)).any():
                each = (f"{own}: {_typical(values[labels == own])}" for own in np.unique(labels))
                found[name] = f"The groups differ in {name} ({'; '.join(each)})."
    return found


def overlooked(model: Model, people: People, visits: Sequence[Visit]) -> list[str]:
    """Sentences on sessions, families and sites that the tables show and the model ignores."""
    formula, used = model.formula, [*compress(visits, model.used)]
    found = [*_uneven_sessions(model, visits)]
    firsts = [*{subject: (subject, session) for subject, session in used}.values()]
    for name in people.columns:
        words, is_term = plain_name(name), folded(name) in map(folded, formula.variables)
        is_site = not formula.site and _SITE.fullmatch(re.sub(r"[\W_]", "", words))
        is_named = bool(_FAMILY.search(words)) and not _OF_RELATIVES.search(words.replace("_", " "))
        may_be_family = not (formula.family or is_term) and (
            is_named or len(people.columns) <= _FEW_COLUMNS
        )
        if not (is_site or may_be_family) or folded(name) in map(folded, formula.tested):
            continue
        with suppress(InputError):  # nobody asked for this column to be readable
            cells = [level_key(c) for c in people.cells(name, firsts)[0] if not is_missing(c)]
            if is_site and (count := len({*cells})) > 1:
                found.append(
                    f"{name} names {count} sites, which are taken to vary alike"
                    f"{'' if is_term else ' and to measure alike'}. Give --site {name} (in Python, "
                    f"site={name!r}), so that people are compared within sites."
                )
            elif may_be_family and _are_families(cells, is_named):
                found.append(
                    f"{name} looks like families, but relatives are taken to be unrelated, which "
                    f"gives false findings. Give --family {name} (in Python, family={name!r})."
                )
    return found


def _are_families(cells: Sequence[str], is_named: bool) -> bool:
    """Whether there are many small sets. Without a name that says so, most must be in one."""
    sizes = np.array([*Counter(cells).values()], int)
    if len(sizes) <= _LARGEST_FAMILY or sizes.max() == 1 or sizes.mean() > _LARGEST_FAMILY:
        return False
    is_code = not any(is_number(cell) or _DATE.match(cell) for cell in cells)
    is_even = (sizes > 1).mean() > 0.8 and sizes.max() <= _LARGEST_FAMILY
    return is_named or bool(is_code and is_even)


def _uneven_sessions(model: Model, visits: Sequence[Visit]) -> Iterator[str]:
    formula, sessions = model.formula, np.array([session for _, session in visits])
    if model.designs[0].within or any(plain_name(n) in SESSION for n in formula.predictors):
        return
    figures = {"their sessions": sessions}
    if len({*sessions}) > _MOST_SESSIONS:
        counts = Counter(subject for subject, _ in {*visits})
        figures = {"their number of sessions": np.array([counts[who] for who, _ in visits], float)}
    if len({*sessions[model.used]}) > 1:
        for text in differences(formula, model, visits, figures).values():
            yield (
                f"{text} Each subject's sessions are averaged, so a change with time can pass for "
                "a finding. Choose one session with --session-label, or add session to the formula."
            )


def curves(model: Model, values: np.ndarray) -> Iterator[str]:
    """A sentence on each covariate that bends in the (scans, T) values, and so moves the effect."""
    values, codings = values[:, :: values.shape[1] // _MOST_TESTS + 1], model.covariates.codings
    splines = [own.variable for own in codings.values() if own.knots]
    for name, variable in model.variables.items():
        if variable.levels or name in (*splines, *variables_of(model.formula.tested)):
            continue
        powers = np.full((len(values), 2), np.nan)
        both = np.column_stack([_common(values), values])
        powers[model.used] = stats.zscore(variable.values)[:, None] ** [2, 3]
        if any(_is_moved(design, design.reduce(powers), both) for design in model.designs):
            yield (
                f"The effect of {name} is curved, and {model.formula.test} goes with the part that "
                f"the formula misses. That alone can give findings; write spline({name})."
            )


def _common(values: np.ndarray) -> np.ndarray:
    """The first principal component, which shows a curve that is too faint in any one test."""
    values = values[:, :: values.shape[1] // _MOST_IN_COMMON + 1].astype(float)
    present = np.isfinite(values)
    centred = np.where(present, values - np.nansum(values, 0) / present.sum(0).clip(1), 0)
    scaled = centred / np.linalg.norm(centred, axis=0).clip(1e-300)
    return np.linalg.svd(scaled, full_matrices=False)[0][:, 0]


def _is_moved(design: Design, powers: np.ndarray, values: np.ndarray) -> bool:
    """The first of the `values` is what the others have in common."""
    basis = design.basis()[0]
    whole = span(np.hstack([basis, powers]))
    bends = whole @ linalg.null_space(basis.T @ whole)
    if not bends.size or len(basis) < basis.shape[1] + bends.shape[1] + LEAST_SUBJECTS:
        return False
    bent = replace(design, nuisance=span(np.hstack([design.nuisance, powers])))
    if bent.nuisance.shape[1] != design.nuisance.shape[1] + bends.shape[1]:
        return False  # the covariate has so few values that its curve is the tested term
    curve = estimate(replace(design, tested=bends, nuisance=basis), values)
    p = stats.f.sf(curve.f, bends.shape[1], curve.freedom)
    is_curved = np.append(p[0] <= _PLAINLY, adjust_fdr(p[1:]) <= ALPHA)
    if not is_curved.any():
        return False
    straight, allowed = (estimate(own, values[:, is_curved]) for own in (design, bent))
    return bool((np.abs(straight.effect - allowed.effect) > _SHIFT * straight.pooled.error).any())


def _typical(values: np.ndarray) -> str:
    if values.dtype.kind == "U":
        return ", ".join(f"{n} × {text}" for text, n in Counter(values.tolist()).most_common(3))
    return f"mean {np.nanmean(values):.3g}" if np.isfinite(values).any() else "unknown"
