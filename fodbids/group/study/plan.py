"""Settle what a study can test, and refuse what it cannot, before any work."""

import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.errors import InputError, NothingSelected
from fodbids.exit_codes import CommandError, ExitCode
from fodbids.group.analyses.contract import Kind, Scope
from fodbids.group.analyses.maps import Maps
from fodbids.group.analyses.registry import ANALYSES
from fodbids.group.cohort import Cohort
from fodbids.group.grid import has_density
from fodbids.group.omissions import Omission
from fodbids.group.processing import unlike_processing
from fodbids.group.scanning import UNKNOWN
from fodbids.group.study.analysis import Question
from fodbids.group.study.confounds import differences, overlooked
from fodbids.group.study.people import read_variables
from fodbids.io.naming import group_folder
from fodbids.io.stored import StoredRun
from fodbids.measures import MEASURES, in_order
from fodbids.notices import Notice
from fodbids.settings import Settings
from fodbids.statistics.formula import parse_formula, variables_of
from fodbids.statistics.variables import folded

FIXELS = "fixels"
_FIGURES = ("motion", "snr", "scanner", "shells", "voxel_size", "correction")
_FIRST_SETTINGS = (
    *("formula", "test", "table", "references", "analyses", "measures"),
    *("permutations", "smoothing", "fixels"),
)


@dataclass(frozen=True)
class Study:
    """What is asked of a cohort.

    Attributes
    ----------
    kinds : the analyses that are to be gathered, each with its runs. A `question` tests them.
    fixels : the runs of the fixel directory, if one is asked for.
    omissions : for each of those, the cohort's runs that it lacks.
    folder : where the results go.
    streamlines : of the fixels' template.
    """

    cohort: Cohort
    kinds: dict[str, Kind]
    fixels: list[StoredRun]
    omissions: dict[str, list[Omission]]
    folder: Path
    streamlines: int
    question: Question | None = None
    notices: list[Notice] = field(default_factory=list)


def plan_study(settings: Settings, cohort: Cohort) -> Study:
    """Without a formula, a norm or `--fixels`, there is nothing to do."""
    asked, scope = settings.statistics, cohort.scope
    # Beside a norm, the formula names its covariates.
    compares = asked.formula is not None and bool(asked.test or not settings.norms.scores)
    if asked.formula is None and not settings.norms.wanted and (asked.site or asked.analyses):
        raise CommandError(
            "--site and --analyses need a --formula, such as 'group + age'", ExitCode.USAGE
        )
    causes = {
        name: [ANALYSES[name].load().lacks(run, scope) for run in cohort.runs]
        for name in asked.analyses or ANALYSES
        if compares or (settings.norms.wanted and ANALYSES[name].normed)
    }
    if not asked.analyses:
        causes = {name: own for name, own in causes.items() if not all(own)}
    if asked.fixels:
        causes[FIXELS] = [_lacks_fixels(run, scope) for run in cohort.runs]
    _require_runs(settings, scope.model, causes, compares)
    members, omissions = {}, {}
    for name, own in causes.items():
        each = [*zip(cohort.runs, own, strict=True)]
        members[name] = [run for run, cause in each if not cause]
        omissions[name] = [Omission(run.source, cause) for run, cause in each if cause]
    fixels = members.pop(FIXELS, [])
    kinds = {name: ANALYSES[name].load()(runs, scope) for name, runs in members.items()}
    folder = group_folder(settings.output_dir)
    study = Study(cohort, kinds, fixels, omissions, folder, settings.tracking.count)
    _require_measures(asked.measures if kinds else (), kinds)
    if not compares or asked.formula is None:
        return study
    if asked.multiscale and "profiles" not in kinds:
        raise CommandError("--multiscale needs profiles among the analyses", ExitCode.USAGE)
    formula = parse_formula(asked.formula, asked.test, asked.site, asked.family)
    variables = read_variables(
        formula, cohort.people, cohort.visits, asked.references, cohort.figures
    )
    question = Question(formula, variables, cohort.sources, cohort.visits, asked.multiscale)
    parts = {part for name in kinds for part in ANALYSES[name].rests_on} | {"Fit"}
    figures = {name: cohort.figures[name] for name in _FIGURES}
    if "Connectomes" in parts:
        counts = [run.qc["Models"][scope.model].get("Streamlines") for run in cohort.runs]
        figures["streamlines"] = np.array(counts, float)
    notices = [*_doubts(question, figures), *unlike_processing(cohort.runs, scope.model, parts)]
    ignored = overlooked(question.model(), cohort.people, cohort.visits)
    notices += [Notice("Design", text, grave=True) for text in ignored]
    folder = folder / "comparisons" / _name(settings, scope, question)
    return replace(study, folder=folder, question=question, notices=notices)


