"""The figure of a scan's alignment with its anatomical image."""

import numpy as np
from scipy import ndimage

from fodbids.anatomy.files.aligned import AnatomyNames
from fodbids.reports import colours
from fodbids.reports.images import RunImages
from fodbids.reports.parts import Figure

_WHITE_FA = 0.25  # at the edge of the white matter, for a model without tissue maps
_ZOOM = 4


def anatomy_figure(images: RunImages, title: str) -> Figure:
    """The outline of the scan's white matter on the aligned image."""
    facts, names, stage = images.run.qc["Anatomy"], images.names, images.stage
    if "Likeness" not in facts:
        return Figure(title, facts["Reason"])
    anatomy = images.volume(AnatomyNames(names, facts["Space"]).image)
    model = next((model for model in images.run.models if images.has(model, "wm")), None)
    white = images.volume(names.dwimap(model, "wm")) if model else 0.5 * images.fa / _WHITE_FA
    top = colours.ceiling(anatomy * stage.mask)

    def paint(both: np.ndarray) -> np.ndarray:
        fine = ndimage.zoom(both, (_ZOOM, _ZOOM, 1), order=1, mode="nearest", grid_mode=True)
        return colours.outlined(colours.grey(fine[..., 0], top), fine[..., 1] > 0.5, zoom=1)

    caption = facts["Reason"] or (
        f"The line should follow the edge of the white matter in {facts['Source']}. The head lay "
        f"{facts['Translation']:.1f} mm and {facts['Rotation']:.1f}° from where it was in the scan."
    )
    return Figure(title, caption, [stage.slices(np.stack([anatomy, white], -1), paint)])
