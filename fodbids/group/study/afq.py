"""Profiles as `nodes.csv` and `subjects.csv`, the tables of AFQ-Insight and tractable."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from fodbids.errors import InputError
from fodbids.group.measurements import Measurements, bundle_names, mean_by, visit_of
from fodbids.group.study.people import People
from fodbids.io.derivatives import write_json, write_text
from fodbids.io.tsv import cell_text, write_blocks
from fodbids.statistics.design import Visit
from fodbids.statistics.variables import folded, read_variable, to_numbers

_LABELS = ("participantid", "subjectid", "sessionid")


def write_nodes(path: Path, profiles: Measurements) -> Path:
    """One profile for each session of a subject: the mean of its runs."""
    visits, values = mean_by([*map(visit_of, profiles.sources)], profiles.values)
    kept = 2 if any(session for _, session in visits) else 1  # of the subject and the session
    header = ["subjectID", "sessionID"][:kept] + ["tractID", "nodeID", *profiles.measures]
    places = list(zip(bundle_names(profiles.places), profiles.places.node, strict=True))
    blocks = ((visit[:kept], places, own.T) for visit, own in zip(visits, values, strict=True))
    write_blocks(path, header, blocks, separator=",", missing="")
    return path


def write_subjects(path: Path, people: People, visits: Sequence[Visit]) -> Path:
    """One row for each subject, with the variables that are the same in all of its sessions.

    If there are sessions, `sessions.csv` beside it has a row for each, with every variable.
    """
    visits = [*dict.fromkeys(visits)]
    subjects, sessions = zip(*visits, strict=True)
    names = [name for name in people.columns if folded(name) not in _LABELS]
    table = pd.DataFrame(
        {"subjectID": subjects} | {cell_text(name): _tidy(name, people, visits) for name in names}
    )
    steady = table.groupby("subjectID").nunique(dropna=False).max() == 1
    _write(path, table[["subjectID", *steady.index[steady]]].drop_duplicates(), people)
    if any(sessions):
        # As AFQ-Insight joins the two under concat_subject_session, reading none as NaN.
        table["subjectID"] = [subject + (session or "nan") for subject, session in visits]
        labels = pd.DataFrame({"participant_id": subjects, "sessionID": sessions})
        _write(path.with_name("sessions.csv"), labels.join(table), people)
    return path


def _write(path: Path, table: pd.DataFrame, people: People) -> None:
    """With the Levels in a sidecar, so that codes are still read as codes."""
    write_text(path, table.to_csv(index=False, float_format="%.12g"))
    if levels := {name: {"Levels": own} for name in table if (own := people.meanings(name))}:
        write_json(path.with_suffix(".json"), levels)
    else:
        path.with_suffix(".json").unlink(missing_ok=True)


def _tidy(name: str, people: People, visits: Sequence[Visit]) -> Sequence[object]:
    """Numbers with a decimal point, or one spelling of each level."""
    cells, places = people.cells(name, visits)
    with suppress(InputError):
        return to_numbers(name, cells, places).tolist()
    groups = read_variable(name, cells, places, grouped=True)
    # Signs and numbers alone, as in the genotype -/-, can run nothing in a spreadsheet.
    levels = [own if re.fullmatch(r"[-+/\d.,]+", own) else cell_text(own) for own in groups.levels]
    return [None if np.isnan(value) else levels[int(value)] for value in groups.values]
