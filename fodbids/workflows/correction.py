"""From a raw scan to one that is fit for analysis."""

from collections.abc import Sequence
from typing import Any

from nipype.pipeline import Workflow

from fodbids.inputs.reading.settings import ReadSettings
from fodbids.interfaces.correction import Correct
from fodbids.settings import CorrectionSettings
from fodbids.workflows.nodes import fields_node, step_node

_INPUTS = (
    *("dwi_file", "bval_file", "bvec_file", "mask_file", "run"),
    *("metadata_file", "reverse_file", "fieldmap_file", "magnitude_file"),
)
_OUTPUTS = (
    "dwi_file",
    "bval_file",
    "bvec_file",
    "findings_file",
    "confounds_file",
    "fieldmap_file",
)


def init_correction_wf(
    *,
    name: str = "correction_wf",
    ignore: Sequence[str] = (),
    omp_nthreads: int = 1,
    **reading: Any,
) -> Workflow:
    """Correct motion, eddy currents, dropped slices, drift and distortion in one resampling.

    `ignore` names steps as `--ignore` does, and `reading` takes the fields of `ReadSettings`.

    Inputs
    ------
    dwi_file, bval_file, bvec_file : the raw scan.
    metadata_file : optional; its BIDS sidecar, unless that lies beside it.
    reverse_file : optional; b=0 volumes of opposite phase encoding.
    fieldmap_file, magnitude_file : optional; a field map in Hz, and an image on its grid.
    mask_file : optional; it refers to the corrected scan, and is only checked here.
    run : in place of all these, a run that was found in a dataset.

    Outputs
    -------
    dwi_file, bval_file, bvec_file, findings_file : for `init_fod_wf`'s inputs of those names.
    confounds_file : a row for each volume.
    fieldmap_file : in Hz; unset if no distortion was undone.
    """
    steps = CorrectionSettings(ignore=(ignore,) if isinstance(ignore, str) else tuple(ignore))
    correct = Correct(settings=ReadSettings(**reading), ignore=list(steps.ignore))
    node = step_node(correct, "correct", "correcting", omp_nthreads)
    workflow = Workflow(name)
    workflow.connect(
        [
            (fields_node("inputnode", _INPUTS), node, [(field, field) for field in _INPUTS]),
            (node, fields_node("outputnode", _OUTPUTS), [(field, field) for field in _OUTPUTS]),
        ]
    )
    return workflow
