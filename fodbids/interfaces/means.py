"""Average a group's maps in a template's space."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
from nipype.interfaces.base import traits

from fodbids.core.frames import same_grid
from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.group.runs import mean_over_subjects
from fodbids.interfaces.base import Product, Step, StepInputSpec
from fodbids.io import sidecars
from fodbids.io.derivatives import MaskedImage, bids_uri, write_images
from fodbids.io.images import load_image, open_image
from fodbids.io.naming import RunNames, entities
from fodbids.settings import PeakSettings
from fodbids.spaces.files import fod_images, link_as, peak_rules


class _AverageInputSpec(StepInputSpec):
    runs = traits.List(traits.Instance(RunNames), mandatory=True, desc="in one space, sorted")
    model = traits.Str(mandatory=True, desc="a model, for its fODFs, or `tensor` for FA")
    peaks = traits.Instance(PeakSettings, desc="by default, peaks are found as in the runs")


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

        mean, count = mean_over_subjects(
            (entities(run.source)["sub"], read(run.dwimap(model, param)), read(run.mask))
            for run in runs
        )
        counted = {"Description": "Number of subjects whose scans cover the voxel"}
        images = [MaskedImage(names.dwimap(model, "count"), count[:, 0], counted)]
        if model == "tensor":
            sidecar = sidecars.scalar_sidecar("fa", mean[:, 0])
            images.append(MaskedImage(names.tensor_map("fa"), mean[:, 0], sidecar))
        else:
            images += fod_images(names, model, mean, *self._peak_rules(), workers)
        root = {"": runs[0].output_dir}
        shared = {
            "SpatialReference": bids_uri(runs[0].template_mask, root),
            "Sources": [bids_uri(run.dwimap(model, param), root) for run in runs],
        }
        files = write_images(images, brain, affine, shared, workers, template=True)
        return Product(files + link_as(files, names.source, names.source.replace("+", "_cohort-")))

    def _peak_rules(self) -> tuple[PeakSettings, int]:
        """Those of most runs, but for what was asked otherwise than by default."""
        found = (peak_rules(run.dwimap(self.inputs.model, "peaks")) for run in self.inputs.runs)
        rules, seed = Counter(found).most_common(1)[0][0]
        asked = vars(self.inputs.peaks or PeakSettings()).items() - vars(PeakSettings()).items()
        return replace(rules, **dict(asked)), seed
