"""Figures of a scan within an outline: a template's brain, or a lesion."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from fodbids.io.images import load_image
from fodbids.io.templates import find_template
from fodbids.reports import colours
from fodbids.reports.images import RunImages
from fodbids.reports.parts import Figure
from fodbids.reports.views import Panel, Plane, Stage
from fodbids.spaces.sampling import pull

_MOST_LESIONS = 3


def in_template(images: RunImages, space: str, title: str) -> Figure:
    """The FA that was written in a template's space."""
    names = images.run.in_space(space)
    brain, affine = load_image(names.template_mask)
    stage = Stage(brain > 0, affine)
    fa = stage.arrange(load_image(names.tensor_map("fa"))[0])
    facts = images.run.registration(space)
    kind = "nonlinear" if facts.get("Nonlinear") else "affine"
    caption = f"FA after {kind} registration, in the template's outline (Dice {facts['Dice']:.2f})."
    if facts.get("Nonlinear") and (change := facts.get("Jacobian")):
        caption += f" The warp changes volumes {change[0]:.2f} to {change[1]:.2f} times."
    return Figure(title, caption, [_outlined(stage, fa, stage.mask)])


def beside_template(images: RunImages, space: str, title: str) -> Figure:
    """Where a failed registration put the template's brain, if it came as far as a warp."""
    facts, warp = images.run.registration(space), images.run.in_space(space).inverse_warp
    if not images.lists(warp):
        return Figure(title, facts["Reason"])
    brain = pull(*find_template(space.replace("_", ":")).brain(), images.volumes(warp, 3)) > 0.5
    caption = f"The line is the template's brain, and should enclose the scan's. {facts['Reason']}"
    return Figure(title, caption, [_outlined(images.stage, images.fa, brain)])


def lesion_figure(images: RunImages, title: str) -> Figure:
    """Slices through each of the largest pieces of the lesion mask."""
    assert images.lesion
    stage, lesion = images.stage, images.volume(images.lesion) > 0.5
    pieces, count = ndimage.label(lesion)
    largest = 1 + np.argsort(-np.bincount(pieces.ravel())[1:])[:_MOST_LESIONS]
    b0, rows = images.volume(images.names.reference), []
    for piece in largest:
        voxels = np.argwhere(pieces == piece)
        widest = [
            (plane, int(np.bincount(voxels[:, plane.through]).argmax())) for plane in stage.planes
        ]
        rows.append(_outlined(stage, b0, lesion, widest))
    caption = (
        f"It holds {lesion.sum() * stage.spacing.prod() / 1000:.1f} ml in {count} piece(s). The "
        "line should enclose the lesion on the mean b=0 image."
    )
    return Figure(title, caption, rows)


def _outlined(
    stage: Stage, volume: np.ndarray, region: np.ndarray, places: Sequence[tuple[Plane, int]] = ()
) -> list[Panel]:
    top = colours.ceiling(volume)

    def paint(both: np.ndarray) -> np.ndarray:
        return colours.outlined(colours.grey(both[..., 0], top), both[..., 1] > 0)

    return stage.slices(np.stack([volume, region], -1), paint, places)
