"""The steps that every model of a run shares."""

from pathlib import Path

import numpy as np
from nipype.interfaces.base import traits

from fodbids.core.calibration import calibrate
from fodbids.core.parallel import Workers
from fodbids.core.tensor import Tensors, fit_tensors
from fodbids.interfaces.base import Product, Step, StepInputSpec, stash, unstash
from fodbids.io import sidecars
from fodbids.io.derivatives import Image, write_images
from fodbids.io.naming import RunNames
from fodbids.io.responses import apply_response, write_response
from fodbids.io.runs import Run
from fodbids.io.scans import ReadSettings, read_scan


class _ReadScanInputSpec(StepInputSpec):
    run = traits.Instance(Run, mandatory=True)
    settings = traits.Instance(ReadSettings, mandatory=True)
    uris = traits.List(traits.Str, mandatory=True, desc="BIDS URIs of the diffusion images")


class ReadScan(Step):
    """Read and check a run; write its mask and mean b=0; stash (scan, single shell)."""

    input_spec = _ReadScanInputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        loaded = read_scan(self.inputs.run, self.inputs.settings)
        scan = loaded.scan
        mask = {"Type": "Brain", "Description": "The voxels that were fitted"}
        images = [
            Image(names.mask, np.ones(len(scan.signal), bool), mask),
            Image(names.reference, scan.b0, {"Description": "Mean b=0 signal in the mask"}),
        ]
        return Product(
            write_images(
                images, scan.mask, scan.affine, {"Sources": list(self.inputs.uris)}, workers
            ),
            {"Input": loaded.qc},
            loaded.warnings,
            stash(names, (scan, loaded.single_shell)),
        )


class _MapTensorInputSpec(StepInputSpec):
    scan = traits.Instance(Path, mandatory=True, desc="the stash of ReadScan")
    uris = traits.List(traits.Str, mandatory=True, desc="BIDS URIs of the diffusion images")


class MapTensor(Step):
    """Write FA, mean diffusivity and the principal axis."""

    input_spec = _MapTensorInputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        scan, _ = unstash(self.inputs.scan)
        parts = workers.map(
            lambda part: fit_tensors(scan.signal[part], scan.gradients), len(scan.signal), 8192
        )
        tensors = Tensors(
            np.concatenate([part.eigenvalues for part in parts]),
            np.concatenate([part.axis for part in parts]),
        )
        axis = sidecars.vector_sidecar("Principal axis of the tensor", unit=True)
        images = [
            Image(names.tensor_map(param), values, sidecars.scalar_sidecar(param, values))
            for param, values in (("fa", tensors.fa), ("md", tensors.md))
        ] + [Image(names.tensor_map("v1"), tensors.axis, axis)]
        parameters = {"FitMethod": "wls", "Shells": list(scan.gradients.weighted_shells)}
        shared = {
            "Model": {"Description": "the diffusion tensor", "Parameters": parameters},
            "Sources": list(self.inputs.uris),
        }
        return Product(write_images(images, scan.mask, scan.affine, shared, workers))


class _CalibrateInputSpec(StepInputSpec):
    scan = traits.Instance(Path, mandatory=True, desc="the stash of ReadScan")
    response = traits.Instance(Path, desc="a single-fibre response to use instead")


class Calibrate(Step):
    """Estimate responses and noise; write the single-fibre response; stash the `Calibration`."""

    input_spec = _CalibrateInputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        scan, _ = unstash(self.inputs.scan)
        calibration = calibrate(scan)
        facts = {
            "SNR": round(calibration.snr, 2),
            "Noise": calibration.noise,
            "AxialDiffusivity": calibration.diffusivities[0],
            "RadialDiffusivity": calibration.diffusivities[1],
        }
        if self.inputs.response:
            calibration = apply_response(self.inputs.response, calibration)
            facts["ResponseFile"] = self.inputs.response.name
        write_response(names.response, calibration)
        return Product(
            [names.response],
            {"Calibration": {**facts, "ResponseVoxels": calibration.voxels}},
            stash=stash(names, calibration),
        )
