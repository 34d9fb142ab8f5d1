"""Settle what a study can test, and refuse what it cannot, before any work."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.connectome.files import MEASURES as EDGE_MEASURES
from fodbids.errors import InputError, NothingSelected
from fodbids.group.bundles import WHOLE_MEASURES
from fodbids.group.measurements import visit_of
from fodbids.group.notices import protocols
from fodbids.group.regions import REGION_MEASURES
from fodbids.group.study.analysis import Question
from fodbids.group.study.confounds import differences
from fodbids.group.study.maps import has_density
from fodbids.group.study.people import People, dataset_sheets, read_variables
from fodbids.io.naming import group_folder, recorded_runs
from fodbids.io.stored import StoredRun
from fodbids.reports.cohort import QUALITY, Row
from fodbids.reports.page import Notice
from fodbids.settings import Settings
from fodbids.statistics.formula import parse_formula
from fodbids.statistics.settings import ANALYSES
from fodbids.statistics.variables import folded, listed

_MEASURES = dict.fromkeys((*WHOLE_MEASURES, *REGION_MEASURES, *EDGE_MEASURES))
_NEEDS = {
    "profiles": "--bundles",
    "bundles": "--bundles",
    "regions": "--atlases",
    "edges": "--atlases and tracking",
    "maps": "--output-spaces",
    "fixels": "--output-spaces and a model with a bias field",
}


@dataclass(frozen=True)
class Study:
    """What is asked of one model's results.

    Attributes
    ----------
    members : the runs that enter each analysis that is to be made, and the fixels.
    folder : where the results go.
    streamlines : of the fixels' template.
    """

    model: str
    space: str
    members: dict[str, list[StoredRun]]
    folder: Path
    streamlines: int
    question: Question | None = None
    notices: list[Notice] = field(default_factory=list)


def read_people(settings: Settings, runs: Sequence[StoredRun]) -> tuple[People, list[Notice]]:
    """The participants' tables. Only a formula needs them to be readable."""
    subjects = {visit_of(names.source)[0] for names in recorded_runs(settings.output_dir)}
    try:
        sheets = dataset_sheets(settings.bids_dir, settings.statistics.table, sorted(subjects))
        people = People(sheets, subjects)
    except InputError as error:
        if settings.statistics.formula or settings.statistics.table:
            raise
        return People([], ()), [Notice("Participants", f"Their table was not read: {error}")]
    failed = {run.subject for run in runs} - {run.subject for run in runs if run.models}
    absent = [*people.absent * (not settings.participants), *(f"sub-{s}" for s in sorted(failed))]
    text = f"Listed, but without results: {listed(absent, 20)}."
    return people, [Notice("Participants", text)] if absent and sheets else []


def plan_study(
    settings: Settings,
    runs: Sequence[StoredRun],
    model: str,
    spaces: Sequence[str],
    people: People,
    quality: Sequence[Row],
) -> Study:
    """Without a formula or `--fixels`, it has no members."""
    asked = settings.statistics
    sound = [run for run in runs if model in run.models and not run.wrong_gradients]
    space = max(
        spaces, key=lambda name: sum(name in run.spaces(model) for run in sound), default=""
    )
    members = _members(settings, sound, model, space)
    folder = group_folder(settings.output_dir)
    study = Study(model, space, members, folder, settings.tracking.count)
    if asked.formula is None:
        return study
    if unknown := [name for name in asked.measures if name not in _MEASURES]:
        raise InputError(f"--measures {unknown[0]}: is none of {', '.join(_MEASURES)}")
    formula, sources = parse_formula(asked.formula, asked.test), [run.source for run in sound]
    visits, rows = [*map(visit_of, sources)], {row["source"]: row for row in quality}
    numbers = {name: np.array([rows[s].get(name) for s in sources], float) for name in QUALITY}
    figures: dict[str, Any] = {"motion": numbers["mean_framewise_displacement"]}
    figures |= {"snr": numbers["snr"], **protocols(sound)}
    variables = read_variables(formula, people, visits, asked.references, figures | numbers)
    question = Question(formula, variables, sources, visits)
    if "edges" in members:
        counts = [run.qc["Models"][model].get("Streamlines") for run in sound]
        figures["streamlines"] = np.array(counts, float)
    notices = [*_doubts(question, figures), *_left_out(study, sound)]
    return replace(
        study, folder=_folder(settings, study, question), question=question, notices=notices
    )


def _members(
    settings: Settings, runs: Sequence[StoredRun], model: str, space: str
) -> dict[str, list[StoredRun]]:
    asked = settings.statistics
    traced = [run for run in runs if run.has_bundle_tables(model)]
    labelled = [run for run in runs if run.atlases(model)]
    placed = [
        r for r in runs if space in r.spaces(model) and r.registration(space).get("Plausible")
    ]
    found = {
        "profiles": traced,
        "bundles": traced,
        "regions": labelled,
        "edges": [r for r in labelled if any("_relmat." in path.name for path in r.outputs(model))],
        "maps": placed,
        "fixels": [run for run in placed if has_density(run, model)],
    }
    names = [*asked.analyses, *["fixels"] * asked.fixels]
    if asked.formula is not None and not asked.analyses:
        names = [name for name in ANALYSES if found[name]] + names
    lacking = [_NEEDS[name] for name in names if not found[name]]
    if lacking or (asked.formula is not None and not names):
        flags = lacking[0] if lacking else "--bundles, --atlases or --output-spaces"
        raise NothingSelected(
            f"{settings.output_dir}: holds nothing of {model} to compare; run the participant "
            f"level with {flags} first"
        )
    return {name: found[name] for name in names}


def _doubts(question: Question, figures: dict[str, Any]) -> Iterator[Notice]:
    formula, model = question.formula, question.model()
    for variable in question.variables.values():
        yield from (Notice("Participants", text) for text in variable.warnings)
    yield from (Notice("Design", text) for text in model.warnings)
    for name, text in differences(formula, model, question.visits, figures).items():
        if folded(name) in map(folded, formula.tested):
            continue
        if folded(name) in map(folded, formula.variables):
            yield Notice("Design", f"{text} The formula allows for a linear effect of it.")
        else:
            advice = (
                f"That alone can give findings; see whether they hold with {name} in the formula."
            )
            yield Notice("Design", f"{text} {advice}", grave=True)


def _left_out(study: Study, runs: Sequence[StoredRun]) -> Iterator[Notice]:
    for name, own in study.members.items():
        if absent := sorted({run.source for run in runs} - {run.source for run in own}):
            yield Notice(name.capitalize(), f"Left out for having none: {listed(absent)}.")
    if raw := [r.source for r in study.members.get("maps", ()) if not has_density(r, study.model)]:
        text = f"Fibre density is not normalised, and so not tested, in {listed(raw)}."
        yield Notice("Maps", text)


def _folder(settings: Settings, study: Study, question: Question) -> Path:
    """Named after the formula, and a digest of whatever else makes it another question."""
    asked = replace(settings.statistics, formula=question.formula.text, test=None, fixels=False)
    chosen = (settings.participants, settings.sessions, settings.seed, study.model, study.space)
    digest = hashlib.sha256(repr((asked, question.formula.test, chosen)).encode()).hexdigest()[:6]
    words = f"{question.formula.test}_in_{question.formula.text}"
    name = re.sub(r"[^\w+-]", "", re.sub(r"[*:]", "-by-", words), flags=re.ASCII)[:80]
    return study.folder / "comparisons" / f"{name}_{digest}"
