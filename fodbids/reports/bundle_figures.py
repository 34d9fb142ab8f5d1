"""A run's named bundles: each drawn on the outline of its brain, above its profiles."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from fodbids.bundles.definitions import NODES
from fodbids.bundles.files.tables import measures_of, read_bundles, read_profiles, with_reason
from fodbids.core.parallel import Workers
from fodbids.io.derivatives import read_json_or_empty
from fodbids.io.naming import sidecar_of
from fodbids.io.streamline_sample import first_streamlines
from fodbids.measures import USER, describe
from fodbids.reports.charts import WIDTH, Chart, round_ticks
from fodbids.reports.images import RunImages
from fodbids.reports.parts import Figure, attempt
from fodbids.reports.tracts import Segments
from fodbids.reports.views import AXIAL, CORONAL, SAGITTAL, Panel, Plane
from fodbids.spaces.sampling import grid_points, interpolate

_STREAMLINES, _PIXELS, _HEIGHT = 300, 340, 240
_CHARTED = ("fa", "md", "fd", "dki_mk", "noddi_ndi", "freewater_fwf")  # and the user's maps
_SIDES = {"L": "left", "R": "right", "": ""}
_LEGEND = {"right": "right (dashed)"}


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
        """One for each bundle, with both of its sides. A missing one has only its profiles."""
        titles = {name.partition("_")[0]: own["Title"] for name, own in self._facts.items()}
        jobs = [
            (f"{t} ({tract})", partial(self._draw, tract), tract) for tract, t in titles.items()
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
        names = {n.partition("_")[2]: n for n in self._facts if n.split("_")[0] == tract}
        facts = {_SIDES[hemi]: self._facts[name] for hemi, name in names.items()}
        files = {_SIDES[hemi]: self._files[n] for hemi, n in names.items() if n in self._files}
        lines = {side: first_streamlines(path, _STREAMLINES) for side, path in files.items()}
        both = [line for own in lines.values() for line in own]
        panels = [
            self._panel(own, SAGITTAL, side, facts[side]["Status"]) for side, own in lines.items()
        ]
        panels += [self._panel(both, plane) for plane in (CORONAL, AXIAL) if both]
        table = self._profiles[self._profiles.tract == tract]
        profiles = {_SIDES[hemi]: table[table.hemi == hemi] for hemi in names}
        charts = [
            _chart(key, {side: own[key].to_numpy() for side, own in profiles.items()}, facts)
            for key in measures_of(table)
            if key in _CHARTED or describe(key).source == USER
        ]
        about = [read_json_or_empty(sidecar_of(path)).get("Anatomy", "") for path in files.values()]
        caption = " ".join([*about[:1], *_amiss(facts)])
        return Figure(title, caption, [panels] if panels else [], charts=charts)

    def _panel(
        self, lines: Sequence[np.ndarray], plane: Plane, side: str = "", status: str = "found"
    ) -> Panel:
        stage = self._images.stage
        rgb = Segments(lines, stage, _PIXELS).whole(plane, len(lines))
        panel = stage.panel(np.where(rgb.any(2, keepdims=True), rgb, self._backdrops[plane]), plane)
        mark = "" if status == "found" else f": {status.upper()}"
        return replace(panel, title=f"{side} {panel.title}".strip() + mark)


def _amiss(facts: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """A sentence for each side that has a reason."""
    for side, own in facts.items():
        if own["Reason"]:
            which = f"The {side} one" if side else "It"
            yield f"{which} is {with_reason(own['Status'], own['Reason'])}."
    if any(own.get("DamagedNodes") for own in facts.values()):
        yield "The damaged nodes are shaded."


def _chart(
    measure: str, series: Mapping[str, np.ndarray], facts: Mapping[str, Mapping[str, Any]]
) -> Chart:
    """Each side's profile. A line stops where it has no value."""
    finite = np.concatenate([values[np.isfinite(values)] for values in series.values()])
    low, high = (finite.min(), finite.max()) if len(finite) else (0, 1)
    spare = 0.05 * (high - low or abs(high) or 1)
    low, high = low - spare if describe(measure).source == USER else 0, high + spare
    scale, step = _HEIGHT / (high - low), WIDTH / (NODES - 1)
    lines, bands = {}, {}
    for side, values in series.items():
        known, name = np.isfinite(values), _LEGEND.get(side, side)
        lines[name] = "".join(
            f"{'L' if node and known[node - 1] else 'M'}"
            f"{node * step:.1f},{scale * (high - values[node]):.1f}"
            for node in np.flatnonzero(known)
        )
        bands[name] = "".join(
            f"M{(first - 0.5) * step:.1f},0H{(last + 0.5) * step:.1f}v{_HEIGHT}"
            f"H{(first - 0.5) * step:.1f}z"
            for first, last in facts[side].get("DamagedNodes", ())
        )
    start, end = next(iter(facts.values())).get("Ends", ("", ""))
    across = [(0, f"0 {start}"), (50 * step, "50"), (WIDTH, f"{end} {NODES - 1}")]
    up = [(scale * (high - tick), f"{tick:g}") for tick in round_ticks(low, high, 5)]
    if "right" in series:  # each side keeps its colour
        lines = {"left": "", **lines}
    return Chart(describe(measure).label, across, up, lines, bands=bands, height=_HEIGHT)
