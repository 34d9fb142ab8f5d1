"""The steps that every model of a run shares."""

from dataclasses import replace
from pathlib import Path

from nipype.interfaces.base import File, traits

from fodbids.connectome.atlases import Atlas, check_atlases
from fodbids.core.parallel import Workers
from fodbids.core.tensor import tensor_shells
from fodbids.errors import InputError
from fodbids.fitting.shared import calibrate_scan, scan_images, tensor_images
from fodbids.fitting.stashes import load_scan, save_calibration, save_scan
from fodbids.inputs.reading.findings import Findings
from fodbids.inputs.reading.given import Given
from fodbids.inputs.reading.scans import LoadedScan, read_scan
from fodbids.inputs.reading.settings import ReadSettings
from fodbids.interfaces.base import Product, Step, StepInputSpec, StepOutputSpec
from fodbids.io.derivatives import write_images
from fodbids.io.naming import RunNames
from fodbids.io.responses import write_response
from fodbids.io.runs import Run

SCAN_FIELDS = ("dwi_file", "bval_file", "bvec_file", "mask_file", "run", "findings_file")
"""The inputs that say where a scan is."""


class ScanInputSpec(StepInputSpec):
    dwi_file = File(exists=True, desc="a 4D NIfTI image")
    bval_file = File(exists=True, desc="its b-values")
    bvec_file = File(exists=True, desc="its vectors, by default in FSL's convention")
    mask_file = File(exists=True, desc="a brain mask; without one it is estimated")
    run = traits.Instance(Run, desc="in place of the files: a run that was found in a dataset")
    findings_file = File(exists=True, desc="what the correction found in the raw scan")
    settings = traits.Instance(ReadSettings)


class ScanStep(Step):
    """A step that reads a scan from its files."""

    named_after: tuple[str, ...] = ("dwi_file",)

    def scan_source(self) -> tuple[Run | Given, ReadSettings]:
        """What `read_scan` takes."""
        settings = self.inputs.settings or ReadSettings()
        if mask := self.path("mask_file"):
            settings = replace(settings, mask=mask)
        if dwi := self.path("dwi_file"):
            if (bval := self.path("bval_file")) and (bvec := self.path("bvec_file")):
                return Given(dwi, bval, bvec), settings
            raise InputError(f"{dwi}: set bval_file and bvec_file as well")
        if not self.inputs.run:
            raise InputError("set dwi_file, bval_file and bvec_file")
        return self.inputs.run, settings

    def read(self) -> LoadedScan:
        """The checked scan."""
        findings = self.path("findings_file")
        earlier = Findings.load(findings) if findings else None
        return read_scan(*self.scan_source(), earlier, Workers(self.inputs.num_threads))


class _ReadScanInputSpec(ScanInputSpec):
    atlases = traits.List(
        traits.Instance(Atlas), usedefault=True, nohash=True, desc="to refuse before any fitting"
    )


class _ReadScanOutputSpec(StepOutputSpec):
    mask_file = File(exists=True, desc="the voxels that are fitted")
    b0_file = File(exists=True, desc="the mean b=0 image")


class ReadScan(ScanStep):
    """Read and check a scan, write its mask and mean b=0, and stash it for the other steps."""

    input_spec = _ReadScanInputSpec
    output_spec = _ReadScanOutputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        loaded = self.read()
        scan = loaded.scan
        check_atlases(self.inputs.atlases, scan.mask, scan.affine)
        images = scan_images(names, scan)
        sources = {"Sources": list(self.inputs.uris)}
        files, stash = workers.together(
            lambda: write_images([*images.values()], scan.mask, scan.affine, sources, workers),
            lambda: save_scan(names, scan, loaded.single_shell),
        )
        return Product(
            files,
            {"Input": loaded.qc},
            loaded.warnings,
            stash,
            {f"{name}_file": image.path for name, image in images.items()},
        )


class _StashedInputSpec(StepInputSpec):
    scan = File(exists=True, mandatory=True, desc="the stash of ReadScan")


class _MapTensorOutputSpec(StepOutputSpec):
    fa_file = File(exists=True)
    md_file = File(exists=True)
    v1_file = File(exists=True)
    ad_file = File(exists=True)
    rd_file = File(exists=True)


class MapTensor(Step):
    """Write FA, the mean, axial and radial diffusivities, and the principal axis."""

    input_spec = _StashedInputSpec
    output_spec = _MapTensorOutputSpec
    named_after = ("scan",)

    def make(self, names: RunNames, workers: Workers) -> Product:
        scan, _ = load_scan(Path(self.inputs.scan))
        images = tensor_images(names, scan, workers)
        sources = {"Sources": list(self.inputs.uris)}
        return Product(
            write_images([*images.values()], scan.mask, scan.affine, sources, workers),
            {"Tensor": {"Shells": list(tensor_shells(scan.gradients))}},
            outputs={f"{param}_file": image.path for param, image in images.items()},
        )


class _CalibrateInputSpec(_StashedInputSpec):
    response = traits.Either(None, File(exists=True), desc="a single-fibre response to use instead")


class _CalibrateOutputSpec(StepOutputSpec):
    response_file = File(exists=True, desc="the single-fibre response, in MRtrix3's format")


class Calibrate(Step):
    """Estimate responses and noise, write the single-fibre response, and stash them all."""

    input_spec = _CalibrateInputSpec
    output_spec = _CalibrateOutputSpec
    named_after = ("scan",)

    def make(self, names: RunNames, workers: Workers) -> Product:
        scan, _ = load_scan(Path(self.inputs.scan))
        calibration, facts = calibrate_scan(scan, self.path("response"))
        write_response(names.response, calibration)
        return Product(
            [names.response],
            {"Calibration": facts},
            stash=save_calibration(names, calibration),
            outputs={"response_file": names.response},
        )
