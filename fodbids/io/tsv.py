"""BIDS tables: tab-separated, with `n/a` for what is missing."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.io.atomic import replacing
from fodbids.io.derivatives import write_text


def write_tsv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write a header and one line per row."""
    write_text(path, tsv_text([columns, *([row.get(name) for name in columns] for row in rows)]))


def tsv_text(lines: Iterable[Iterable[Any]]) -> str:
    """Lines of cells as a table. Text cannot break a line or a cell, or act as a formula."""
    return "".join("\t".join(map(cell_text, line)) + "\n" for line in lines)


def write_blocks(
    path: Path,
    columns: Sequence[str],
    blocks: Iterable[tuple[Sequence[Any], Sequence[Sequence[Any]], np.ndarray]],
    *,
    separator: str = "\t",
    missing: str = "n/a",
) -> None:
    """Write millions of rows.

    A block has the cells that start all its rows, those that follow in each, and (rows, N) numbers.
    """

    def start(cells: Sequence[Any]) -> str:
        texts = map(cell_text, cells)
        quoted = ('"' + t.replace('"', '""') + '"' if separator in t else t for t in texts)
        return separator.join(quoted) + separator

    known: Sequence[Sequence[Any]] = ()
    starts: list[str] = []
    with replacing(path) as partial, partial.open("w", encoding="utf-8") as stream:
        stream.write(start(columns)[:-1] + "\n")
        for shared, own, values in blocks:
            if own != known:
                known, starts = own, list(map(start, own))
            form = (separator.join(["%.6g"] * values.shape[1]) + "\n") * len(values)
            numbers = (form % tuple(values.ravel().tolist())).replace("nan", missing)
            head, ends = start(shared), numbers.splitlines(keepends=True)
            stream.write("".join([head + a + b for a, b in zip(starts, ends, strict=True)]))


def cell_text(value: Any) -> str:
    """A value as it stands in a table."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float | np.floating):
        return f"{value:.6g}" if math.isfinite(value) else "n/a"
    if isinstance(value, int | np.integer):
        return str(value)
    text = re.sub(r"[\s\x00-\x1f]+", " ", str(value or "")).strip() or "n/a"
    return "'" + text if text[0] in '=+-@"' else text
