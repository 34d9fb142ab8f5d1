"""What an analysis found, place by place and in sentences."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fodbids.group.analyses.contract import Kind, Spot
from fodbids.group.measurements import mean_by
from fodbids.group.study.analysis import Analysis
from fodbids.group.study.confounds import group_labels
from fodbids.measures import Measure, describe
from fodbids.statistics.formula import variables_of
from fodbids.statistics.inference import ALPHA

_MOST_DESCRIBED = 40
_ADJUSTED = ("mean_reference", "mean_level")
_NOUNS = ("patient", "control", "case", "female", "male")


@dataclass(frozen=True)
class Finding:
    """Neighbouring places that are significant in one measure and contrast.

    Attributes
    ----------
    effect : the mean of the places' effects; NaN for a test of several contrasts together.
    means : each group's mean over the places, not adjusted for the other terms.
    adjusted : those of the reference and of the contrast's level, adjusted, if it has such.
    peak : the figures of the strongest place.
    """

    measure: Measure
    contrast: str
    spot: Spot
    effect: float
    means: Mapping[str, float]
    adjusted: tuple[float, ...]
    peak: Mapping[str, float]
    sentence: str

    @property
    def unit(self) -> str:
        """The measure's, as a page shows it."""
        return _unit(self.measure)


def figures_of(analysis: Analysis) -> Iterator[tuple[str, int, dict[str, np.ndarray]]]:
    """Each measure, each effect's place among the analysis's, and its figures at every place."""
    measures = analysis.data.measures
    for number, effect in enumerate(analysis.inference.effects):
        for place, measure in enumerate(measures):
            columns = effect.columns.items()
            yield measure, number, {n: v.reshape(len(measures), -1)[place] for n, v in columns}


def clusters_of(
    kind: Kind, places: pd.DataFrame, columns: Mapping[str, np.ndarray]
) -> list[np.ndarray]:
    """The significant places, joined where they are neighbours and differ the same way."""
    found, rises = columns["p_fwe"] <= ALPHA, columns.get("t", columns["p"]) > 0
    return [*kind.clusters(places, found & rises), *kind.clusters(places, found & ~rises)]


def peak_of(columns: Mapping[str, np.ndarray], places: np.ndarray) -> int:
    """The strongest of some places. In a large study several can have a p of 0."""
    statistic = np.abs(columns["t" if "t" in columns else "f"][places])
    return int(places[np.lexsort((-statistic, columns["p"][places]))[0]])


def groups_of(analysis: Analysis) -> dict[str, np.ndarray]:
    """Boolean marks on the tested scans of each group, the reference first."""
    model, question = analysis.model, analysis.question
    labels = np.full(len(model.used), "", object)
    labels[model.used] = group_labels(question.formula, model)
    subjects = np.array([subject for subject, _ in question.visits])
    labels[~np.isin(subjects, [name for d in model.designs for name in d.subjects])] = ""
    keys = [model.variables[name].values for name in variables_of(question.formula.tested)][::-1]
    ordered = dict.fromkeys(labels[model.used][np.lexsort(keys)])
    return {name: labels == name for name in ordered if name}


def list_findings(kind: Kind, analysis: Analysis) -> tuple[list[Finding], int]:
    """The strongest findings, and how many there are. With none, the test that came closest."""
    found, closest = [], []
    for measure, number, columns in figures_of(analysis):
        p = np.nan_to_num(columns["p"], nan=2)
        for own in clusters_of(kind, analysis.data.places, columns):
            found.append((p[own].min(), measure, number, columns, own))
        closest.append((p.min(), measure, number, columns, p.argmin()[None]))
    chosen = sorted(found or closest, key=lambda one: one[0])[: _MOST_DESCRIBED if found else 1]
    groups = groups_of(analysis)
    return [_finding(kind, analysis, groups, *one[1:]) for one in chosen], len(found)


def _finding(
    kind: Kind,
    analysis: Analysis,
    groups: Mapping[str, np.ndarray],
    name: str,
    number: int,
    columns: Mapping[str, np.ndarray],
    places: np.ndarray,
) -> Finding:
    data, contrast = analysis.data, analysis.inference.effects[number].contrast
    peak = peak_of(columns, places)
    spot = kind.spot(
        data.places.iloc[places], data.places.iloc[[peak]].assign(measure=name).iloc[0]
    )
    values = data.values[:, data.measures.index(name)][:, places]
    subjects = np.array([subject for subject, _ in analysis.question.visits])
    means = {  # each place counts once, though people lack different ones
        label: float(pd.DataFrame(mean_by([*subjects[own]], values[own])[1]).mean().mean())
        for label, own in groups.items()
    }
    effect = float(columns["effect"][places].mean()) if "effect" in columns else np.nan
    adjusted = tuple(float(columns[n][places].mean()) for n in _ADJUSTED if n in columns)
    logged, measure = name in kind.logged, describe(name)
    if logged:
        means = {label: float(np.expm1(mean)) for label, mean in means.items()}
        adjusted, size = tuple(np.expm1(adjusted).tolist()), _percent(np.expm1(effect))
    elif adjusted and adjusted[0] > 0 and not (values < 0).any():  # a signed measure has no share
        size = _percent(effect / adjusted[0])
    else:
        size = f"{abs(effect):.3g} {_unit(measure)}".strip()
    figures = {column: own[peak].item() for column, own in columns.items()}
    clauses = (_claim(analysis, contrast, effect, size), spot.extent, _scale(figures))
    sentence = f"{measure.title} of {spot.name} {', '.join(filter(None, clauses))}."
    sentence = sentence[0].upper() + sentence[1:]
    return Finding(measure, contrast, spot, effect, means, adjusted, figures, sentence)


def _scale(figures: Mapping[str, float]) -> str:
    if "scale" not in figures:
        return ""
    named: dict[float, str] = {0: "node by node", 1: "at the scale of the whole tract"}
    return named.get(figures["scale"], f"at a scale of {_percent(figures['scale'])} of the tract")


def _unit(measure: Measure) -> str:
    return measure.label.rpartition("(")[2].removesuffix(")") if measure.unit else ""


def _claim(analysis: Analysis, contrast: str, effect: float, size: str) -> str:
    """What is said of a measure."""
    formula = analysis.question.formula
    tested, test = variables_of(formula.tested), formula.test
    levels = analysis.model.variables[tested[0]].levels
    if len(tested) > 1:
        return f"depends on {tested[-1]} in a way that differs with {' and '.join(tested[:-1])}" + (
            "" if np.isnan(effect) else f" ({contrast}: {effect:+.3g})"
        )
    if contrast == test == tested[0] and not levels:
        return f"{'rises' if effect > 0 else 'falls'} by {size} with each unit of {test}"
    level = next((one for one in levels if contrast == f"{test}: {one} vs {levels[0]}"), None)
    if level is None:
        return f"depends on {tested[0]}"
    who, whom = (_people(test, own) for own in (level, levels[0]))
    return f"is {size} {'higher' if effect > 0 else 'lower'} in {who} than in {whom}"


def _percent(share: float) -> str:
    return f"{float(f'{100 * abs(share):.2g}'):g} %"


def _people(variable: str, level: str) -> str:
    """Those of a level. A code such as 1 or M says nothing without its variable."""
    if level.casefold() in _NOUNS:
        return f"{level.casefold()}s"
    return level if len(level) > 1 and not level.isdigit() else f"{variable} {level}"
