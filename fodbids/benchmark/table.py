"""A table of results, as TSV for programs and as Markdown for people."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fodbids.io.tsv import tsv_text


class Spread(NamedTuple):
    """A mean and a standard deviation, and the decimals worth showing."""

    mean: float
    sd: float
    decimals: int

    @staticmethod
    def of(values: Sequence[float] | np.ndarray, decimals: int) -> "Spread":
        """Summarise a sample. A single value has no standard deviation."""
        sd = np.std(values, ddof=1) if len(values) > 1 else np.nan
        return Spread(float(np.mean(values)), float(sd), decimals)


Cell = str | int | float | Spread


@dataclass(frozen=True)
class Results:
    """Rows with the same columns, and a caption that says how they were measured."""

    caption: str
    rows: Sequence[Mapping[str, Cell]]

    def tsv(self) -> str:
        """One line per row; a `Spread` takes two columns."""
        flat: list[dict[str, Cell]] = [{} for _ in self.rows]
        for row, cells in zip(self.rows, flat, strict=True):
            for name, cell in row.items():
                cells[name] = cell.mean if isinstance(cell, Spread) else cell
                if isinstance(cell, Spread):
                    cells[f"{name} SD"] = cell.sd
        return tsv_text([flat[0], *(cells.values() for cells in flat)])

    def markdown(self) -> str:
        """The caption and the table."""
        names = list(self.rows[0])
        body = ([_text(cell) for cell in row.values()] for row in self.rows)
        lines = [names, ["---"] * len(names), *body]
        return f"{self.caption}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _text(cell: Cell) -> str:
    if isinstance(cell, Spread):
        parts = [f"{value:.{cell.decimals}f}" for value in cell[:2] if np.isfinite(value)]
        return " ± ".join(parts) or "n/a"
    if isinstance(cell, float):
        return f"{cell:.3g}" if np.isfinite(cell) else "n/a"
    return str(cell)
