"""The arguments that norms and harmonisation share."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from fodbids.errors import InputError
from fodbids.group.study.people import People, as_sheet
from fodbids.group.study.tables import Table
from fodbids.normative.sample import Sample
from fodbids.statistics.variables import listed

logger = logging.getLogger(__name__)

Controls: TypeAlias = str | Mapping[str, object] | Iterable[object] | None


def read_controls(
    sample: Sample, controls: Controls, subjects: Table | None
) -> tuple[np.ndarray, str, list[str]]:
    """Marks on the scans to learn from, the variable that names them if any, and warnings."""
    if isinstance(controls, Mapping) and len(controls) == 1:
        (controls,) = (f"{name}={level}" for name, level in controls.items())
    if isinstance(controls, str):
        return sample.controls(controls), controls.partition("=")[0], []
    if controls is not None:
        return _listed_controls(sample, controls, subjects)
    known = np.array([subjects is None or sample.people.lists(who) for who, _ in sample.visits])
    text = f"Not learned from, since subjects does not list them: {sample.named(~known)}."
    return known, "", [] if known.all() else [text]


def _listed_controls(
    sample: Sample, controls: object, subjects: Table | None
) -> tuple[np.ndarray, str, list[str]]:
    """From their ids, or from marks on the rows of `subjects`."""
    if isinstance(controls, Mapping) or not isinstance(controls, Iterable):
        raise InputError("controls must be like 'group=control', or a list of their ids")
    rows = pd.DataFrame({"subjectID": [*controls]})
    if rows.subjectID.dtype == bool:
        if not isinstance(subjects, pd.DataFrame) or len(subjects) != len(rows):
            raise InputError("controls that are True or False need one for each row of subjects")
        rows = subjects[controls if isinstance(controls, pd.Series) else rows.subjectID.to_numpy()]
    people = People([as_sheet(rows)], {who for who, _ in sample.visits})
    text = f"Named as controls, but not in the table: {listed(people.absent)}."
    marked = np.array([people.lists(who) for who, _ in sample.visits])
    if not marked.any():
        raise InputError("none of the controls is in the table")
    return marked, "", [text] * bool(people.absent)


def as_tuple(names: str | Sequence[str]) -> tuple[str, ...]:
    """One name, or several."""
    return (names,) if isinstance(names, str) else tuple(names)


def told(warnings: Iterable[str]) -> tuple[str, ...]:
    """The different warnings, once they are logged."""
    for warning in (distinct := tuple(dict.fromkeys(warnings))):
        logger.warning("%s", warning)
    return distinct
