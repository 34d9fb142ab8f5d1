"""Scores as the rows of tables, which the command writes and the Python interface returns."""

from typing import Any

import numpy as np

from fodbids.normative.scoring import Assessment, Series, Stretch

_PLACE = {
    "analysis": "profiles, bundles or regions",
    "atlas": "A region's atlas",
    "tractID": "The name of the bundle or region",
}
_VALUES = {
    "measure": "The measure",
    "value": "The person's value",
    "expected": "What the controls predict for this person",
}
PEOPLE = {
    "p_focal": "Share of controls with as marked a change in one place, over all measures",
    "p_widespread": "Share of controls who are as far off over all places, in any measure",
    "controls": "The number of controls behind both",
    "warnings": "What is amiss, or why the person was not scored",
}
SCORES = {
    **_PLACE,
    "nodeID": "The node, in a profile",
    **_VALUES,
    "z": "The difference, over its standard error of prediction. It is no test",
}
STRETCHES = {
    **_PLACE,
    "first": "The first node of the stretch",
    "last": "Its last node",
    "peak": "Its node with the greatest z",
    **{name: f"{text}, as a mean" if name != "measure" else text for name, text in _VALUES.items()},
    "z": "The z at the peak",
    **{f"peak_{axis}": f"The peak's {axis} in MNI152NLin2009aSym, in mm" for axis in "xyz"},
}


def person_row(one: Assessment) -> dict[str, Any]:
    """A row of `PEOPLE`."""
    cells = (one.p_focal, one.p_widespread, one.controls, " ".join(one.warnings))
    return dict(zip(PEOPLE, cells, strict=True))


def stretch_row(stretch: Stretch) -> dict[str, Any]:
    """A row of `STRETCHES`."""
    series, places, peak = stretch.series, stretch.series.places, stretch.peak
    cells = (
        *(series.kind, str(places.atlases[peak]), str(places.names[peak])),
        *map(_node, places.nodes[[stretch.columns[0], stretch.columns[-1], peak]]),
        series.measure,
        *map(float, (*stretch.means, series.z[peak], *places.points[peak])),
    )
    return dict(zip(STRETCHES, cells, strict=True))


def score_block(series: Series) -> tuple[list[str], list[tuple[Any, ...]], np.ndarray]:
    """The `SCORES` of the places that have a value, as `write_blocks` takes them."""
    places, had = series.places, np.isfinite(series.values)
    labels = zip(places.atlases[had], places.names[had], places.nodes[had], strict=True)
    numbers = np.column_stack([series.values, series.expected, series.z])[had]
    return [series.kind], [(*own, series.measure) for own in labels], numbers


def _node(node: float) -> float:
    return int(node) if node.is_integer() else float(node)
