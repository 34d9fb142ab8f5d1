"""Bring an atlas to a scan's grid, and measure its regions."""

from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, traits

from fodbids.connectome.anatomical import placed_grid
from fodbids.connectome.atlases import Atlas, check_atlas
from fodbids.connectome.files import AtlasNames
from fodbids.connectome.outputs import write_labels, write_regional_means
from fodbids.connectome.placement import overlap
from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.failures import Failure
from fodbids.interfaces.base import Product, Step, StepInputSpec, StepOutputSpec
from fodbids.interfaces.fitted import FitInputSpec, FitStep
from fodbids.io.derivatives import bids_uri
from fodbids.io.images import load_image
from fodbids.io.naming import RunNames
from fodbids.io.text import read_json
from fodbids.spaces.sampling import grid_points, pull_labels
from fodbids.tractography.tissues import fibre_density, tissue_fractions

_LEAST_INSIDE = 0.8
_NAMES_SHOWN = 5


class _PlaceAtlasInputSpec(StepInputSpec):
    atlas = traits.Instance(Atlas, mandatory=True)
    atlas_files = traits.List(File(exists=True), desc="the atlas's, so that a change is noticed")
    mask_file = File(exists=True, mandatory=True)
    registration_file = File(exists=True, desc="of Register, for an atlas in a template's space")
    inverse_warp_file = File(exists=True, desc="likewise")
    transform_file = File(exists=True, desc="of AlignAnatomy, for the atlas's anatomical image")


class _PlaceAtlasOutputSpec(StepOutputSpec):
    label_file = File(exists=True, desc="with its TSV beside it; unset if it cannot be placed")


class PlaceAtlas(Step):
    """Write an atlas's labels on the scan's grid. Failing to do so does not stop the tracking."""

    input_spec = _PlaceAtlasInputSpec
    output_spec = _PlaceAtlasOutputSpec
    named_after = ("mask_file",)

    def make(self, names: RunNames, workers: Workers) -> Product:
        atlas = self.inputs.atlas
        values, affine = load_image(Path(self.inputs.mask_file))
        mask, through = values > 0.5, False
        try:
            original, grid, regions = atlas.load()
            warnings = atlas.doubts(original)
            if not atlas.template:
                transform = self.path("transform_file")
                to_scan = np.loadtxt(transform) if transform else None
                placed, doubts = placed_grid(atlas, original, grid, mask, affine, to_scan)
                through, grid, warnings = placed is not grid, placed, warnings + doubts
                check_atlas(atlas, original, grid, mask, affine)
            labels = pull_labels(original, grid, self._points(mask.shape, affine))
            if not labels[mask].any():
                raise InputError(f"{atlas.image}: none of its regions lies in the scan's brain")
        except InputError as error:
            warning = f"There are no labels, matrices or tables for {atlas.label}: {error}"
            return Product(warnings=(warning,), failure=Failure.of(error))

        present = set(np.unique(labels[mask]).tolist())
        empty = [name for index, name in regions.items() if index not in present]
        inside, near = overlap(labels, affine, mask, affine)
        space = atlas.template.label if atlas.template else "anat" if through else "scan"
        origin = {"Source": atlas.image.name, "Space": space}
        about = {
            "Description": f"The regions of {atlas.label} on the scan's grid",
            "Atlas": origin,
            "Sources": [bids_uri(names.mask, {"": names.output_dir})],
        }
        paths = write_labels(AtlasNames(names, atlas.label), labels, affine, regions, about)
        facts = {"Regions": len(regions), "EmptyRegions": empty, "InsideBrain": round(inside, 4)}
        if empty:
            warnings.append(
                f"{len(empty)} of the {len(regions)} regions of {atlas.label} have no voxel in "
                f"the brain mask, such as {', '.join(empty[:_NAMES_SHOWN])}."
            )
        if near < _LEAST_INSIDE:
            warnings.append(
                f"{100 * (1 - near):.0f} % of the labelled voxels of {atlas.label} lie clear of "
                "the brain mask. Check in the report that the labels fit the brain."
            )
        return Product(
            paths,
            {"Atlases": {atlas.label: origin | facts}},
            tuple(warnings),
            outputs={"label_file": paths[0]},
        )

    def _points(self, shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
        """Where each of the scan's voxels lies in the atlas's world."""
        if not (template := self.inputs.atlas.template):
            return grid_points(shape, affine)
        verdict, warp = self.path("registration_file"), self.path("inverse_warp_file")
        if not warp or (verdict and not read_json(verdict)["Plausible"]):
            raise InputError(
                f"{self.inputs.atlas.image}: cannot be placed, as the scan could not be registered "
                f"to {template.label}; give an atlas in the scan's own space"
            )
        return load_image(warp)[0]


class _MeasureRegionsInputSpec(FitInputSpec):
    label_files = traits.List(File(exists=True), desc="from PlaceAtlas")
    fa_file = File(exists=True, mandatory=True)
    md_file = File(exists=True, mandatory=True)


class _MeasureRegionsOutputSpec(StepOutputSpec):
    table_files = traits.List(File(exists=True), desc="one per atlas")


class MeasureRegions(FitStep):
    """Write each atlas's table of regional volumes and means for one model."""

    input_spec = _MeasureRegionsInputSpec
    output_spec = _MeasureRegionsOutputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        model, fit = self.inputs.model, self.fitted()
        maps = {name: self.volume(f"{name}_file", fit)[fit.mask] for name in ("fa", "md")}
        maps |= {"fd": fibre_density(fit.sh), **tissue_fractions(fit.sh, fit.maps)}
        maps |= {name: values for name, values in fit.maps.items() if name == "fdnorm"}
        measured = [names.tensor_map("fa"), names.tensor_map("md"), names.dwimap(model, "fod")]
        sources = [bids_uri(file, {"": names.output_dir}) for file in measured]
        paths = []
        for labels in map(Path, self.inputs.label_files or ()):
            paths += write_regional_means(names, model, labels, fit.mask, maps, sources)
        return Product(paths, outputs={"table_files": [p for p in paths if p.suffix == ".tsv"]})
