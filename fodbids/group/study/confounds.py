"""Whether something else goes with the tested term, and could pass for its effect."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
from scipy import stats

from fodbids.statistics.design import Model, Visit, build_model
from fodbids.statistics.formula import Formula, variables_of
from fodbids.statistics.inference import ALPHA
from fodbids.statistics.linear import estimate

_GREAT_SHARE = 0.3  # of the variance: in a small study this matters though p is not low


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


def _typical(values: np.ndarray) -> str:
    if values.dtype.kind == "U":
        return ", ".join(f"{n} × {text}" for text, n in Counter(values.tolist()).most_common(3))
    return f"mean {np.nanmean(values):.3g}" if np.isfinite(values).any() else "unknown"
