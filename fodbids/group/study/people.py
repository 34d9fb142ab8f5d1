"""The participants' variables, from tables as people save them."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from fodbids.errors import InputError
from fodbids.io.delimited import Rows, plain_name, read_rows
from fodbids.statistics.design import Visit
from fodbids.statistics.formula import Formula
from fodbids.statistics.variables import (
    Variable,
    folded,
    is_missing,
    level_key,
    listed,
    read_variable,
)

SUBJECT = (
    *("participant_id", "participantid", "subjectid", "subject_id"),
    *("participant", "subject", "sub", "id"),
)
SESSION = ("session_id", "sessionid", "session", "ses")
_MOST_BYTES = 2**26


@dataclass(frozen=True)
class Sheet:
    """A table, its name in messages, and its subject if it is about only one."""

    name: str
    rows: Rows
    subject: str | None = None


@dataclass(frozen=True)
class _Line:
    sheet: Sheet
    number: int
    session: str

    @property
    def place(self) -> str:
        return f"{self.sheet.name}, line {self.number}"

    def cell(self, name: str) -> str | None:
        """None if the table has no such column."""
        columns = self.sheet.rows.columns
        found = [place for place, column in enumerate(columns) if column == name] or [
            place for place, column in enumerate(columns) if folded(column) == folded(name)
        ]
        if len(found) > 1:
            raise InputError(f"{self.sheet.name}: has {len(found)} columns called {name}")
        return self.sheet.rows.cells[self.number][found[0]] if found else None


def read_sheet(path: Path) -> Sheet:
    """A table with a row for each participant, or for each of their sessions."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".sav"):
        raise InputError(f"{path}: is not a text table; save it as CSV or TSV")
    return Sheet(str(path), read_rows(path, [SUBJECT], max_bytes=_MOST_BYTES))


def as_sheet(table: pd.DataFrame) -> Sheet:
    """The same from a data frame, whose index may hold the ids."""
    if plain_name(str(table.index.name)) in SUBJECT:
        table = table.reset_index(allow_duplicates=True)
    cells = table.astype(object).where(table.notna(), "").map(str).to_numpy().tolist()
    rows = Rows([*map(str, table.columns)], dict(enumerate(cells, 2)), "")
    if rows.place(SUBJECT) is None:
        raise InputError("subjects: needs a column subjectID or participant_id")
    return Sheet("subjects", rows)


def dataset_sheets(bids_dir: Path, given: Path | None, subjects: Iterable[str]) -> list[Sheet]:
    """A dataset's tables, the one that outranks the others first."""
    paths = {subject: bids_dir / subject / f"{subject}_sessions.tsv" for subject in subjects}
    sessions = [
        Sheet(str(path), read_rows(path, [SESSION]), subject)
        for subject, path in paths.items()
        if path.exists() or path.is_symlink()
    ]
    if given:
        return [read_sheet(given), *sessions]
    path = bids_dir / "participants.tsv"
    return sessions + ([read_sheet(path)] if path.exists() or path.is_symlink() else [])


class People:
    """The lines of some tables, by the subject that each is about.

    `absent` are those who are listed, but are none of the `subjects`.
    """

    def __init__(self, sheets: Sequence[Sheet], subjects: Collection[str]) -> None:
        self.absent: list[str] = []
        self.columns: list[str] = []
        self._lines: dict[str, list[_Line]] = defaultdict(list)
        for sheet in sheets:
            rows = sheet.rows
            who, when = None if sheet.subject else rows.place(SUBJECT), rows.place(SESSION)
            self.columns += [name for n, name in enumerate(rows.columns) if name and n != who]
            ids = {n: sheet.subject or cells[who or 0] for n, cells in rows.cells.items()}
            matched = _match(ids.values(), [sheet.subject] if sheet.subject else subjects, "sub")
            for number, cells in rows.cells.items():
                session = "" if when is None or is_missing(cells[when]) else cells[when]
                if subject := matched.get(ids[number]):
                    self._lines[subject].append(_Line(sheet, number, session))
                elif not is_missing(ids[number]):
                    self.absent.append(ids[number])
        self.columns, self.absent = [*dict.fromkeys(self.columns)], [*dict.fromkeys(self.absent)]

    def has(self, name: str) -> bool:
        """Whether any table has this column."""
        return folded(name) in map(folded, self.columns)

    def cells(self, name: str, visits: Sequence[Visit]) -> tuple[list[str], list[str]]:
        """Each visit's cell in a column, empty if it has none, and where that is written."""
        sessions = defaultdict(set)
        for subject, session in visits:
            sessions[subject].add(session)
        found = [self._cell(name, visit, sessions[visit[0]]) for visit in visits]
        return [cell for cell, _ in found], [place for _, place in found]

    def _cell(self, name: str, visit: Visit, sessions: Collection[str]) -> tuple[str, str]:
        subject, session = visit
        lines = [line for line in self._lines.get(subject, ()) if line.cell(name) is not None]
        named = _match([line.session for line in lines], sessions, "ses")
        lines = [
            line
            for line in lines
            if not (session and line.session) or named.get(line.session) == session
        ]
        if not lines:
            return "", ""
        first, cell = lines[0], lines[0].cell(name) or ""
        for line in lines[1:]:
            if line.sheet is first.sheet and level_key(line.cell(name) or "") != level_key(cell):
                raise InputError(
                    f"{first.sheet.name}: lines {first.number} and {line.number} give {subject} "
                    f"different values of {name}; keep one, or add a session_id column that "
                    "names the scans' sessions"
                )
        return cell, first.place


