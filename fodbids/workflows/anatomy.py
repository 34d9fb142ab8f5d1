"""From a scan's frame to that of its anatomical image."""

from collections.abc import Sequence

from nipype.pipeline import Node, Workflow

from fodbids.anatomy.files.lesions import Lesion
from fodbids.interfaces.coregistration import AlignAnatomy, PlaceLesions, ToAnatomy
from fodbids.settings import anatomical_resolution
from fodbids.workflows.nodes import fields_node, step_node

_ALIGNED = ("anat_file", "lesion_file", "b0_file", "fa_file", "md_file", "mask_file")
_TRANSFORMS = ("transform_file", "inverse_transform_file", "lesion_file")
_PLACED = ("anat_file", "inverse_transform_file", "b0_file", "fa_file", "md_file", "mask_file")
_MOVED = ("anat_file", "inverse_transform_file", "mask_file", "in_files")


def init_anatomy_wf(*, name: str = "anatomy_wf") -> Workflow:
    """Align a scan rigidly with a T1w or T2w image of the same head.

    Parameters
    ----------
    name : str, optional
        The workflow's name.

    Returns
    -------
    nipype.pipeline.Workflow
        Its `inputnode` takes `anat_file`, which may have a skull and any grid, and an optional
        `lesion_file` in that image's frame; and `b0_file`, `fa_file`, `md_file` and `mask_file`
        as from `init_fod_wf`. Its `outputnode` gives `transform_file`, which brings the scan's
        images to the anatomical frame as MRtrix3 reads it, `inverse_transform_file`, and
        `lesion_file` on the scan's grid. They stay unset if the two images do not match.

    Examples
    --------
    >>> from fodbids.workflows import init_anatomy_wf
    >>> anatomy = init_anatomy_wf()
    >>> anatomy.inputs.inputnode.anat_file = "/data/sub-01/anat/sub-01_T1w.nii.gz"
    """
    step = step_node(AlignAnatomy(), name.removesuffix("_wf"), "aligning the anatomical image")
    return _around(name, step, _ALIGNED, _TRANSFORMS)


def init_anatomy_space_wf(
    *, name: str = "anatomy_space_wf", space: str = "T1w", stem: str = "", omp_nthreads: int = 1
) -> Workflow:
    """Write a scan's maps, fODFs, peaks and tractograms in its anatomical image's frame.

    Parameters
    ----------
    name : str, optional
        The workflow's name.
    space : str, optional
        `T1w`, or with a resolution as for `--output-spaces`, such as `T1w:res-1`.
    stem : str, optional
        What precedes `space-` in file names; by default, the mask's entities.
    omp_nthreads : int, optional
        Threads to use.

    Returns
    -------
    nipype.pipeline.Workflow
        Its `inputnode` takes `anat_file`, `inverse_transform_file` from `init_anatomy_wf`, and
        `mask_file` and a list of `in_files` from `init_fod_wf`. Its `outputnode` gives the list
        `out_files`.

    Examples
    --------
    >>> from fodbids.workflows import init_anatomy_space_wf
    >>> init_anatomy_space_wf(space="T1w:res-1").name
    'anatomy_space_wf'
    """
    interface = ToAnatomy(resolution=anatomical_resolution(space), stem=stem)
    title = f"writing the results in {space}"
    step = step_node(interface, name.removesuffix("_wf"), title, omp_nthreads)
    return _around(name, step, _MOVED, ("out_files",))


def init_lesion_wf(
    lesions: Sequence[Lesion], uris: Sequence[str] = (), *, omp_nthreads: int = 1
) -> Workflow:
    """Join masks into the `lesion_file` on a scan's grid, from the inputs of `init_anatomy_wf`.

    That workflow's `inverse_transform_file` goes with `anat_file`; both are optional.
    """
    interface = PlaceLesions(lesions=list(lesions), lesion_uris=list(uris))
    step = step_node(interface, "lesions", "placing the lesion masks", omp_nthreads)
    return _around("lesion_wf", step, _PLACED, ("lesion_file",))


def _around(name: str, step: Node, inputs: Sequence[str], outputs: Sequence[str]) -> Workflow:
    workflow = Workflow(name)
    workflow.connect(
        [
            (fields_node("inputnode", inputs), step, [(field, field) for field in inputs]),
            (step, fields_node("outputnode", outputs), [(field, field) for field in outputs]),
        ]
    )
    return workflow
