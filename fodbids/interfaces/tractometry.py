"""Find a model's named bundles, and profile them."""

from pathlib import Path
from typing import TYPE_CHECKING

from nipype.interfaces.base import File, traits

from fodbids.bundles.files.definitions import Selection
from fodbids.core.parallel import Workers
from fodbids.interfaces.base import Product, StepOutputSpec
from fodbids.interfaces.fitted import FitInputSpec, FitStep
from fodbids.io.derivatives import bids_uri
from fodbids.io.images import load_image
from fodbids.io.naming import RunNames
from fodbids.io.templates import OFFLINE_SPACE, find_template
from fodbids.io.text import read_json
from fodbids.settings import BUNDLE_STREAMLINES, TRACT_FORMATS

if TYPE_CHECKING:
    from fodbids.bundles.files.search import Search


class _FindBundlesInputSpec(FitInputSpec):
    selection = traits.Instance(Selection, mandatory=True)
    definition_files = traits.List(File(exists=True), desc="its files, so that a change is noticed")
    formats = traits.List(traits.Str, ["tck"], usedefault=True)
    masks = traits.Bool(False, usedefault=True, desc="whether each bundle is also a NIfTI mask")
    streamlines = traits.Int(BUNDLE_STREAMLINES, usedefault=True)
    seed = traits.Int(0, usedefault=True)
    b0_file = File(exists=True, mandatory=True)
    fa_file = File(exists=True, mandatory=True)
    md_file = File(exists=True, mandatory=True)
    ad_file = File(exists=True, mandatory=True)
    rd_file = File(exists=True, mandatory=True)
    lesion_file = File(exists=True, desc="on the scan's grid")
    registration_file = File(
        exists=True, mandatory=True, desc="of Register, to the offline template"
    )
    warp_file = File(exists=True, desc="likewise; unset if that failed")
    inverse_warp_file = File(exists=True, desc="likewise")


class _FindBundlesOutputSpec(StepOutputSpec):
    tractogram_files = traits.List(File(exists=True), desc="for each bundle and format")
    table_files = traits.List(File(exists=True), desc="whole bundles, then profiles")


class FindBundles(FitStep):
    """Write each bundle's tractogram and the two tables. An unsuitable scan gets only a warning."""

    input_spec = _FindBundlesInputSpec
    output_spec = _FindBundlesOutputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        # A command without --bundles does not wait for the tracker to load.
        from fodbids.bundles.files import search as bundles

        inputs, warp = self.inputs, self.path("warp_file")
        if not (warp and read_json(Path(inputs.registration_file))["Plausible"]):
            return _product(bundles.Search(inputs.selection, reason=bundles.UNREGISTERED), [])
        fit = self.fitted()
        lesion = self.path("lesion_file")
        search = bundles.search_fit(
            fit,
            {name: self.volume(f"{name}_file", fit)[fit.mask] for name in bundles.SCALARS},
            find_template(OFFLINE_SPACE).load(),
            (*load_image(warp), self.volume("inverse_warp_file", fit)),
            inputs.selection,
            streamlines=inputs.streamlines,
            seed=inputs.seed,
            workers=workers,
            lesion=self.volume("lesion_file", fit) > 0.5 if lesion else None,
        )
        if search.reason:
            return _product(search, [])
        sources = [names.dwimap(inputs.model, "fod"), *map(names.tensor_map, bundles.TENSOR_MAPS)]
        sources.append(names.mask.with_name(warp.name))
        sources += [names.mask.with_name(lesion.name)] if lesion else []
        shared = {
            "Sources": [bids_uri(path, {"": names.output_dir}) for path in sources],
            "RandomSeed": inputs.seed,
        }
        files = search.write(names, inputs.model, inputs.formats, shared, masks=inputs.masks)
        return _product(search, files)


def _product(search: "Search", files: list[Path]) -> Product:
    outputs = {
        "tractogram_files": [path for path in files if path.suffix[1:] in TRACT_FORMATS],
        "table_files": [path for path in files if path.suffix == ".tsv"],
    }
    return Product(files, {"Bundles": search.facts}, search.warnings, outputs=outputs)
