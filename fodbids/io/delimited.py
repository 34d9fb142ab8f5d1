"""Tables of text as people save them: any usual separator, and perhaps a title above the header."""

import csv
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from fodbids.errors import InputError
from fodbids.io.text import MAX_TEXT_BYTES, read_text

_SEPARATORS = ("\t;,|", " ")  # spaces come last, since they split a title too
_HEADER_WITHIN = 50  # lines


@dataclass(frozen=True)
class Rows:
    """A table's trimmed cells. `cells` holds a row as long as `columns` by its line's number."""

    columns: list[str]
    cells: dict[int, list[str]]
    separator: str

    def place(self, names: Sequence[str]) -> int | None:
        """The column of the first of these `plain_name`s that the table has."""
        plain = list(map(plain_name, self.columns))
        return next((plain.index(name) for name in names if name in plain), None)


def plain_name(column: str) -> str:
    """A column's name in lower case, with underscores for its spaces and hyphens."""
    return re.sub(r"[\s_-]+", "_", column.strip().lstrip("#").strip().lower())


def unescaped(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from taking a cell for a formula."""
    return re.sub(r"""^'(?=[-=+@"])""", "", cell)


def read_rows(
    path: Path, header_has: Sequence[Collection[str]], *, max_bytes: int = MAX_TEXT_BYTES
) -> Rows:
    """Read the table whose header has one `plain_name` from each group of `header_has`.

    Empty rows, and comments that start with `#` and have one cell, are passed over.
    """
    lines = re.split(r"\r\n|\r|\n", read_text(path, max_bytes))
    start, separator, columns = find_header(path, lines, header_has)
    cells = {}
    for number, line in enumerate(lines[start + 1 :], start + 2):
        row = _split(line, separator)
        if not row or (len(row) == 1 and row[0].startswith("#")):
            continue
        if len(row) > len(columns):
            raise InputError(
                f"{path}: line {number} has {len(row)} cells, but the header {len(columns)}; name "
                f"every column, and put a cell that holds {separator!r} in double quotes"
            )
        cells[number] = row + [""] * (len(columns) - len(row))
    return Rows(columns, cells, separator)


def find_header(
    path: Path, lines: list[str], wanted: Sequence[Collection[str]]
) -> tuple[int, str, list[str]]:
    """The header's place among the lines, its separator and its columns."""
    for separators in _SEPARATORS:
        for start, line in enumerate(lines[:_HEADER_WITHIN]):
            for separator in sorted(separators, key=lambda one: -len(_split(line, one))):
                columns = _split(line, separator)
                if all({*names} & {*map(plain_name, columns)} for names in wanted):
                    return start, separator, columns
    needed = ", ".join(next(iter(names)) for names in wanted)
    raise InputError(f"{path}: needs a header line with the columns {needed}")


def _split(line: str, separator: str) -> list[str]:
    """One line at a time, so that a stray quotation mark cannot swallow the rows below it."""
    if separator == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a cell of over 128 kB
        cells = line.split(separator)
    cells = [unescaped(cell.replace("\u200b", "").strip()) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
