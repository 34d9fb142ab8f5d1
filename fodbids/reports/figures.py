"""Figures of derivatives on disk."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from fodbids.io.images import load_image, open_image
from fodbids.io.naming import entities
from fodbids.io.stored import StoredRun
from fodbids.io.streamline_sample import first_streamlines
from fodbids.reports import colours
from fodbids.reports.glyphs import Region, crossing_region, draw_glyphs
from fodbids.reports.tracts import Segments
from fodbids.reports.views import Panel, Plane, Stage

logger = logging.getLogger(__name__)

_WIDEST_CONE = 30.0
_STREAMLINES, _STREAMLINES_WHOLE = 10_000, 3000
_TRACTOGRAMS = (".tck", ".trx", ".trk")


@dataclass(frozen=True)
class Figure:
    """Rows of panels, or the `problem` that kept them from being drawn.

    `scale` is the top of a `colours.HEAT` scale in degrees, if the figure has one.
    """

    title: str
    caption: str = ""
    rows: Sequence[Sequence[Panel]] = ()
    scale: float | None = None
    problem: str | None = None


def attempt(title: str, drawing: Callable[[str], Figure]) -> Figure:
    """Draw a figure. One that fails becomes a note and costs no other."""
    try:
        return drawing(title)
    except Exception as error:
        logger.warning("The figure '%s' could not be drawn: %s", title, error)
        logger.debug("In full:", exc_info=True)
        return Figure(title, problem=str(error) or type(error).__name__)


def mean_figure(path: Path, title: str) -> Figure:
    """A group's mean FA, or the peaks of its mean fODF."""
    volume, affine = load_image(path)
    stage = Stage(np.any(volume, axis=3) if volume.ndim > 3 else volume > 0, affine)
    if volume.ndim > 3:
        caption = "Colour gives the strongest peak's direction and brightness its amplitude."
        return Figure(title, caption, [_direction_map(stage, stage.arrange(volume)[..., :3])])
    paint = partial(colours.grey, top=colours.ceiling(volume))
    return Figure(
        title, rows=[_slices(stage, stage.arrange(volume), paint, stage.central_slices())]
    )


