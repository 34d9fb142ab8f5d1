"""Figures of an atlas's labels and of the connectome between them."""

import numpy as np

from fodbids.connectome.files import AtlasNames, read_matrix, read_regions
from fodbids.reports import colours
from fodbids.reports.images import RunImages
from fodbids.reports.parts import Figure
from fodbids.reports.views import Panel

_STRONGEST = 3
_MOST_CELLS = 512


def labels_figure(images: RunImages, names: AtlasNames, title: str) -> Figure:
    """Tinted regions over the b=0 image."""
    stage, b0 = images.stage, images.volume(images.names.reference)
    top = colours.ceiling(b0, 98)

    def paint(both: np.ndarray) -> np.ndarray:
        grey, labels = colours.grey(both[..., 0], top), both[..., 1]
        return np.where(labels[..., None] > 0, 0.55 * colours.regions(labels) + 0.45 * grey, grey)

    panels = stage.slices(np.stack([b0, images.volume(names.labels)], -1), paint)
    return Figure(title, "Regions should follow the cortex and the deep nuclei.", [panels])


def matrix_figure(names: AtlasNames, model: str, method: str, title: str) -> Figure:
    """Streamline counts on a logarithmic scale, with the strongest connections named."""
    counts = read_matrix(names.matrix(model, method, "count"))
    regions = list(read_regions(names.regions).values())
    between = np.triu(counts, 1)
    order = np.argsort(-between, axis=None, kind="stable")[:_STRONGEST]
    strongest = [
        f"{regions[row]} – {regions[column]} ({between[row, column]:,.0f})"
        for row, column in zip(*np.unravel_index(order, between.shape), strict=True)
        if between[row, column]
    ]
    caption = "Streamlines between regions, in the order of the atlas's table. "
    if strongest:
        caption += f"The strongest are {'; '.join(strongest)}. "
    if len(counts) > _MOST_CELLS:
        starts = np.linspace(0, len(counts), _MOST_CELLS, endpoint=False).astype(int)
        counts = np.maximum.reduceat(np.maximum.reduceat(counts, starts), starts, 1)
    top = max(counts.max(), 1)
    picture = colours.heat(np.log1p(counts), np.log1p(top))
    panel = Panel(picture, (1, 1), None, f"{len(regions)} regions")
    return Figure(title, caption + "The scale is logarithmic:", [[panel]], top, unit="")