def read_variables(
    formula: Formula,
    people: People,
    visits: Sequence[Visit],
    references: Iterable[str],
    figures: Mapping[str, Iterable[object]],
) -> dict[str, Variable]:
    """The formula's variables for some scans: from the tables, or else the scans' own `figures`."""
    own = {folded(name): [str(v) if v or v == 0 else "" for v in figures[name]] for name in figures}
    columns = {}
    for name in formula.variables:
        if plain_name(name) in SESSION and any(session for _, session in visits):
            columns[name] = [session for _, session in visits], [""] * len(visits)
        elif people.has(name):
            columns[name] = people.cells(name, visits)
        elif folded(name) in own:
            columns[name] = own[folded(name)], [subject for subject, _ in visits]
        else:
            also = f"; the runs have {', '.join(figures)}" if figures else ""
            raise InputError(
                f"the formula names {name!r}, but the participants' tables have "
                f"{listed(people.columns, 30) or 'no variables'}{also}"
            )
        if people.has(name) and not any(columns[name][0]) and people.absent:
            raise InputError(
                f"no scan has a value of {name}: the table lists {listed(people.absent, 3)}, but "
                f"the scans are of {listed(sorted({subject for subject, _ in visits}), 3)}"
            )
    chosen = dict(_reference(text, columns) for text in references)
    return {
        name: read_variable(
            name,
            *columns[name],
            grouped=name in formula.grouped or plain_name(name) in SESSION,
            reference=chosen.get(name),
        )
        for name in columns
    }


def _reference(text: str, columns: Mapping[str, tuple[list[str], list[str]]]) -> tuple[str, str]:
    """The variable and the level in `VARIABLE=LEVEL`, or in a `LEVEL` that only one has."""
    variable, named, level = text.partition("=")
    if named:
        found = [name for name in columns if folded(name) == folded(variable)]
    else:
        level = text
        found = [n for n, (cells, _) in columns.items() if level_key(text) in map(level_key, cells)]
    if len(found) != 1:
        raise InputError(
            f"the reference {text!r} must be VARIABLE=LEVEL, for one of {', '.join(columns)}"
        )
    return found[0], level


def _match(written: Iterable[str], known: Collection[str], prefix: str) -> dict[str, str]:
    """Which known label each written one means. Prefix, case and leading zeros may differ."""

    def bare(label: str) -> str:
        return re.sub(rf"^{prefix}[-_ ]?", "", label.strip("='\" "), flags=re.IGNORECASE)

    def loose(label: str) -> str:
        return re.sub(r"(?<!\d)0+(?=\d)", "", folded(re.sub(r"(?<=\d)[.,]0+$", "", bare(label))))

    exact, near = {bare(label): label for label in known}, defaultdict(list)
    labels = dict.fromkeys(written)
    matched = {label: exact[bare(label)] for label in labels if bare(label) in exact}
    matched |= {label: label for label in labels if label in known}
    for label in set(known) - set(matched.values()):
        near[loose(label)].append(label)
    for label in labels:
        if label not in matched and (candidates := sorted(near[loose(label)])):
            if len(candidates) > 1:
                raise InputError(f"{label!r} could be {' or '.join(candidates)}; write it in full")
            matched[label] = candidates[0]
    return matched
