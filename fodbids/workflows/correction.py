"""From a raw scan to one that is fit for analysis."""

from collections.abc import Sequence
from typing import Unpack

from nipype.pipeline import Workflow

from fodbids.api.arguments import Reading, advising_keywords, correction_settings, read_settings
from fodbids.interfaces.correction import Correct
from fodbids.workflows.nodes import fields_node, step_node

_INPUTS = (
    *("dwi_file", "bval_file", "bvec_file", "mask_file", "run"),
    *("metadata_file", "reverse_file", "fieldmap_file", "magnitude_file"),
    *("anat_file", "lesion_file"),
)
_OUTPUTS = (
    "dwi_file",
    "bval_file",
    "bvec_file",
    "findings_file",
    "confounds_file",
    "fieldmap_file",
)


@advising_keywords()
def init_correction_wf(
    *,
    name: str = "correction_wf",
    ignore: Sequence[str] = (),
    omp_nthreads: int = 1,
    use_syn_sdc: bool | str = False,
    denoise_method: str = "none",
    unringing_method: str = "none",
    **reading: Unpack[Reading],
) -> Workflow:
    """Build a workflow that corrects a raw scan as the command does.

    It runs again when an input changes, or a sidecar that it reads beside one.

    Parameters
    ----------
    name : str, default "correction_wf"
        The workflow's name.
    ignore : sequence of {"motion", "eddy", "outliers", "drift", "fieldmaps"}, optional
        Steps to leave out.
    omp_nthreads : int, default 1
        Threads that the correction may use.
    use_syn_sdc : bool or "warn", default False
        Undo distortion with `anat_file` if no field is measured. With "warn", the lack of that
        image or of the phase-encoding axis is no error.
    denoise_method : {"none", "mppca"}, default "none"
        Denoise before the correction.
    unringing_method : {"none", "gibbs"}, default "none"
        Remove Gibbs ringing before the correction.
    **reading
        How the scan is read, such as `b0_threshold`; see the other parameters of `fodbids.fit`.

    Returns
    -------
    nipype.Workflow
        With an `inputnode` and an `outputnode`.

    Raises
    ------
    InputError
        If an argument is not valid.

    Notes
    -----
    The fields of `inputnode`:

    dwi_file, bval_file, bvec_file
        The raw scan.
    metadata_file
        Optional: its BIDS sidecar, unless that lies beside it.
    reverse_file
        Optional: b=0 volumes of opposite phase encoding.
    fieldmap_file, magnitude_file
        Optional: a field map, in Hz unless its sidecar says otherwise, and an image on its grid.
    anat_file, lesion_file
        For `use_syn_sdc`: a T1w or T2w image, and optionally a mask of voxels to leave out.
    mask_file
        Optional: it refers to the corrected scan, and is only checked here.
    run
        In place of all these, a run that was found in a dataset.

    The fields of `outputnode`:

    dwi_file, bval_file, bvec_file, findings_file
        For the inputs of `init_fod_wf` that have those names.
    confounds_file
        A row for each volume.
    fieldmap_file
        In Hz; unset if no distortion was undone.

    Examples
    --------
    >>> from dipy.data import get_fnames
    >>> from fodbids.workflows import init_correction_wf
    >>> workflow = init_correction_wf(ignore=["drift"])
    >>> inputs = workflow.inputs.inputnode
    >>> inputs.dwi_file, inputs.bval_file, inputs.bvec_file = get_fnames(name="small_64D")
    >>> workflow.base_dir = "work"
    >>> graph = workflow.run()
    """
    steps = correction_settings(ignore, use_syn_sdc, denoise_method, unringing_method)
    correct = Correct(settings=read_settings(reading), ignore=list(steps.ignore), options=steps)
    node = step_node(correct, "correct", "correcting", omp_nthreads)
    workflow = Workflow(name)
    workflow.connect(
        [
            (fields_node("inputnode", _INPUTS), node, [(field, field) for field in _INPUTS]),
            (node, fields_node("outputnode", _OUTPUTS), [(field, field) for field in _OUTPUTS]),
        ]
    )
    return workflow
