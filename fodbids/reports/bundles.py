"""A run's named bundles: each drawn on the outline of its brain, above its profiles."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from fodbids.bundles.definitions import NODES
from fodbids.bundles.files.tables import read_bundles, read_profiles
from fodbids.core.parallel import Workers
from fodbids.io.derivatives import read_json_or_empty
from fodbids.io.naming import sidecar_of
from fodbids.io.streamline_sample import first_streamlines
from fodbids.reports.charts import HEIGHT, WIDTH, Chart, round_ticks
from fodbids.reports.images import RunImages
from fodbids.reports.parts import Figure, attempt
from fodbids.reports.tracts import Segments
from fodbids.reports.views import AXIAL, CORONAL, SAGITTAL, Panel, Plane
from fodbids.spaces.sampling import grid_points, interpolate

_STREAMLINES, _PIXELS = 300, 340
_CHARTED = {"fa": ("FA", 1), "md": ("MD (µm²/ms)", 1000), "fd": ("Fibre density", 1)}
_SIDES = {"L": "left", "R": "right", "": ""}
_ENDS = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))


class BundleFigures:
    """Draws one model's bundles."""

    def __init__(self, images: RunImages, model: str) -> None:
        self._images, self._model, self._files = images, model, images.bundles(model)
        self._facts = images.run.bundles(model).get("Tracts", {})

    def rows(self) -> list[dict[str, Any]]:
        """Each bundle's QC entry, with its figures if their table can be read."""
        try:
            table = read_bundles(self._images.names.bundle_table(self._model))
        except ValueError:
            return [{"name": name, **facts} for name, facts in self._facts.items()]
        rows = {
            "_".join(filter(None, (r["tract"], r["hemi"]))): r for r in table.to_dict("records")
        }
        return [{"name": name, **own, **rows.get(name, {})} for name, own in self._facts.items()]

    def figures(self, workers: Workers) -> list[Figure]:
        """One for each bundle that is there, with both of its sides."""
        titles = {name.partition("_")[0]: self._facts[name]["Title"] for name in self._files}
        jobs = [
            (f"{title} ({tract})", partial(self._draw, tract)) for tract, title in titles.items()
        ]
        return workers.map(lambda part: attempt(*jobs[part.start]), len(jobs), 1)

    @cached_property
    def _profiles(self) -> pd.DataFrame:
        return read_profiles(self._images.names.profile_table(self._model))

    @cached_property
    def _backdrops(self) -> dict[Plane, np.ndarray]:
        """FA summed through the brain, on the grid of the pictures."""
        stage, found = self._images.stage, {}
        for plane in (AXIAL, CORONAL, SAGITTAL):
            summed = plane.cut(self._images.fa.sum(plane.through, keepdims=True), 0)
            size = Segments([], stage, _PIXELS).whole(plane, 0).shape[:2]
            steps = np.diag([*np.divide(summed.shape, size), 1, 1])
            grey = interpolate(summed[..., None], grid_points((*size, 1), steps) - 0.4)
            found[plane] = 0.3 * np.sqrt(grey / max(grey.max(), 1e-9))
        return found

    def _draw(self, tract: str, title: str) -> Figure:
        sides = {n.partition("_")[2]: p for n, p in self._files.items() if n.split("_")[0] == tract}
        lines = {hemi: first_streamlines(path, _STREAMLINES) for hemi, path in sides.items()}
        both = [line for own in lines.values() for line in own]
        panels = [self._panel(own, SAGITTAL, _SIDES[hemi]) for hemi, own in lines.items()]
        panels += [self._panel(both, plane) for plane in (CORONAL, AXIAL)]
        table = self._profiles[self._profiles.tract == tract]
        profiles = {hemi: table[table.hemi == hemi] for hemi in sides}
        charts = [
            _chart(name, {_SIDES[h]: unit * own[key].to_numpy() for h, own in profiles.items()})
            for key, (name, unit) in _CHARTED.items()
        ]
        anatomy = read_json_or_empty(sidecar_of(next(iter(sides.values())))).get("Anatomy", "")
        course = next(iter(profiles.values()))[[*"xyz"]].to_numpy()
        return Figure(title, f"{anatomy} {_node_order(course)}", [panels], charts=charts)

    def _panel(self, lines: Sequence[np.ndarray], plane: Plane, side: str = "") -> Panel:
        stage = self._images.stage
        rgb = Segments(lines, stage, _PIXELS).whole(plane, len(lines))
        panel = stage.panel(np.where(rgb.any(2, keepdims=True), rgb, self._backdrops[plane]), plane)
        return replace(panel, title=f"{side} {panel.title}".strip())


def _node_order(course: np.ndarray) -> str:
    span = course[-1] - course[0]
    axis = int(np.abs(span).argmax())
    first, last = _ENDS[axis][:: 1 if span[axis] > 0 else -1]
    return f"Node 0 is {first}, and node {NODES - 1} {last}."


def _chart(title: str, series: Mapping[str, np.ndarray]) -> Chart:
    """Profiles on an axis from zero. A line stops where its profile has no value."""
    top = 1.05 * np.nanmax([*series.values()], initial=1e-9)
    lines = {}
    for name, values in series.items():
        known = np.isfinite(values)
        lines[name] = "".join(
            f"{'L' if node and known[node - 1] else 'M'}"
            f"{node * WIDTH / (NODES - 1):.1f},{HEIGHT * (1 - values[node] / top):.1f}"
            for node in np.flatnonzero(known)
        )
    across = [(node * WIDTH / (NODES - 1), str(node)) for node in (0, 25, 50, 75, NODES - 1)]
    up = [(HEIGHT * (1 - tick / top), f"{tick:g}") for tick in round_ticks(0, top, 4)]
    if "right" in lines:  # each side keeps its colour
        lines = {"left": "", **lines}
    return Chart(title, across, up, lines)
