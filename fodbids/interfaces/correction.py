"""The correction of a raw scan."""

from pathlib import Path

from nipype.interfaces.base import File, traits
from nipype.utils.filemanip import hash_infile, md5

from fodbids.anatomy.files.find import AnatomyFiles
from fodbids.core.parallel import Workers
from fodbids.correction.preprocessing.acquisition import Extras, files_beside
from fodbids.correction.preprocessing.files import write_corrected
from fodbids.correction.preprocessing.names import CorrectedNames
from fodbids.correction.preprocessing.scan import correct_scan, fieldmap_files
from fodbids.interfaces.base import Product, StepOutputSpec
from fodbids.interfaces.prepare import ScanInputSpec, ScanStep
from fodbids.io.derivatives import bids_uri
from fodbids.io.naming import RunNames
from fodbids.io.text import read_json
from fodbids.settings import CORRECTIONS, CorrectionSettings


class _CorrectInputSpec(ScanInputSpec):
    metadata_file = File(exists=True, desc="the scan's BIDS sidecar, unless that lies beside it")
    reverse_file = File(exists=True, desc="b=0 volumes of opposite phase encoding")
    fieldmap_file = File(exists=True, desc="an off-resonance map, by default in Hz")
    magnitude_file = File(exists=True, desc="an anatomical image on the field map's grid")
    ignore = traits.List(traits.Enum(*CORRECTIONS), usedefault=True, desc="steps to leave out")
    options = traits.Instance(CorrectionSettings, desc="for the steps that are off by default")
    anat_file = File(desc="a T1w or T2w image, for `syn_sdc`")
    lesion_file = File(desc="a mask in that image's frame")

    def get_hashval(self, hash_method: str | None = None) -> tuple[list, str]:
        """nipype's hash of the inputs, joined with that of the files which they lead to."""
        listed, own = super().get_hashval(hash_method)
        if self.fingerprint:  # The command's own covers them.
            return listed, own
        images = filter(None, (self.dwi_file, self.reverse_file, self.fieldmap_file))
        paths = files_beside(map(Path, images))
        if self.run:
            paths += [*self.run.files, *fieldmap_files(self.run)]
        found = [(path.name, hash_infile(str(path))) for path in paths]
        return [*listed, ("read_too", found)], md5(repr((own, found)).encode()).hexdigest()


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
        metadata, anat = self.path("metadata_file"), self.path("anat_file")
        extras = Extras(
            read_json(metadata) if metadata else {},
            self.path("reverse_file"),
            self.path("fieldmap_file"),
            self.path("magnitude_file"),
            anatomy=AnatomyFiles(anat, self.path("lesion_file")) if anat else None,
        )
        options = self.inputs.options or None
        corrected = correct_scan(*self.scan_source(), self.inputs.ignore, workers, extras, options)
        uris = list(self.inputs.uris)
        if uris and (run := self.inputs.run) and run.dataset:
            dataset = {uris[0].split(":")[1]: run.dataset}
            uris += [bids_uri(path, dataset) for path in corrected.field_images]
        files = write_corrected(
            paths := CorrectedNames.of(names), corrected, [*dict.fromkeys(uris)]
        )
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
