"""Figures of derivatives on disk."""

import math
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from fodbids import verdict
from fodbids.connectome.files import AtlasNames
from fodbids.core.parallel import Workers
from fodbids.core.sphere import lengths
from fodbids.io.images import load_image, open_image
from fodbids.io.qc import further_maps
from fodbids.io.stored import StoredRun
from fodbids.measures import describe
from fodbids.reports import colours
from fodbids.reports.atlases import labels_figure, matrix_figure
from fodbids.reports.correction import correction_figures
from fodbids.reports.glyphs import Region, crossing_region, draw_glyphs
from fodbids.reports.images import RunImages
from fodbids.reports.outlines import beside_template, in_template, lesion_figure
from fodbids.reports.overlay import anatomy_figure
from fodbids.reports.parts import Figure, attempt
from fodbids.reports.tracts import Segments
from fodbids.reports.views import Panel, Stage

WIDEST_CONE = 30.0
LARGEST_RESIDUAL = 4.0
TISSUES = {"wm": "white matter", "gm": "grey matter", "csf": "CSF"}

_STREAMLINES_WHOLE = 3000
_MAPS_IN_A_ROW = 4


def mean_figure(path: Path, title: str) -> Figure:
    """A group's mean FA, or the peaks of its mean fODF."""
    volume, affine = load_image(path)
    stage = Stage(np.any(volume, axis=3) if volume.ndim > 3 else volume > 0, affine)
    if volume.ndim > 3:
        caption = "Colour gives the strongest peak's direction and brightness its amplitude."
        return Figure(title, caption, [_direction_map(stage, stage.arrange(volume)[..., :3])])
    paint = partial(colours.grey, top=colours.ceiling(volume))
    return Figure(title, rows=[stage.slices(stage.arrange(volume), paint)])


