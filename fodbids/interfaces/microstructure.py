"""Fit the microstructure models to a scan."""

from pathlib import Path

from nipype.interfaces.base import File, traits

from fodbids.core.parallel import Workers
from fodbids.fitting.stashes import load_scan
from fodbids.interfaces.base import Product, Step, StepInputSpec, StepOutputSpec
from fodbids.io.derivatives import write_images
from fodbids.io.naming import RunNames
from fodbids.microstructure.files import microstructure_images
from fodbids.microstructure.fitting import fit_microstructure
from fodbids.microstructure.settings import MicrostructureSettings


class _MapMicrostructureInputSpec(StepInputSpec):
    scan = File(exists=True, mandatory=True, desc="the stash of ReadScan")
    settings = traits.Instance(MicrostructureSettings, mandatory=True)


class _MapMicrostructureOutputSpec(StepOutputSpec):
    map_files = traits.List(File(exists=True), desc="named by `model-` and `param-`")


class MapMicrostructure(Step):
    """Write the maps of each model that the scan's shells allow, and warn of any other."""

    input_spec = _MapMicrostructureInputSpec
    output_spec = _MapMicrostructureOutputSpec
    named_after = ("scan",)

    def make(self, names: RunNames, workers: Workers) -> Product:
        scan, _ = load_scan(Path(self.inputs.scan))
        found = fit_microstructure(scan, self.inputs.settings, workers)
        images = list(microstructure_images(names, found).values())
        sources = {"Sources": list(self.inputs.uris)}
        return Product(
            write_images(images, scan.mask, scan.affine, sources, workers),
            {"Microstructure": found.facts},
            tuple(found.warnings),
            outputs={"map_files": [image.path for image in images]},
        )
