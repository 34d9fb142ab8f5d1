"""Take a run's derivatives to a template's space."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.core.parallel import Workers
from fodbids.core.registration import register, resample, resample_fod
from fodbids.errors import InputError
from fodbids.interfaces.peaks import extract_peaks
from fodbids.io import sidecars
from fodbids.io.derivatives import Image, bids_uri, read_json, write_images, write_json, write_text
from fodbids.io.images import load_image
from fodbids.io.naming import RunNames, sidecar_of
from fodbids.io.stored import StoredRun
from fodbids.io.templates import Template
from fodbids.settings import PeakSettings

_LEAST_DICE = 0.8
_LEAST_COVERAGE = 0.5
_MOST_STRETCH = 1.5


def to_template(
    names: RunNames,
    models: Sequence[str],
    template: Template,
    peaks: PeakSettings,
    workers: Workers,
) -> tuple[list[Path], list[str]]:
    """Register a run affinely and write its mask, FA, and each model's fODFs and peaks there.

    Returns the files written and any warnings.
    """
    run, target = StoredRun(names), names.in_space(template.label)
    if target == names:
        raise InputError("the input is in that space already, and so are its outputs")
    mask, affine = run.grid
    images, brain, grid = template.load()
    transform = register(images, grid, run.anatomy(), affine, "affine")
    # One pass gives the field of view and the mask: 0 outside the first, 2 inside the second.
    levels = resample(mask + np.float32(1), affine, transform, np.ones_like(brain), grid)
    in_view, inside = (levels.reshape(brain.shape) > level for level in (0.5, 1.5))
    covered = inside & brain
    if not covered.any():
        raise InputError("the registered scan misses the template's brain")
    facts = _judge(transform, inside, brain, in_view)

    def write(made: list[Image], where: np.ndarray, source: Path) -> list[Path]:
        origin = [bids_uri(path, {"": names.output_dir}) for path in (source, target.transform)]
        kept = {
            key: value for key, value in read_json(sidecar_of(source)).items() if key == "Model"
        }
        shared = {**kept, "SpatialReference": f"tpl-{template.label}", "Sources": origin}
        return write_images(made, where, grid, shared, workers)

    write_text(target.transform, "".join(" ".join(map(str, row)) + "\n" for row in transform))
    write_json(sidecar_of(target.transform), facts)
    paths = [target.transform, sidecar_of(target.transform)]
    outline = {"Type": "Brain", "Description": "The template's own brain mask"}
    paths += write([Image(target.template_mask, brain[brain], outline)], brain, names.mask)
    paths += write([Image(target.mask, covered[covered], {"Type": "Brain"})], covered, names.mask)
    fa = resample(run.fa, affine, transform, covered, grid)
    fa_image = Image(target.tensor_map("fa"), fa, sidecars.scalar_sidecar("fa", fa))
    paths += write([fa_image], covered, names.tensor_map("fa"))
    for model in models:
        source = names.dwimap(model, "fod")
        sh = resample_fod(load_image(source)[0], affine, transform, covered, grid)
        found = extract_peaks(sh, peaks, workers)
        made = [
            Image(target.dwimap(model, "fod"), sh, sidecars.fod_sidecar(sh)),
            Image(target.dwimap(model, "peaks"), found, sidecars.peaks_sidecar(peaks.method)),
        ]
        paths += write(made, covered, source)
    warning = (
        f"The registration to {template.label} looks wrong (Dice {facts['Dice']:.2f}, coverage "
        f"{facts['Coverage']:.2f}, stretch {facts['Stretch']:.2f}), so group means leave this run "
        "out. It needs most of a brain of the template's species, with true orientation labels."
    )
    return paths, [] if facts["Plausible"] else [warning]


def _judge(
    transform: np.ndarray, inside: np.ndarray, brain: np.ndarray, in_view: np.ndarray
) -> dict[str, Any]:
    """The transform's sidecar. Stretch is the ratio of its largest to its smallest scaling."""
    shared = (inside & brain).sum()
    dice, coverage = 2 * shared / (inside.sum() + (brain & in_view).sum()), shared / brain.sum()
    stretch = np.linalg.cond(transform[:3, :3])
    plausible = dice >= _LEAST_DICE and coverage >= _LEAST_COVERAGE and stretch <= _MOST_STRETCH
    return {
        "Description": "Affine from the template's world coordinates to the scan's (RAS, mm), "
        "as MRtrix3's mrtransform -linear reads it",
        "Dice": round(float(dice), 4),
        "Coverage": round(float(coverage), 4),
        "Stretch": round(float(stretch), 4),
        "Plausible": bool(plausible),
    }
