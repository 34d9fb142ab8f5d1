"""BIDS tables: tab-separated, with `n/a` for what is missing."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.io.derivatives import write_text


def write_tsv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write a header and one line per row."""
    write_text(path, tsv_text([columns, *([row.get(name) for name in columns] for row in rows)]))


def tsv_text(lines: Iterable[Iterable[Any]]) -> str:
    """Lines of cells as a table. Text cannot break a line or a cell, or act as a formula."""
    return "".join("\t".join(map(_cell, line)) + "\n" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float | np.floating):
        return f"{value:.6g}" if math.isfinite(value) else "n/a"
    if isinstance(value, int | np.integer):
        return str(value)
    text = re.sub(r"[\s\x00-\x1f]+", " ", str(value or "")).strip() or "n/a"
    return "'" + text if text[0] in '=+-@"' else text
