"""The two tables that the Python interface takes, read and checked together."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from fodbids.group.measurements import Measurements
from fodbids.group.study.checks import doubts
from fodbids.group.study.nodes import read_nodes
from fodbids.group.study.people import (
    Levels,
    People,
    as_sheet,
    read_column,
    read_sheet,
    read_variables,
)
from fodbids.statistics.design import Visit
from fodbids.statistics.formula import Formula
from fodbids.statistics.variables import Variable, listed

Table: TypeAlias = str | os.PathLike[str] | pd.DataFrame


@dataclass(frozen=True, eq=False)
class Tables:
    """The measurements of some scans, the visit of each, and what is known of the people.

    `warnings` are about the tables. Each variable has its own besides.
    """

    data: Measurements
    visits: list[Visit]
    people: People
    warnings: tuple[str, ...]

    def variables(
        self, formula: Formula, reference: str | Mapping[str, str] | None = None
    ) -> dict[str, Variable]:
        """A formula's variables, with a value for each scan."""
        references: Iterable[str]
        if isinstance(reference, Mapping):
            references = [f"{name}={level}" for name, level in reference.items()]
        else:
            references = [] if reference is None else [str(reference)]
        return read_variables(formula, self.people, self.visits, references, {})

    def variable(self, name: str, levels: Levels = None) -> Variable:
        """One column of the people's table, as `read_column` reads it."""
        return read_column(self.people, name, self.visits, {}, levels)


def read_tables(
    nodes: Table, subjects: Table | None = None, measures: str | Sequence[str] = ()
) -> Tables:
    """Read a long table of profiles, bundles or regions, and the table of its people."""
    sheets = []
    if isinstance(subjects, pd.DataFrame):
        sheets.append(as_sheet(subjects))
    elif subjects is not None:
        sheets.append(read_sheet(Path(subjects)))
    data, visits, warnings = read_nodes(
        nodes if isinstance(nodes, pd.DataFrame) else Path(nodes),
        [measures] if isinstance(measures, str) else measures,
        [column for sheet in sheets for column in sheet.rows.columns],
    )
    people = People(sheets, {subject for subject, _ in visits})
    warnings += [*doubts(data), *people.warnings]
    warnings += [f"Listed, but without results: {listed(people.absent)}."] * bool(people.absent)
    return Tables(data, visits, people, tuple(warnings))
