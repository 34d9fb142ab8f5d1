"""From a scan's space to a template's."""

from collections.abc import Sequence

from nipype.pipeline import Workflow

from fodbids.interfaces.spaces import Register, WarpFods, WarpMaps
from fodbids.io.templates import Template, find_template
from fodbids.settings import DEFAULT_MODEL, PeakSettings
from fodbids.workflows.nodes import fields_node, gather, step_node

REGISTERED_BY = ("b0_file", "fa_file", "mask_file", "lesion_file")
_REGISTRATION = ("registration_file", "transform_file", "warp_file", "inverse_warp_file")


def init_registration_wf(
    *,
    name: str = "registration_wf",
    template: str | Template,
    stem: str = "",
    omp_nthreads: int = 1,
) -> Workflow:
    """Register a scan nonlinearly to a template.

    Parameters
    ----------
    name : str
        The workflow's name.
    template : str
        A template, named as for ``--output-spaces``.
    stem : str
        What precedes ``space-`` in file names; by default the mask's entities.
    omp_nthreads : int
        The most threads of a step.

    Returns
    -------
    nipype.pipeline.Workflow
        Its ``inputnode`` takes ``b0_file``, ``fa_file`` and ``mask_file`` of `init_fod_wf`.
        ``lesion_file``, as from `init_anatomy_wf`, has voxels to leave out and is optional.

        Its ``outputnode`` gives ``registration_file``, a JSON file that says whether the result is
        ``Plausible``, or else the ``Reason``. ``transform_file`` is the affine. ``warp_file`` and
        ``inverse_warp_file`` are MRtrix3 deformation fields that bring images to the template and
        back. These three stay unset if the registration fails.

    Examples
    --------
    >>> from fodbids.workflows import init_registration_wf
    >>> init_registration_wf(template="MNI152NLin2009aSym").list_node_names()
    ['inputnode', 'outputnode', 'register_MNI152NLin2009aSym']
    """
    template = find_template(template) if isinstance(template, str) else template
    workflow = Workflow(name)
    inputnode = fields_node("inputnode", REGISTERED_BY)
    outputnode = fields_node("outputnode", _REGISTRATION)
    step, label = Register(template=template, stem=stem), template.label
    register = step_node(step, f"register_{label}", f"registering to {label}", omp_nthreads)
    workflow.connect(
        [(inputnode, register, _same(REGISTERED_BY)), (register, outputnode, _same(_REGISTRATION))]
    )
    return workflow


def init_spaces_wf(
    *,
    name: str = "spaces_wf",
    template: str | Template,
    models: Sequence[str] = (DEFAULT_MODEL,),
    peak_method: str = PeakSettings.method,
    peak_count: int = PeakSettings.count,
    peak_threshold: float = PeakSettings.threshold,
    seed: int = 0,
    stem: str = "",
    omp_nthreads: int = 1,
) -> Workflow:
    """Register a scan to a template, and take FA and each model's fODFs there.

    Parameters
    ----------
    name : str
        The workflow's name.
    template : str
        A template, named as for ``--output-spaces``.
    models : sequence of str
        The models whose fODFs are given.
    peak_method : {"maxima", "kmeans"}
        How the peaks of the resampled fODFs are found.
    peak_count : int
        The most peaks of a voxel.
    peak_threshold : float
        Peaks below this share of the strongest are dropped.
    seed : int
        For every random draw.
    stem : str
        What precedes ``space-`` in file names; by default the mask's entities.
    omp_nthreads : int
        The most threads of a step.

    Returns
    -------
    nipype.pipeline.Workflow
        It has the inputs and outputs of `init_registration_wf`, and also takes ``fod_<model>``. It
        also gives, in the template, ``mask_file``, ``fa_file``, and one of ``fod_files`` and of
        ``peaks_files`` for each model.

    Examples
    --------
    >>> from fodbids.workflows import init_spaces_wf
    >>> workflow = init_spaces_wf(template="MNI152NLin2009aSym", models=["csd"])
    >>> "warp_MNI152NLin2009aSym_csd" in workflow.list_node_names()
    True
    """
    template = find_template(template) if isinstance(template, str) else template
    models = list(dict.fromkeys([models] if isinstance(models, str) else models))
    peaks, label = PeakSettings(peak_method, peak_count, peak_threshold), template.label
    workflow, plain = Workflow(name), ("mask_file", "fa_file")
    inputnode = fields_node("inputnode", [*REGISTERED_BY, *(f"fod_{model}" for model in models)])
    outputnode = fields_node("outputnode", [*_REGISTRATION, *plain, "fod_files", "peaks_files"])
    registration = init_registration_wf(template=template, stem=stem, omp_nthreads=omp_nthreads)
    warp = ("outputnode.warp_file", "warp_file")
    step = WarpMaps(template=template, stem=stem)
    maps = step_node(step, f"warp_{label}", f"resampling FA to {label}")
    workflow.connect(
        [
            (inputnode, registration, [(field, f"inputnode.{field}") for field in REGISTERED_BY]),
            (registration, outputnode, [(f"outputnode.{f}", f) for f in _REGISTRATION]),
            (registration, maps, [warp]),
            (inputnode, maps, _same(plain)),
            (maps, outputnode, _same(plain)),
        ]
    )
    nodes = []
    for model in models:
        fods = WarpFods(template=template, stem=stem, model=model, peaks=peaks, seed=seed)
        title = f"resampling {model} to {label}"
        nodes.append(node := step_node(fods, f"warp_{label}_{model}", title, omp_nthreads))
        own = [(f"fod_{model}", "fod_file"), ("mask_file", "mask_file")]
        workflow.connect([(registration, node, [warp]), (inputnode, node, own)])
    for kind in ("fod", "peaks"):
        gather(workflow, [(node, f"{kind}_file") for node in nodes], outputnode, f"{kind}_files")
    return workflow


def _same(fields: Sequence[str]) -> list[tuple[str, str]]:
    return [(field, field) for field in fields]
