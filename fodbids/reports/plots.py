"""The group report's plots, as embedded SVG."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from fodbids.group.agreement import MEASURES, Comparison
from fodbids.group.columns import Row
from fodbids.group.quality import QUALITY, quality_columns
from fodbids.reports.page import data_uri

_BLUE, _RED, _GREY = "#2a6fc0", "#c62828", "#b4bcc8"
_STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "svg.hashsalt": "fodbids",
    "text.parse_math": False,
}


def plot_comparison(comparison: Comparison) -> str:
    """A panel per measure and a row per model; a line joins the dots of each subject."""
    models = comparison.models
    with rc_context(_STYLE):  # type: ignore[arg-type]
        figure, panels = _panels(list(MEASURES.values()), 0.9 + 0.45 * len(models))
        for axes, measure in zip(panels, MEASURES, strict=True):
            columns = [comparison.by_subject(measure, model) for model in models]
            subjects = sorted({subject for column in columns for subject in column})
            for subject, offset in zip(subjects, _offsets(len(subjects), 0.16), strict=True):
                values = [column.get(subject, np.nan) for column in columns]
                heights = np.arange(len(models)) + offset
                axes.plot(values, heights, "o-", color=_GREY, lw=0.7, ms=4, mfc=_BLUE, mew=0)
            for height, column in enumerate(columns):
                if column:
                    axes.vlines(
                        np.mean(list(column.values())), height - 0.3, height + 0.3, "k", zorder=1
                    )
        panels[0].set_yticks(range(len(models)), models)
        panels[0].set_ylim(len(models) - 0.5, -0.5)
        return _embedded(figure)


def plot_quality(rows: Sequence[Row]) -> str:
    """A dot per run for each quality figure, with outliers in red."""
    with rc_context(_STYLE):  # type: ignore[arg-type]
        columns = quality_columns(rows) or QUALITY
        figure, panels = _panels(list(columns.values()), 1.4)
        for axes, column in zip(panels, columns, strict=True):
            values = np.array([row.get(column) for row in rows], float)
            colours = [_RED if column in row["outliers"].split(",") else _BLUE for row in rows]
            axes.scatter(values, _offsets(len(rows), 0.6), 20, colours, linewidths=0)
            axes.spines["left"].set_visible(False)
        panels[0].set(yticks=[], ylim=(1, -1))
        return _embedded(figure)


def plot_matrices(matrices: Mapping[str, np.ndarray]) -> str:
    """A panel for each model's mean counts, on one logarithmic scale."""
    across = min(len(matrices), 3)
    down = -(-len(matrices) // across)
    scale = LogNorm(0.5, max(1.0, *(matrix.max() for matrix in matrices.values())))
    with rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure((3.5 * across + 1, 3.6 * down), layout="constrained")
        for number, (title, matrix) in enumerate(matrices.items(), 1):
            axes, end = figure.add_subplot(down, across, number, title=title), len(matrix) + 0.5
            drawn = axes.imshow(
                matrix, norm=scale, interpolation="none", extent=(0.5, end, end, 0.5)
            )
            axes.locator_params(integer=True)
        bar = figure.colorbar(drawn, ax=figure.axes, format="%g", shrink=0.8 / down)
        bar.set_label("Streamlines")
        bar.minorticks_off()
        return _embedded(figure)


def _panels(titles: Sequence[str], height: float) -> tuple[Figure, list[Axes]]:
    figure = Figure((11.5, height), layout=ConstrainedLayoutEngine(wspace=0.08))
    panels = list(figure.subplots(1, len(titles), sharey=True, squeeze=False)[0])
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title)
        axes.locator_params("x", nbins=4 if len(titles) <= 5 else 2)
        axes.margins(x=0.1)
    return figure, panels


def _offsets(count: int, reach: float) -> np.ndarray:
    return np.linspace(-reach, reach, count + 2)[1:-1]


def _embedded(figure: Figure) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="svg", metadata={"Date": None})
    return data_uri(stream.getvalue(), "svg+xml")
