"""The correction of a raw scan."""

from nipype.interfaces.base import File, traits

from fodbids.core.parallel import Workers
from fodbids.correction.preprocessing.acquisition import Extras
from fodbids.correction.preprocessing.files import write_corrected
from fodbids.correction.preprocessing.names import CorrectedNames
from fodbids.correction.preprocessing.scan import correct_scan
from fodbids.interfaces.base import Product, StepOutputSpec
from fodbids.interfaces.prepare import ScanInputSpec, ScanStep
from fodbids.io.naming import RunNames
from fodbids.io.text import read_json
from fodbids.settings import CORRECTIONS


class _CorrectInputSpec(ScanInputSpec):
    metadata_file = File(exists=True, desc="the scan's BIDS sidecar, unless that lies beside it")
    reverse_file = File(exists=True, desc="b=0 volumes of opposite phase encoding")
    fieldmap_file = File(exists=True, desc="an off-resonance map in Hz")
    magnitude_file = File(exists=True, desc="an anatomical image on the field map's grid")
    ignore = traits.List(traits.Enum(*CORRECTIONS), usedefault=True, desc="steps to leave out")


class _CorrectOutputSpec(StepOutputSpec):
    dwi_file = File(exists=True, desc="the corrected scan")
    bval_file = File(exists=True)
    bvec_file = File(exists=True, desc="turned with the head, in FSL's convention")
    confounds_file = File(exists=True, desc="motion and the like, a row for each volume")
    fieldmap_file = File(exists=True, desc="the off-resonance in Hz, if one was undone")
    findings_file = File(exists=True, desc="what reading the raw scan found, for ReadScan")


class Correct(ScanStep):
    """Correct a scan for motion, eddy currents, dropped slices, drift and distortion."""

    input_spec = _CorrectInputSpec
    output_spec = _CorrectOutputSpec

    def make(self, names: RunNames, workers: Workers) -> Product:
        metadata = self.path("metadata_file")
        extras = Extras(
            read_json(metadata) if metadata else {},
            *(self.path(f"{name}_file") for name in ("reverse", "fieldmap", "magnitude")),
        )
        corrected = correct_scan(*self.scan_source(), self.inputs.ignore, workers, extras)
        files = write_corrected(paths := CorrectedNames.of(names), corrected, self.inputs.uris)
        findings = names.output_dir / "findings.json"
        corrected.series.findings.save(findings)
        outputs = {f"{name}_file": path for name, path in vars(paths).items() if path in files}
        del outputs["comparison_file"]
        return Product(
            files,
            {"Correction": corrected.facts},
            corrected.warnings,
            outputs=outputs | {"findings_file": findings},
        )
