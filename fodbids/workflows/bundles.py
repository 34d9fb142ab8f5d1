"""From fODFs to named bundles and their profiles."""

from collections.abc import Sequence
from pathlib import Path

from nipype.pipeline import Workflow

from fodbids.bundles.files.definitions import Selection, select_bundles
from fodbids.interfaces.tractometry import FindBundles
from fodbids.io.templates import OFFLINE_SPACE
from fodbids.settings import BUNDLE_STREAMLINES, DEFAULT_MODEL, TrackSettings
from fodbids.workflows.nodes import fields_node, gather, step_node
from fodbids.workflows.spaces import REGISTERED_BY, init_registration_wf

SHARED = ("b0_file", "mask_file", "fa_file", "md_file", "ad_file", "rd_file")
REGISTRATION = ("registration_file", "warp_file", "inverse_warp_file")
_PER_MODEL = {"fod": "fod_file", "peaks": "peaks_file", "maps": "map_files", "fit": "fit"}


def init_bundles_wf(
    *,
    name: str = "bundles_wf",
    bundles: Sequence[str] | Selection = (),
    definitions: str | Path | None = None,
    models: Sequence[str] = (DEFAULT_MODEL,),
    streamlines: int = BUNDLE_STREAMLINES,
    tract_formats: Sequence[str] = TrackSettings.formats,
    masks: bool = False,
    seed: int = 0,
    registered: bool = False,
    omp_nthreads: int = 1,
) -> Workflow:
    """Register a scan to MNI152NLin2009aSym, then find and profile each model's named bundles.

    Parameters
    ----------
    name : str
        The workflow's name.
    bundles : sequence of str
        Names such as ``AF`` or ``AF_L``; by default all.
    definitions : str or Path, optional
        A TOML file of your own bundles.
    models : sequence of str
        The models whose fODFs are given.
    streamlines : int
        The most streamlines of a bundle.
    tract_formats : sequence of str
        Any of ``tck``, ``trk`` and ``trx``.
    masks : bool
        Whether each bundle's voxels are also written, as a NIfTI mask.
    seed : int
        For every random draw.
    registered : bool
        Whether the registration is given as inputs, and so is not done again.
    omp_nthreads : int
        The most threads of a step.

    Returns
    -------
    nipype.pipeline.Workflow
        Its ``inputnode`` takes these outputs of `init_fod_wf`: ``b0_file``, ``mask_file``,
        ``fa_file``, ``md_file``, ``ad_file``, ``rd_file``, and either ``fit_<model>`` or
        ``fod_<model>`` with ``maps_<model>``. If `registered`, it also takes
        ``registration_file``, ``warp_file`` and ``inverse_warp_file`` of `init_registration_wf`.
        A ``lesion_file`` on the scan's grid is optional.

        Its ``outputnode`` gives ``tractogram_files``, one for each model, bundle and format, and
        ``table_files``, the whole bundles and the profiles of each model. Both are empty for a
        scan in which no bundles can be looked for.

    Raises
    ------
    InputError
        If a name is unknown or the definitions are unsound.

    Examples
    --------
    >>> from fodbids.workflows import init_bundles_wf
    >>> workflow = init_bundles_wf(bundles=["AF", "CST_L"])
    >>> "bundles_deep" in workflow.list_node_names()
    True
    """
    chosen = bundles if isinstance(bundles, Selection) else select_bundles(bundles, definitions)
    models = list(dict.fromkeys([models] if isinstance(models, str) else models))
    rules = TrackSettings(count=streamlines, formats=tuple(tract_formats))
    workflow = Workflow(name)
    per_model = [f"{kind}_{model}" for model in models for kind in _PER_MODEL]
    inputnode = fields_node("inputnode", ["lesion_file", *SHARED, *REGISTRATION, *per_model])
    outputnode = fields_node("outputnode", ["tractogram_files", "table_files"])
    source, prefix = inputnode, ""
    if not registered:
        source, prefix = (
            init_registration_wf(template=OFFLINE_SPACE, omp_nthreads=omp_nthreads),
            "outputnode.",
        )
        for field in REGISTERED_BY:
            workflow.connect(inputnode, field, source, f"inputnode.{field}")
    nodes = []
    for model in models:
        step = FindBundles(
            model=model,
            selection=chosen,
            definition_files=[chosen.file, *chosen.masks],
            formats=list(rules.formats),
            masks=masks,
            streamlines=rules.count,
            seed=seed,
        )
        title = f"finding bundles with {model}"
        nodes.append(node := step_node(step, f"bundles_{model}", title, omp_nthreads))
        own = [(f"{kind}_{model}", field) for kind, field in _PER_MODEL.items()]
        own += [(field, field) for field in (*SHARED, "lesion_file")]
        workflow.connect([(inputnode, node, own)])
        workflow.connect([(source, node, [(prefix + field, field) for field in REGISTRATION])])
    for field in ("tractogram_files", "table_files"):
        gather(workflow, [(node, field) for node in nodes], outputnode, field)
    return workflow
