"""The participants' variables, from tables as people save them."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import pandas as pd

from fodbids.errors import InputError
from fodbids.io.delimited import Rows, plain_name, read_rows, unescaped
from fodbids.io.text import read_json
from fodbids.statistics.design import Visit
from fodbids.statistics.formula import Formula
from fodbids.statistics.variables import (
    Variable,
    folded,
    has_known_order,
    is_missing,
    level_key,
    listed,
    read_levels,
    read_numbers,
    read_variable,
)

SUBJECT = (
    *("participant_id", "participantid", "subjectid", "subject_id"),
    *("participant", "subject", "sub", "id"),
)
SESSION = ("session_id", "sessionid", "session", "ses")
_MOST_BYTES = 2**26

Levels = Sequence[str] | Literal[True] | None
Figures = Mapping[str, Iterable[object]]


@dataclass(frozen=True)
class Sheet:
    """A table, its name in messages, and its subject if it is about only one.

    `meanings` are its sidecar's Levels, by the `folded` column and the `level_key`.
    """

    name: str
    rows: Rows
    subject: str | None = None
    meanings: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @cached_property
    def ids(self) -> dict[int, str]:
        """Whom each line is about."""
        who = self.rows.place(SUBJECT) or 0
        return {number: self.subject or cells[who] for number, cells in self.rows.cells.items()}

    @cached_property
    def sessions(self) -> int | None:
        """The column that names them, if any does."""
        place = self.rows.place(SESSION)
        if place is None or self.subject or plain_name(self.rows.columns[place]) != "ses":
            return place
        rows = [(self.ids[number], cells[place]) for number, cells in self.rows.cells.items()]
        return place if names_sessions(rows) else None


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


def names_sessions(rows: Collection[tuple[str, str]]) -> bool:
    """Whether a column called ses holds sessions, and not socioeconomic status.

    It must say so in its cells, or tell apart most of the (subject, cell) rows that need it.
    """
    subjects, pairs = len({subject for subject, _ in rows}), {*rows}
    if any(re.match(r"ses[-_ ]?\w", cell, re.IGNORECASE) for _, cell in pairs):
        return True
    return len(pairs) - subjects > 0.9 * (len(rows) - subjects)


def read_sheet(path: Path) -> Sheet:
    """A table with a row for each participant, or for each of their sessions."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".sav"):
        raise InputError(f"{path}: is not a text table; save it as CSV or TSV")
    sheet = Sheet(str(path), read_rows(path, [SUBJECT], max_bytes=_MOST_BYTES))
    return _described(sheet, path.with_suffix(".json"))


def _described(sheet: Sheet, *sidecars: Path) -> Sheet:
    """With the Levels of its sidecars, of which later ones count more."""
    meanings: dict[str, dict[str, str]] = {}
    for path in filter(Path.exists, sidecars):
        try:
            columns = read_json(path)
        except InputError as error:
            return replace(sheet, warnings=(f"No Levels were read from {error}.",))
        for name, about in columns.items():
            if isinstance(about, dict) and isinstance(levels := about.get("Levels"), dict):
                meanings[folded(name)] = {
                    level_key(code): str(
                        text.get("Description") if isinstance(text, dict) else text
                    )
                    for code, text in levels.items()
                }
    return replace(sheet, meanings=meanings)


def as_sheet(table: pd.DataFrame) -> Sheet:
    """The same from a data frame, whose index may hold the ids."""
    if plain_name(str(table.index.name)) in SUBJECT:
        table = table.reset_index(allow_duplicates=True)
    cells = table.astype(object).where(table.notna(), "").map(str).to_numpy().tolist()
    lines = {line: [unescaped(cell.strip()) for cell in own] for line, own in enumerate(cells, 2)}
    rows = Rows([*map(str, table.columns)], lines, "")
    if rows.place(SUBJECT) is None:
        raise InputError("subjects: needs a column subjectID or participant_id")
    return Sheet("subjects", rows)


def dataset_sheets(bids_dir: Path, given: Path | None, subjects: Iterable[str]) -> list[Sheet]:
    """A dataset's tables, the one that outranks the others first."""
    paths = {subject: bids_dir / subject / f"{subject}_sessions.tsv" for subject in subjects}
    sessions = [
        _described(
            Sheet(str(path), read_rows(path, [SESSION]), subject),
            bids_dir / "sessions.json",
            path.with_suffix(".json"),
        )
        for subject, path in paths.items()
        if path.exists() or path.is_symlink()
    ]
    if given:
        return [read_sheet(given), *sessions]
    path = bids_dir / "participants.tsv"
    return sessions + ([read_sheet(path)] if path.exists() or path.is_symlink() else [])


