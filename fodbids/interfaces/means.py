"""Average a group's maps in a template's space."""

from collections.abc import Callable, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np
from nipype.interfaces.base import traits

from fodbids.core.frames import same_grid
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.errors import InputError
from fodbids.interfaces.base import Product, Step, StepInputSpec
from fodbids.io import sidecars
from fodbids.io.derivatives import Image, bids_uri, write_images
from fodbids.io.images import load_image, open_image
from fodbids.io.naming import RunNames, entities


class _AverageInputSpec(StepInputSpec):
    runs = traits.List(traits.Instance(RunNames), mandatory=True, desc="in one space, sorted")
    model = traits.Str(mandatory=True, desc="a model, for its fODFs, or `tensor` for FA")


class Average(Step):
    """Write the mean over subjects, and how many subjects cover each voxel."""

    input_spec = _AverageInputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        runs, model = self.inputs.runs, self.inputs.model
        param = "fa" if model == "tensor" else "fod"
        template, affine = load_image(runs[0].template_mask)
        brain = template > 0

        def read(path: Path) -> np.ndarray:
            image = open_image(path)
            if image.grid != brain.shape or not same_grid(brain.shape, affine, image.affine):
                raise InputError(f"{path}: is not on the grid of {runs[0].template_mask.name}")
            return np.column_stack([volume[brain] for volume in image.volumes()])

        mean, count = _mean_over_subjects(
            runs, lambda run: (read(run.dwimap(model, param)), read(run.mask))
        )
        counted = {"Description": "Number of subjects whose scans cover the voxel"}
        images = [Image(names.dwimap(model, "count"), count[:, 0], counted)]
        if model == "tensor":
            fa = mean[:, 0]
            images.append(Image(names.tensor_map("fa"), fa, sidecars.scalar_sidecar("fa", fa)))
        else:
            peaks = find_peaks(mean, workers)
            images += [
                Image(names.dwimap(model, "fod"), mean, sidecars.fod_sidecar(mean)),
                Image(names.dwimap(model, "peaks"), peaks, sidecars.peaks_sidecar("maxima")),
            ]
        sources = [bids_uri(run.dwimap(model, param), {"": run.output_dir}) for run in runs]
        return Product(write_images(images, brain, affine, {"Sources": sources}, workers))


def _mean_over_subjects(
    runs: Sequence[RunNames], read: Callable[[RunNames], tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """The (V, C) mean and (V, 1) count. A subject counts once wherever any of its runs reaches."""
    total: np.ndarray = np.zeros((1, 1), np.float32)
    count = total
    for _, own_runs in groupby(runs, lambda run: entities(run.source)["sub"]):
        own = seen = np.zeros((1, 1), np.float32)
        for values, covered in map(read, own_runs):
            own, seen = own + values, seen + covered
        total, count = total + own / np.maximum(seen, 1), count + (seen > 0)
    return total / np.maximum(count, 1), count
