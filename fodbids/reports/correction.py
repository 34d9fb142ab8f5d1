"""Figures of what the correction did to a raw scan."""

from functools import partial
from pathlib import Path

import numpy as np

from fodbids.correction.preprocessing.names import CorrectedNames
from fodbids.io.text import read_text
from fodbids.reports import colours
from fodbids.reports.charts import cell_chart, line_chart
from fodbids.reports.images import RunImages
from fodbids.reports.parts import Figure, attempt
from fodbids.reports.views import AXIAL, SAGITTAL, Plane, Stage
from fodbids.verdict import MOTION


def correction_figures(images: RunImages) -> list[Figure]:
    """Those for which the run has the files."""
    names = CorrectedNames.of(images.names)
    figures = [
        attempt(title, partial(drawing, images, path), anchor)
        for title, drawing, path, anchor in (
            ("From volume to volume", _over_time, names.confounds, MOTION),
            ("Mean b=0 before and after correction", _before_and_after, names.comparison, ""),
            ("Off-resonance field", _field, names.fieldmap, ""),
        )
        if images.lists(path)
    ]
    return [figure for figure in figures if figure.rows or figure.charts or figure.problem]


def field_range(images: RunImages, hz: np.ndarray) -> float:
    """A round number of Hz that nearly all of the brain is within."""
    return 10 * float(np.ceil(colours.ceiling(np.abs(hz[images.stage.mask]), 99.5) / 10))


def _over_time(images: RunImages, path: Path, title: str) -> Figure:
    names, *rows = (line.split("\t") for line in read_text(path).replace("n/a", "nan").splitlines())
    table = dict(zip(names, np.array(rows, float).T, strict=True))
    facts, charts = images.run.qc["Correction"], []
    if "motion" in facts["Steps"]:
        charts += [
            line_chart("Translation (mm)", {n: table[f"trans_{n}"] for n in "xyz"}, 2),
            line_chart("Rotation (°)", {n: np.degrees(table[f"rot_{n}"]) for n in "xyz"}, 2),
        ]
    columns = {
        "motion": ("since the previous volume", "framewise_displacement"),
        "eddy": ("by eddy currents", "eddy_shift"),
    }
    if shifts := {name: table[key] for s, (name, key) in columns.items() if s in facts["Steps"]}:
        charts.append(line_chart("Displacement (mm)", shifts, 2))
    if "drift" in facts["Steps"]:
        charts.append(line_chart("Signal level (%)", {"": 100 * (table["gain"] - 1)}, 5))
    if "outliers" in facts["Steps"]:
        slices = images.run.grid[0].shape[facts["SliceAxis"]]
        name = f"Replaced slices ({facts['ReplacedSlices']})"
        charts.append(cell_chart(name, facts["Replaced"], len(rows), slices))
    caption = "Volumes and slices count from 0. The head's place is relative to the first b=0."
    return Figure(title, caption, charts=charts)


def _before_and_after(images: RunImages, path: Path, title: str) -> Figure:
    stage, both = images.stage, images.volumes(path, 2)
    top = colours.ceiling(both[stage.mask], 98)

    def paint(cut: np.ndarray) -> np.ndarray:
        return colours.outlined(colours.grey(cut[..., 0], top), cut[..., 1] > 0, 2)

    rows = [
        stage.slices(np.stack([both[..., index], stage.mask], -1), paint, _places(stage))
        for index in range(2)
    ]
    caption = "Above as acquired and below as fitted, both in the outline of the final mask."
    return Figure(title, caption, rows)


def _field(images: RunImages, path: Path, title: str) -> Figure:
    stage, hz = images.stage, images.volume(path)
    top = field_range(images, hz)
    panels = stage.slices(hz * stage.mask, partial(colours.signed, top=top), _places(stage))
    caption = "It should be smooth, and strongest above the sinuses and the ear canals."
    return Figure(title, caption, [panels], scale=top, unit=" Hz", signed=True)


def _places(stage: Stage) -> list[tuple[Plane, int]]:
    """Distortion is worst at the base of the brain and along the midline."""
    if stage.planes[0] != AXIAL or SAGITTAL not in stage.planes:
        return stage.series(4)
    return [*stage.series(5)[:-1], stage.central_slices()[-1]]
