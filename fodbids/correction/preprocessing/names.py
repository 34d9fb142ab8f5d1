"""The names of the correction's derivatives."""

from dataclasses import dataclass
from pathlib import Path

from fodbids.io.naming import RunNames, run_folder


@dataclass(frozen=True)
class CorrectedNames:
    """Paths of one run's corrected scan and of what describes it.

    Attributes
    ----------
    fieldmap : the off-resonance in Hz, if one was undone.
    comparison : two volumes, the mean b=0 before and after.
    """

    dwi: Path
    bval: Path
    bvec: Path
    confounds: Path
    fieldmap: Path
    comparison: Path

    @classmethod
    def of(cls, names: RunNames) -> "CorrectedNames":
        """Beside the run's other derivatives."""
        return cls.within(run_folder(names.output_dir, names.source), names.source)

    @classmethod
    def within(cls, folder: Path, source: str) -> "CorrectedNames":
        """Directly in a folder."""
        endings = (
            "preproc_dwi.nii.gz",
            "preproc_dwi.bval",
            "preproc_dwi.bvec",
            "confounds_timeseries.tsv",
            "preproc_fieldmap.nii.gz",
            "correction_dwiref.nii.gz",
        )
        return cls(*(folder / f"{source}_desc-{ending}" for ending in endings))