def _lacks_fixels(run: StoredRun, scope: Scope) -> str | None:
    normalised = has_density(run, scope.model)
    return Maps.lacks(run, scope) or (None if normalised else "having no bias field")


def _require_runs(
    settings: Settings, model: str, causes: Mapping[str, Sequence[str | None]], compares: bool
) -> None:
    needs = {name: entry.needs for name, entry in ANALYSES.items()}
    needs[FIXELS] = "--output-spaces and a model with a bias field"
    lacking = [needs[name] for name, own in causes.items() if all(own)]
    if lacking or (compares and not causes):
        flags = lacking[0] if lacking else "--bundles, --atlases or --output-spaces"
        raise NothingSelected(
            f"{settings.output_dir}: holds nothing of {model} to compare; run the participant "
            f"level with {flags} first"
        )


def _require_measures(asked: Sequence[str], kinds: Mapping[str, Kind]) -> None:
    """A measure of the table that no run has is only warned of, once the values are read."""
    if unknown := [name for name in asked if name not in MEASURES]:
        offered = in_order(sorted({name for kind in kinds.values() for name in kind.measures()}))
        if absent := [name for name in unknown if name not in offered]:
            raise InputError(f"--measures {absent[0]}: is none of {', '.join(offered)}")


def _doubts(question: Question, figures: dict[str, Any]) -> Iterator[Notice]:
    formula, model = question.formula, question.model()
    for variable in question.variables.values():
        yield from (Notice("Participants", text) for text in variable.warnings)
    yield from (Notice("Design", text) for text in model.warnings)
    uneven = differences(formula, model, question.visits, figures)
    for name, text in uneven.items():
        if folded(name) in map(folded, variables_of(formula.tested)):
            continue
        if _is_of_the_site(question, figures[name]):
            yield Notice("Design", f"{text} --site allows for it.")
        elif folded(name) in map(folded, formula.variables):
            linear = (name,) in formula.nuisance and not question.variables[name].levels
            allowed = "a linear effect of it" if linear else "it"
            yield Notice("Design", f"{text} The formula allows for {allowed}.")
        else:
            remedy = "--site scanner" if name == "scanner" else f"{name} in the formula"
            advice = f"That alone can give findings; see whether they hold with {remedy}."
            yield Notice("Design", f"{text} {advice}", grave=True)
    kinds = {*compress(figures["scanner"], model.used)} - {UNKNOWN}
    advised = "scanner" in uneven and "scanner" not in formula.variables
    if len(kinds) > 1 and not (formula.site or advised or "scanner" in formula.tested):
        text = (
            f"The scans are of {len(kinds)} scanners or protocols. Give --site scanner, or --site "
            "with a column of your own: a term in the formula does not allow for their spreads."
        )
        yield Notice("Design", text)


def _is_of_the_site(question: Question, figure: Sequence[object]) -> bool:
    """Whether all scans of each site have one value."""
    if not (site := question.formula.site):
        return False
    sites = np.nan_to_num(question.variables[site].values, nan=-1).tolist()
    pairs = {pair for pair in zip(sites, figure, strict=True) if pair[0] >= 0}
    return len(pairs) == len({*sites} - {-1})


def _name(settings: Settings, scope: Scope, question: Question) -> str:
    """After the formula, with a digest of whatever else makes it another question.

    A later setting counts only where it is given, so that a question keeps its folder in every
    release.
    """
    asked = replace(settings.statistics, formula=question.formula.text, test=None, fixels=False)
    given = [f.name for f in fields(asked) if getattr(asked, f.name) != f.default]
    each = (
        f"{name}={getattr(asked, name)!r}" for name in dict.fromkeys([*_FIRST_SETTINGS, *given])
    )
    who = (settings.participants, settings.sessions)
    chosen = (*who, settings.seed, scope.model, scope.space, *settings.exclude)
    key = f"(StatisticsSettings({', '.join(each)}), {question.formula.test!r}, {chosen!r})"
    words = f"{question.formula.test}_in_{question.formula.text}"
    name = re.sub(r"[^\w+-]", "", re.sub(r"[*:]", "-by-", words), flags=re.ASCII)[:80]
    return f"{name}_{hashlib.sha256(key.encode()).hexdigest()[:6]}"