class RunFigures:
    """Draws a run's figures."""

    def __init__(self, run: StoredRun) -> None:
        self.run, self.names = run, run.names
        self._peaks: dict[str, np.ndarray] = {}

    def of_scan(self) -> list[Figure]:
        """The mask, the tensor's colour map and each registration."""
        spaces = {space for model in self.run.models for space in self.run.spaces(model)}
        return [
            attempt("Mean b=0 in the mask", self._reference),
            attempt("Colour FA", self._colour_fa),
            *(attempt(f"In {s}", partial(self._in_space, s)) for s in sorted(spaces)),
        ]

    def of_model(self, model: str) -> list[Figure]:
        """The colour map, glyphs, uncertainty and tractograms of a model."""
        drawings = {
            "Strongest peak": partial(self._colour_peaks, model),
            "fODFs where fibres cross": partial(self._glyphs, model),
        }
        outputs = self.run.outputs(model)
        if self.names.dwimap(model, "uncertainty") in outputs:
            drawings["Uncertainty"] = partial(self._uncertainty, model)
        for path in (path for kind in _TRACTOGRAMS for path in outputs if path.suffix == kind):
            title = f"Tractogram ({entities(path.name).get('track')})"
            drawings.setdefault(title, partial(self._tractogram, path))
        return [attempt(title, drawing) for title, drawing in drawings.items()]

    @cached_property
    def _stage(self) -> Stage:
        return Stage(*self.run.grid)

    @cached_property
    def _fa(self) -> np.ndarray:
        return self._stage.arrange(self.run.fa)

    @cached_property
    def _region(self) -> Region:
        """One region serves every model, so that they can be compared."""
        for model in self.run.models:
            try:
                return crossing_region(self._stage, self._peaks_of(model), self._fa)
            except ValueError:
                continue
        raise ValueError("no model's peaks can be read")

    def _load(self, path: Path) -> np.ndarray:
        return self._stage.arrange(load_image(path)[0])

    def _peaks_of(self, model: str) -> np.ndarray:
        """(X, Y, Z, 1 or 2, 3) strongest peaks."""
        if model not in self._peaks:
            peaks = self._load(self.names.dwimap(model, "peaks"))[..., :6]
            self._peaks = {model: peaks.reshape(*peaks.shape[:3], -1, 3)}
        return self._peaks[model]

    def _reference(self, title: str) -> Figure:
        stage, b0 = self._stage, self._load(self.names.reference)
        paint = partial(colours.grey, top=colours.ceiling(b0, 98))
        caption = "It should show the whole brain, without holes, scalp or eyes."
        if stage.tilt >= 1:
            caption += (
                f" Slices follow the scan's grid, which is tilted by up to {stage.tilt:.0f}° from "
                "the world axes."
            )
        return Figure(title, caption, [_slices(stage, b0, paint, stage.series(7))])

    def _colour_fa(self, title: str) -> Figure:
        vectors = self._load(self.names.tensor_map("v1")) * self._fa[..., None]
        caption = (
            "The tensor's axis: red is left–right, green anterior–posterior and blue "
            "inferior–superior, in world axes. Colour shows swapped axes but not a mirrored one; "
            "the gradient check and the glyphs do."
        )
        return Figure(title, caption, [_direction_map(self._stage, vectors)])

    def _colour_peaks(self, model: str, title: str) -> Figure:
        caption = "Colour gives its direction and brightness its amplitude."
        return Figure(
            title, caption, [_direction_map(self._stage, self._peaks_of(model)[..., 0, :])]
        )

    def _uncertainty(self, model: str, title: str) -> Figure:
        cones = self._load(self.names.dwimap(model, "uncertainty"))
        strongest = cones[..., 0] if cones.ndim > 3 else cones
        paint = partial(colours.heat, top=_WIDEST_CONE)
        panels = _slices(self._stage, strongest, paint, self._stage.central_slices())
        caption = "Half-angle of the strongest peak's 90 % cone; black where there is no peak."
        return Figure(title, caption, [panels], scale=_WIDEST_CONE)

    def _glyphs(self, model: str, title: str) -> Figure:
        stage, region, plane = self._stage, self._region, self._region.plane
        volumes = open_image(self.names.dwimap(model, "fod")).volumes()
        sh = np.stack([region.cut(stage.arrange(volume)).copy() for volume in volumes], -1)
        fa = colours.grey(plane.cut(self._fa, region.index), colours.ceiling(self._fa))
        box = np.zeros(fa.shape[:2], bool)
        box[region.rows, region.columns] = True
        locator = stage.panel(colours.outlined(fa, box), plane, region.index)
        picture = draw_glyphs(sh, stage.camera(plane), 0.22 * fa[region.rows, region.columns])
        width, height = sh.shape[1] * stage.spacing[plane.right], len(sh) * stage.spacing[plane.up]
        zoom = 2.2 * locator.size[0] / width
        # Each voxel is drawn square, or the glyphs' angles would be wrong.
        size = (zoom * width, zoom * width * len(sh) / sh.shape[1])
        glyphs = Panel(picture, size, plane, f"{plane.name}, {width:.3g} × {height:.3g} mm")
        caption = (
            "The region boxed on the FA map, the same for every model. Lobes should run along "
            "their bundles and carry on from voxel to voxel."
        )
        return Figure(title, caption, [[locator, glyphs]])

    def _tractogram(self, path: Path, title: str) -> Figure:
        stage, streamlines = self._stage, first_streamlines(path, _STREAMLINES)
        if not streamlines:
            return Figure(title, "It holds no streamlines.")
        segments, whole = Segments(streamlines, stage), min(len(streamlines), _STREAMLINES_WHOLE)
        rows = [[stage.panel(segments.whole(plane, whole), plane) for plane in stage.planes]]
        caption = f"The first {whole:,} streamlines, coloured by their local direction"
        if len(stage.planes) > 1:
            places = stage.central_slices()
            rows.append([stage.panel(segments.slab(*place), *place) for place in places])
            caption += f"; below, thin slabs through the first {len(streamlines):,}"
        return Figure(title, caption + ".", rows)

    def _in_space(self, space: str, title: str) -> Figure:
        names = self.names.in_space(space)
        brain, affine = load_image(names.template_mask)
        stage = Stage(brain > 0, affine)
        fa = stage.arrange(load_image(names.tensor_map("fa"))[0])
        top = colours.ceiling(fa)

        def paint(both: np.ndarray) -> np.ndarray:
            return colours.outlined(colours.grey(both[..., 0], top), both[..., 1] > 0)

        panels = _slices(stage, np.stack([fa, stage.mask], -1), paint, stage.central_slices())
        overlap = self.run.registration(space)["Dice"]
        caption = f"FA after affine registration, in the template's outline (Dice {overlap:.2f})."
        return Figure(title, caption, [panels])


def _slices(
    stage: Stage,
    volume: np.ndarray,
    paint: Callable[[np.ndarray], np.ndarray],
    places: Sequence[tuple[Plane, int]],
) -> list[Panel]:
    return [stage.panel(paint(plane.cut(volume, index)), plane, index) for plane, index in places]


def _direction_map(stage: Stage, vectors: np.ndarray) -> list[Panel]:
    top = colours.ceiling(np.linalg.norm(vectors[stage.mask], axis=-1), 98)
    return _slices(stage, vectors, partial(colours.direction, top=top), stage.central_slices())
