"""Write `sub-X_viewer.html`."""

import json
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from nibabel.affines import apply_affine

from fodbids.errors import InputError
from fodbids.io.derivatives import write_text
from fodbids.io.naming import report_path
from fodbids.io.stored import StoredRun
from fodbids.reports import colours
from fodbids.reports.images import RunImages
from fodbids.reports.viewer.layers import Layer, layers_of
from fodbids.reports.viewer.niivue import niivue_script

logger = logging.getLogger(__name__)

MOST_BYTES = 24_000_000


def viewer_path(output_dir: Path, subject: str) -> Path:
    """A subject's viewer, beside the report."""
    return output_dir / f"sub-{subject}_viewer.html"


def write_viewer(
    output_dir: Path,
    subject: str,
    runs: Sequence[StoredRun],
    images_of: Callable[[StoredRun], RunImages] = RunImages,
) -> Path | None:
    """Write one offline page for the runs that were fitted, and return its path, if any was.

    However many runs and models there are, they share `MOST_BYTES`.
    """
    report, path = report_path(output_dir, subject), viewer_path(output_dir, subject)
    path.unlink(missing_ok=True)
    if not (runs := [run for run in runs if run.used]):
        return None
    script = niivue_script()
    room = MOST_BYTES - len(script)
    shares = sum(layer.share for run in runs for layer in layers_of(RunImages(run)))
    content = []
    for run in runs:
        layers, images = [], images_of(run)
        for layer in layers_of(images):
            layers.append(_packed(layer, room * layer.share // shares))
            room, shares = room - len(json.dumps(layers[-1])), shares - layer.share
        warning = run.gradient_check.get("Message") if run.suspect_gradients else None
        content.append(
            {"name": run.source, "warning": warning, "centre": _centre(images), "layers": layers}
        )
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fodbids.reports.viewer"), autoescape=True
    )
    palettes = {"heat": colours.HEAT, "signed": colours.SIGNED}
    text = environment.get_template("viewer.html").render(
        title=report.stem,
        report=report.name,
        niivue=script,
        content={
            "runs": content,
            "palettes": {name: np.transpose(stops).tolist() for name, stops in palettes.items()},
        },
    )
    write_text(path, text)
    return path


def _centre(images: RunImages) -> list[float]:
    """Where the report's central slices meet, in world mm."""
    with suppress(InputError):
        stage = images.stage
        voxel = stage.centre.copy()
        for plane, index in stage.central_slices():
            voxel[plane.through] = index
        return apply_affine(stage.affine, voxel).tolist()
    return [0, 0, 0]


def _packed(layer: Layer, allowance: int) -> dict[str, Any]:
    """A layer that cannot be read is listed with the reason, and costs no other."""
    about = {"kind": layer.kind, "title": layer.title, "model": layer.model}
    try:
        return about | layer.pack(allowance)
    except Exception as error:
        logger.debug("The viewer lacks '%s'", layer.title, exc_info=True)
        return about | {"problem": str(error) or type(error).__name__}
