"""What the viewer offers of a run."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.connectome.files import AtlasNames, read_regions
from fodbids.core.sphere import lengths
from fodbids.correction.preprocessing.names import CorrectedNames
from fodbids.io.qc import further_maps
from fodbids.io.streamline_sample import first_streamlines
from fodbids.measures import describe
from fodbids.reports import colours
from fodbids.reports.correction import field_range
from fodbids.reports.figures import LARGEST_RESIDUAL, TISSUES, WIDEST_CONE
from fodbids.reports.images import RunImages
from fodbids.reports.viewer.packing import pack_colours, pack_labels, pack_streamlines, pack_values

Packed = dict[str, Any]

_BUNDLE_STREAMLINES = 400


@dataclass(frozen=True)
class Layer:
    """Something to show. Nothing is read until `pack` is called with an allowance of characters.

    Attributes
    ----------
    kind : `map`, `atlas`, `lesion`, `tracts` or `bundle`.
    model : None for what belongs to the run.
    share : its size, against that of a grey map.
    """

    kind: str
    title: str
    pack: Callable[[int], Packed]
    model: str | None = None
    share: int = 1


def layers_of(images: RunImages) -> Iterator[Layer]:
    """The run's own maps and atlases, then each model's maps, streamlines and bundles."""
    names, corrected = images.names, CorrectedNames.of(images.names)

    def grey(title: str, path: Path, model: str | None = None, **look: Any) -> Layer:
        return Layer("map", title, partial(_values, images, path, **look), model)

    yield Layer("map", "Colour FA", partial(_directions, images, None), share=3)
    yield grey("FA", names.tensor_map("fa"), top=1)
    yield grey("MD", names.tensor_map("md"), unit="mm²/s")
    yield grey("Mean b=0", names.reference)
    if images.lists(corrected.comparison):
        yield grey("Mean b=0, as acquired", corrected.comparison)
    if images.lists(corrected.fieldmap):
        yield Layer("map", "Off-resonance field", partial(_field, images, corrected.fieldmap))
    for name, path in further_maps(images.names, images.run.qc).items():
        yield grey(describe(name).label, path)
    if images.lesion:
        yield Layer("lesion", "Lesion mask", partial(_lesion, images, images.lesion))
    for atlas in images.run.qc.get("Atlases", ()):
        yield Layer("atlas", atlas, partial(_labels, images, AtlasNames(names, atlas)))
    looks: dict[str, tuple[str, dict[str, Any]]] = {
        "uncertainty": ("Uncertainty", {"top": WIDEST_CONE, "unit": "°", "colours": "heat"}),
        "odi": ("Dispersion", {"top": 1}),
        **{param: (name.capitalize(), {"top": 1}) for param, name in TISSUES.items()},
        "residual": ("Residual", {"top": LARGEST_RESIDUAL, "unit": "× noise", "colours": "heat"}),
    }
    for model in images.run.models:
        yield Layer("map", "Strongest peak", partial(_directions, images, model), model, 3)
        for param, (title, look) in looks.items():
            if images.has(model, param):
                yield grey(title, names.dwimap(model, param), model, **look)
        for method, path in images.tractograms(model).items():
            yield Layer(
                "tracts", f"Streamlines ({method})", partial(_tracts, images, path), model, 4
            )
        traced = images.bundles(model)
        for name, facts in images.run.bundles(model).get("Tracts", {}).items():
            yield Layer("bundle", name, partial(_bundle, facts, traced.get(name)), model)


def _values(
    images: RunImages, path: Path, allowance: int, top: float | None = None, **look: str
) -> Packed:
    values = images.volume(path)
    window = [0, top or colours.ceiling(values[images.stage.mask], 98)]
    return {"file": pack_values(values, images.stage.affine, allowance), "window": window, **look}


def _field(images: RunImages, path: Path, allowance: int) -> Packed:
    hz = images.volume(path) * images.stage.mask
    top, file = field_range(images, hz), pack_values(hz, images.stage.affine, allowance)
    return {"file": file, "window": [-top, top], "unit": "Hz", "colours": "signed"}


def _directions(images: RunImages, model: str | None, allowance: int) -> Packed:
    vectors = images.peaks(model)[..., 0, :] if model else images.tensor_axes
    top = colours.ceiling(lengths(vectors)[images.stage.mask], 98)
    rgb = np.fmax(255 * colours.direction(vectors, top), 0).astype(np.uint8)
    return {"file": pack_colours(rgb, images.stage.affine, allowance)}


def _labels(images: RunImages, names: AtlasNames, allowance: int) -> Packed:
    """Regions are renumbered from 1, since NiiVue's table has a row for every number."""
    regions, labels = read_regions(names.regions), images.volume(names.labels)
    indices = np.array([0, *regions], np.float32)
    return {
        "file": pack_labels(np.searchsorted(indices, labels), images.stage.affine, allowance),
        "regions": ["", *regions.values()],
        "palette": (255 * colours.regions(indices)).astype(int).T.tolist(),
    }


def _lesion(images: RunImages, path: Path, allowance: int) -> Packed:
    return {"file": pack_labels(images.volume(path) > 0.5, images.stage.affine, allowance)}


def _bundle(facts: Mapping[str, Any], path: Path | None, allowance: int) -> Packed:
    """One without streamlines is listed all the same."""
    about = ": ".join(filter(None, [f"{facts['Title']}, {facts['Status']}", facts["Reason"]]))
    packed = {"status": facts["Status"], "about": about}
    if path:
        lines = first_streamlines(path, _BUNDLE_STREAMLINES)
        packed["file"], packed["count"] = pack_streamlines(lines, allowance)
    return packed


def _tracts(images: RunImages, path: Path, allowance: int) -> Packed:
    if not (streamlines := images.streamlines(path)):
        raise ValueError("it holds no streamlines")
    file, count = pack_streamlines(streamlines, allowance)
    return {"file": file, "count": count}
