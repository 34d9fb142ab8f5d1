"""One figure of a report, as the page's template takes it."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from fodbids.reports.charts import Chart
from fodbids.reports.views import Panel

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Figure:
    """Rows of panels and charts, or the `problem` that kept them from being drawn.

    `scale` is the top of a `colours.HEAT` scale in `unit`, if the figure has one; if `signed`,
    it is both ends of a `colours.SIGNED` scale. Links reach it by its run's name and `anchor`.
    """

    title: str
    caption: str = ""
    rows: Sequence[Sequence[Panel]] = ()
    scale: float | None = None
    problem: str | None = None
    unit: str = "°"
    signed: bool = False
    charts: Sequence[Chart] = ()
    anchor: str = ""


def attempt(title: str, drawing: Callable[[str], Figure], anchor: str = "") -> Figure:
    """Draw a figure. One that fails becomes a note and costs no other."""
    try:
        figure = drawing(title)
    except Exception as error:
        logger.warning("The figure '%s' could not be drawn: %s", title, error)
        logger.debug("In full:", exc_info=True)
        figure = Figure(title, problem=str(error) or type(error).__name__)
    return replace(figure, anchor=anchor or figure.anchor)
