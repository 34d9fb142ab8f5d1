"""Small charts over a scan's volumes, laid out for the page's SVG.

Matplotlib would take longer to import than the rest of the report takes to draw.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

WIDTH, HEIGHT = 480, 100


@dataclass(frozen=True)
class Chart:
    """Everything is placed in a box of `WIDTH` by its `height`, from its top left corner.

    Attributes
    ----------
    across, up : the position and label of each tick.
    lines : the SVG path of each named series.
    marks : the SVG path of filled cells.
    bands : the SVG path of shaded stretches, by the name of the series that they belong to.
    """

    title: str
    across: Sequence[tuple[float, str]]
    up: Sequence[tuple[float, str]]
    lines: Mapping[str, str]
    marks: str = ""
    bands: Mapping[str, str] = field(default_factory=dict)
    height: int = HEIGHT


def line_chart(title: str, series: Mapping[str, np.ndarray], span: float) -> Chart:
    """One value per volume for each series; NaN is left out.

    The vertical axis covers at least `span`, so that a still head does not look restless.
    """
    values = np.array(list(series.values()), float)
    low, high = np.nanmin(values, initial=0), np.nanmax(values, initial=0)
    spare = max(span - (high - low), 0)
    low, high = (low - spare / 2, high + spare / 2) if low < 0 else (0, high + spare)
    count = values.shape[1]
    x, y = (np.arange(count) + 0.5) * WIDTH / count, HEIGHT * (high - values) / (high - low)
    lines = {
        name: "M" + " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, row, strict=True) if b == b)
        for name, row in zip(series, y, strict=True)
    }
    up = [
        (HEIGHT * (high - tick) / (high - low), f"{tick:g}") for tick in round_ticks(low, high, 4)
    ]
    return Chart(title, _volume_ticks(count), up, lines)


def cell_chart(title: str, cells: Sequence[Sequence[int]], volumes: int, slices: int) -> Chart:
    """A mark at each (volume, slice)."""
    width, height = WIDTH / volumes, HEIGHT / slices
    box = f"h{max(width, 2):.1f}v{-max(height, 2):.1f}h{-max(width, 2):.1f}z"
    marks = "".join(f"M{v * width:.1f},{HEIGHT - s * height:.1f}{box}" for v, s in cells)
    up = [
        (HEIGHT - (tick + 0.5) * height, f"{tick:g}") for tick in round_ticks(0, slices - 1, 4, 1)
    ]
    return Chart(title, _volume_ticks(volumes), up, {}, marks)


def _volume_ticks(count: int) -> list[tuple[float, str]]:
    return [((tick + 0.5) * WIDTH / count, f"{tick:g}") for tick in round_ticks(0, count - 1, 8, 1)]


def round_ticks(low: float, high: float, most: int, least_step: float = 1e-9) -> list[float]:
    """Round numbers from `low` to `high`."""
    rough = max((high - low) / most, least_step)
    power = 10.0 ** math.floor(math.log10(rough))
    step = power * next(factor for factor in (1, 2, 5, 10) if factor * power >= rough)
    return [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)]
