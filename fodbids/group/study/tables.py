"""The two tables that the Python interface takes, read and checked together."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from fodbids.group.study.checks import doubts
from fodbids.group.study.nodes import Nodes, read_nodes
from fodbids.group.study.people import (
    Levels,
    People,
    as_sheet,
    read_column,
    read_sheet,
    read_variables,
)
from fodbids.statistics.formula import Formula
from fodbids.statistics.variables import Variable, listed

Table: TypeAlias = str | os.PathLike[str] | pd.DataFrame


@dataclass(frozen=True, eq=False)
class Tables(Nodes):
    """A long table's contents, and what is known of its `people`.

    `warnings` are about the tables, and each variable has its own besides. `harmonized` tells that
    the measurements say so of themselves, by a frame's `attrs` or a file's name.
    """

    people: People
    harmonized: bool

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
    source = nodes if isinstance(nodes, pd.DataFrame) else Path(nodes)
    found = read_nodes(
        source,
        [measures] if isinstance(measures, str) else measures,
        [column for sheet in sheets for column in sheet.rows.columns],
    )
    people = People(sheets, {subject for subject, _ in found.visits})
    warnings = [*found.warnings, *doubts(found.data), *people.warnings]
    warnings += [f"Listed, but without results: {listed(people.absent)}."] * bool(people.absent)
    if isinstance(source, Path):
        harmonized = bool(re.search(r"(?<!un)harmoni[sz]ed", source.name.lower()))
    else:
        harmonized = bool(source.attrs.get("harmonized"))
    fields = vars(replace(found, warnings=tuple(warnings)))
    return Tables(**fields, people=people, harmonized=harmonized)