class People:
    """The lines of some tables, by the subject that each is about.

    `absent` are those who are listed, but are none of the `subjects`. `columns` are the variables.
    """

    def __init__(self, sheets: Sequence[Sheet], subjects: Collection[str]) -> None:
        self.absent: list[str] = []
        self.columns: list[str] = []
        self.warnings = [*dict.fromkeys(text for sheet in sheets for text in sheet.warnings)]
        self._meanings = {n: own for s in reversed(sheets) for n, own in s.meanings.items()}
        self._lines: dict[str, list[_Line]] = defaultdict(list)
        for sheet in sheets:
            rows, ids, when = sheet.rows, sheet.ids, sheet.sessions
            labels = (None if sheet.subject else rows.place(SUBJECT), when)
            self.columns += [
                name for n, name in enumerate(rows.columns) if name and n not in labels
            ]
            matched = _match(ids.values(), [sheet.subject] if sheet.subject else subjects, "sub")
            for number, cells in rows.cells.items():
                session = "" if when is None or is_missing(cells[when]) else cells[when]
                if subject := matched.get(ids[number]):
                    self._lines[subject].append(_Line(sheet, number, session))
                elif not is_missing(ids[number]):
                    self.absent.append(ids[number])
        self.columns, self.absent = [*dict.fromkeys(self.columns)], [*dict.fromkeys(self.absent)]

    def lists(self, subject: str) -> bool:
        """Whether any table has a line about a subject."""
        return subject in self._lines

    def meanings(self, name: str) -> Mapping[str, str]:
        """What the sidecars say that a column's codes stand for."""
        return self._meanings.get(folded(name), {})

    def unmatched(self, visits: Sequence[Visit]) -> list[str]:
        """The visits of people who are listed, but only for other sessions."""
        found = []
        for (subject, session), own in zip(visits, _sessions(visits), strict=True):
            written = [line.session for line in self._lines.get(subject, ())]
            is_listed = session and written and all(written)
            if is_listed and session not in _match(written, own, "ses").values():
                found.append(f"{subject} {session} (listed for {listed(written, 3)})")
        return [*dict.fromkeys(found)]

    def has(self, name: str) -> bool:
        """Whether any table has this column."""
        return folded(name) in map(folded, self.columns)

    def cells(self, name: str, visits: Sequence[Visit]) -> tuple[list[str], list[str]]:
        """Each visit's cell in a column, empty if it has none, and where that is written."""
        found = [self._cell(name, *each) for each in zip(visits, _sessions(visits), strict=True)]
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


def _sessions(visits: Sequence[Visit]) -> list[set[str]]:
    """For each visit, all sessions of its subject."""
    sessions = defaultdict(set)
    for subject, session in visits:
        sessions[subject].add(session)
    return [sessions[subject] for subject, _ in visits]


def read_variables(
    formula: Formula,
    people: People,
    visits: Sequence[Visit],
    references: Iterable[str],
    figures: Figures,
) -> dict[str, Variable]:
    """The formula's variables for some scans: from the tables, or else the scans' own `figures`."""
    columns = {name: _column(people, name, visits, figures) for name in formula.variables}
    chosen = dict(_reference(text, columns) for text in references)
    return {
        name: _variable(people, name, visits, column, name in formula.grouped, chosen.get(name))
        for name, column in columns.items()
    }


def read_column(
    people: People, name: str, visits: Sequence[Visit], figures: Figures, levels: Levels = None
) -> Variable:
    """One variable, by default as a formula reads it.

    With `levels` true it is groups. Given the levels of an earlier reading, which are none for a
    number, it is read as it was then, however few the scans. New levels follow the given ones.
    """
    column = _column(people, name, visits, figures)
    if levels is None or levels is True:
        return _variable(people, name, visits, column, bool(levels), None)
    return read_levels(name, column[0], levels) if levels else read_numbers(name, *column)


def _is_session(people: People, name: str) -> bool:
    return plain_name(name) in SESSION and not (plain_name(name) == "ses" and people.has(name))


def _column(
    people: People, name: str, visits: Sequence[Visit], figures: Figures
) -> tuple[list[str], list[str]]:
    """Each visit's cell, and where that is written."""
    subjects = [subject for subject, _ in visits]
    if _is_session(people, name):
        if any(session for _, session in visits):
            return [session for _, session in visits], subjects
        if any((listing := people.cells(name, visits))[0]):
            return listing
    if people.has(name):
        cells, places = people.cells(name, visits)
        if not any(cells) and (unmatched := people.unmatched(visits)):
            raise InputError(f"no scan has a value of {name}: no row is for {listed(unmatched, 3)}")
        if not any(cells) and people.absent:
            raise InputError(
                f"no scan has a value of {name}: the table lists {listed(people.absent, 3)}, but "
                f"the scans are of {listed(sorted({*subjects}), 3)}"
            )
        return cells, places
    for known, values in figures.items():
        if folded(known) == folded(name):
            return [str(value) if value or value == 0 else "" for value in values], subjects
    also = f"; the runs have {', '.join(figures)}" if figures else ""
    raise InputError(
        f"the formula names {name!r}, but the participants' tables have "
        f"{listed(people.columns, 30) or 'no variables'}{also}"
    )


def _variable(
    people: People,
    name: str,
    visits: Sequence[Visit],
    column: tuple[list[str], list[str]],
    grouped: bool,
    reference: str | None,
) -> Variable:
    is_session, meanings = _is_session(people, name), people.meanings(name)
    found = read_variable(
        name, *column, grouped=grouped or is_session, reference=reference, meanings=meanings
    )
    warnings = [*found.warnings]
    if is_session and not (reference or has_known_order(found.levels)):
        warnings.append(
            f"The sessions' names do not tell their order, so {found.levels[0]} is taken for the "
            "first. If it is not, name the first as the reference level."
        )
    if not all(column[0]) and (unmatched := people.unmatched(visits)):
        warnings.append(f"The tables have no row for the session of {listed(unmatched, 4)}.")
    return replace(found, warnings=tuple(warnings))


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