class RunFigures:
    """Draws a run's figures."""

    def __init__(self, run: StoredRun, images: RunImages | None = None, threads: int = 1) -> None:
        self.run, self.names, self._images = run, run.names, images or RunImages(run)
        self._workers = Workers(threads)

    def of_correction(self) -> list[Figure]:
        """Motion and replaced slices, the b=0 image before and after, and the field."""
        return correction_figures(self._images)

    def of_scan(self) -> list[Figure]:
        """The mask, the tensor's colour map, any lesion, each registration and each atlas."""
        images, qc = self._images, self.run.qc
        spaces = {space for model in self.run.models for space in self.run.spaces(model)}
        failed = {space for space, facts in qc.get("Spaces", {}).items() if not facts["Plausible"]}
        anatomy = ["On the anatomical image"] if qc.get("Anatomy") else []
        further = ["Further maps"] if further_maps(self.names, qc) else []
        lesion = ["The lesion mask"] if images.lesion else []
        return [
            attempt("Mean b=0 in the mask", self._reference, verdict.MASK),
            attempt("Colour FA", self._colour_fa, verdict.COLOURS),
            *(attempt(title, partial(lesion_figure, images), "lesion") for title in lesion),
            *(attempt(title, self._further_maps) for title in further),
            *(attempt(t, partial(anatomy_figure, images), verdict.ANATOMY) for t in anatomy),
            *(
                attempt(
                    f"In {space}",
                    partial(in_template if space in spaces else beside_template, images, space),
                    f"in_{space}",
                )
                for space in sorted(spaces | failed)
            ),
            *(
                attempt(f"Atlas {atlas}", partial(labels_figure, self._images, names))
                for atlas, names in self._atlases.items()
            ),
        ]

    def of_model(self, model: str) -> list[Figure]:
        """The colour map, glyphs, other maps, tractograms and connectomes of a model."""
        drawings = {
            "Strongest peak": partial(self._colour_peaks, model),
            "fODFs where fibres cross": partial(self._glyphs, model),
        }
        has = partial(self._images.has, model)
        if has("uncertainty"):
            drawings["Uncertainty"] = partial(self._uncertainty, model)
        if any(map(has, TISSUES)):
            drawings["Tissue fractions"] = partial(self._tissues, model)
        if has("residual"):
            drawings["Residual"] = partial(self._residual, model)
        for method, path in self._images.tractograms(model).items():
            drawings[f"Tractogram ({method})"] = partial(self._tractogram, path)
            for atlas, names in self._atlases.items():
                if names.matrix(model, method, "count") in self.run.outputs(model):
                    title = f"Connectome ({atlas}, {method})"
                    drawings[title] = partial(matrix_figure, names, model, method)
        jobs = list(drawings.items())
        return self._workers.map(lambda part: attempt(*jobs[part.start]), len(jobs), 1)

    def of_bundles(self, model: str) -> tuple[list[dict[str, Any]], list[Figure]]:
        """A row for each of a model's named bundles, and their figures."""
        from fodbids.reports.bundle_figures import BundleFigures

        drawer = BundleFigures(self._images, model)
        return drawer.rows(), drawer.figures(self._workers)

    @property
    def _stage(self) -> Stage:
        return self._images.stage

    @property
    def _atlases(self) -> dict[str, AtlasNames]:
        return {atlas: AtlasNames(self.names, atlas) for atlas in self.run.qc.get("Atlases", ())}

    @cached_property
    def _region(self) -> Region:
        """One region serves every model, so that they can be compared."""
        for model in self.run.models:
            try:
                return crossing_region(self._stage, self._images.peaks(model), self._images.fa)
            except ValueError:
                continue
        raise ValueError("no model's peaks can be read")

    def _reference(self, title: str) -> Figure:
        stage, b0 = self._stage, self._images.volume(self.names.reference)
        paint = partial(colours.grey, top=colours.ceiling(b0, 98))
        caption = "It should show the whole brain, without holes, scalp or eyes."
        if stage.tilt >= 1:
            caption += (
                f" Slices follow the scan's grid, which is tilted by up to {stage.tilt:.0f}° from "
                "the world axes."
            )
        return Figure(title, caption, [stage.slices(b0, paint, stage.series(7))])

    def _colour_fa(self, title: str) -> Figure:
        vectors = self._images.tensor_axes
        caption = (
            "The tensor's axis: red is left–right, green anterior–posterior and blue "
            "inferior–superior, in world axes. Colour shows swapped axes but not a mirrored one; "
            "the gradient check and the glyphs do."
        )
        return Figure(title, caption, [_direction_map(self._stage, vectors)])

    def _further_maps(self, title: str) -> Figure:
        stage, panels = self._stage, []
        for name, path in further_maps(self.names, self.run.qc).items():
            values = np.nan_to_num(self._images.volume(path))
            top = colours.ceiling(values[stage.mask], 98)
            panel = stage.slices(values, partial(colours.grey, top=top))[0]
            panels.append(replace(panel, title=f"{describe(name).label}, 0 to {top:.3g}"))
        width = math.ceil(len(panels) / math.ceil(len(panels) / _MAPS_IN_A_ROW))
        rows = [panels[first : first + width] for first in range(0, len(panels), width)]
        caption = "Each should lie where the FA does. Voxels without a value are black."
        return Figure(title, caption, rows)

    def _colour_peaks(self, model: str, title: str) -> Figure:
        caption = "Colour gives its direction and brightness its amplitude."
        return Figure(
            title, caption, [_direction_map(self._stage, self._images.peaks(model)[..., 0, :])]
        )

    def _uncertainty(self, model: str, title: str) -> Figure:
        cones = self._images.volume(self.names.dwimap(model, "uncertainty"))
        panels = self._stage.slices(cones, partial(colours.heat, top=WIDEST_CONE))
        caption = "Half-angle of the strongest peak's 90 % cone; black where there is no peak."
        return Figure(title, caption, [panels], scale=WIDEST_CONE)

    def _tissues(self, model: str, title: str) -> Figure:
        stage, paint, panels = self._stage, partial(colours.grey, top=1), []
        for param, name in TISSUES.items():
            if self._images.has(model, param):
                fractions = self._images.volume(self.names.dwimap(model, param))
                panels += [
                    replace(panel, title=f"{name}, {panel.title}")
                    for panel in stage.slices(fractions, paint)[:1]
                ]
        caption = "From 0 (black) to 1 (white). Ventricles and cavities should be CSF."
        return Figure(title, caption, [panels])

    def _residual(self, model: str, title: str) -> Figure:
        residual = self._images.volume(self.names.dwimap(model, "residual"))
        panels = self._stage.slices(residual, partial(colours.heat, top=LARGEST_RESIDUAL))
        caption = (
            "The misfit to the measured signal in units of noise: about 1 where the model "
            "explains it. Distrust the fibres where it is much higher."
        )
        return Figure(title, caption, [panels], scale=LARGEST_RESIDUAL, unit="")

    def _glyphs(self, model: str, title: str) -> Figure:
        stage, region, plane = self._stage, self._region, self._region.plane
        volumes = open_image(self.names.dwimap(model, "fod")).volumes()
        sh = np.stack([region.cut(stage.arrange(volume)).copy() for volume in volumes], -1)
        fa = colours.grey(
            plane.cut(self._images.fa, region.index), colours.ceiling(self._images.fa)
        )
        box = np.zeros(fa.shape[:2], bool)
        box[region.rows, region.columns] = True
        locator = stage.panel(colours.outlined(fa, box), plane, region.index)
        picture = draw_glyphs(
            sh, stage.camera(plane), 0.22 * fa[region.rows, region.columns], self._workers
        )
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
        stage, streamlines = self._stage, self._images.streamlines(path)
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


def _direction_map(stage: Stage, vectors: np.ndarray) -> list[Panel]:
    top = colours.ceiling(lengths(vectors)[stage.mask], 98)
    return stage.slices(vectors, partial(colours.direction, top=top))
