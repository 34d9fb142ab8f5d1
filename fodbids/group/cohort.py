"""The scans whose results may be pooled, and what is known of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fodbids.errors import InputError
from fodbids.group.analyses.contract import Scope
from fodbids.group.columns import Row
from fodbids.group.measurements import visit_of
from fodbids.group.omissions import Omission
from fodbids.group.quality import QUALITY
from fodbids.group.scanning import protocols
from fodbids.group.study.people import People, dataset_sheets
from fodbids.io.naming import recorded_runs
from fodbids.io.stored import StoredRun
from fodbids.notices import Notice
from fodbids.settings import Settings
from fodbids.statistics.design import Visit
from fodbids.statistics.variables import listed


@dataclass(frozen=True)
class Cohort:
    """The `runs` that have one model's results and may be used.

    Attributes
    ----------
    figures : the variables that runs have of themselves, such as `scanner`, with a value for each.
    omissions : the scans that are not among them.
    """

    scope: Scope
    runs: list[StoredRun]
    people: People
    figures: dict[str, Any]
    omissions: list[Omission]

    @property
    def sources(self) -> list[str]:
        """The runs' names."""
        return [run.source for run in self.runs]

    @property
    def visits(self) -> list[Visit]:
        """Each run's subject and session."""
        return [*map(visit_of, self.sources)]


def make_cohort(
    runs: Sequence[StoredRun],
    quality: Sequence[Row],
    people: People,
    scope: Scope,
    excluded: Mapping[str, Omission],
) -> Cohort:
    """Of the runs, each of which has a row of `quality`, those that are not left out."""
    kept, rows, omissions = [], [], []
    for run, row in zip(runs, quality, strict=True):
        if run.source in excluded:
            omissions.append(excluded[run.source])
        elif (cause := unusable(run)) or scope.model not in run.models:
            omissions.append(Omission(run.source, cause or f"having no results of {scope.model}"))
        else:
            kept.append(run)
            rows.append(row)
    numbers = {name: np.array([row.get(name) for row in rows], float) for name in QUALITY}
    figures = {"motion": numbers["mean_framewise_displacement"], **protocols(kept), **numbers}
    return Cohort(scope, kept, people, figures, omissions)


def unusable(run: StoredRun) -> str | None:
    """Why none of a run's results can be pooled, if that is so."""
    if run.qc.get("Status") == "skipped":
        return "being unfit to process"
    if not run.models:
        return "a failure in processing"
    return "a wrong gradient table" if run.wrong_gradients else None


def read_people(settings: Settings, runs: Sequence[StoredRun]) -> tuple[People, list[Notice]]:
    """The participants' tables. They need to be readable only if something rests on them."""
    subjects = {visit_of(names.source)[0] for names in recorded_runs(settings.output_dir)}
    try:
        sheets = dataset_sheets(settings.bids_dir, settings.statistics.table, sorted(subjects))
        people = People(sheets, subjects)
    except InputError as error:
        if settings.statistics.formula or settings.statistics.table or settings.norms.wanted:
            raise
        return People([], ()), [Notice("Participants", f"Their table was not read: {error}")]
    failed = {run.subject for run in runs} - {run.subject for run in runs if run.models}
    absent = [*people.absent * (not settings.participants), *(f"sub-{s}" for s in sorted(failed))]
    text = f"Listed, but without results: {listed(absent, 20)}."
    texts = [*people.warnings, *[text] * bool(absent and sheets)]
    return people, [Notice("Participants", text) for text in texts]
