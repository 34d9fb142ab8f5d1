"""From fODFs and atlases to tractograms, connectivity matrices and regional tables."""

from collections.abc import Sequence
from pathlib import Path

from nipype.interfaces.utility import Merge
from nipype.pipeline import Node, Workflow

from fodbids.connectome.atlases import Atlas, find_atlases, require_distinct, through_anatomy
from fodbids.errors import InputError
from fodbids.interfaces.connectome import MeasureRegions, PlaceAtlas
from fodbids.interfaces.coregistration import AlignAnatomy
from fodbids.interfaces.tracking import Track
from fodbids.settings import DEFAULT_MODEL, TrackSettings
from fodbids.workflows.nodes import fields_node, gather, step_node
from fodbids.workflows.spaces import REGISTERED_BY, init_registration_wf

_SHARED = ("b0_file", "mask_file", "fa_file", "md_file", "lesion_file", "transform_file")
_PER_MODEL = {"fod": "fod_file", "peaks": "peaks_file", "maps": "map_files", "fit": "fit"}
_PER_TEMPLATE = ("registration", "inverse_warp")


def init_connectome_wf(
    *,
    name: str = "connectome_wf",
    atlases: Sequence[str | Path | Atlas],
    models: Sequence[str] = (DEFAULT_MODEL,),
    tracking: str = TrackSettings.method,
    streamlines: int = TrackSettings.count,
    tracking_cutoff: float = TrackSettings.cutoff,
    tract_formats: Sequence[str] = TrackSettings.formats,
    tissue_rules: bool = TrackSettings.tissue_rules,
    streamline_weights: bool = TrackSettings.weights,
    seed: int = 0,
    registered: Sequence[str] = (),
    stem: str = "",
    omp_nthreads: int = 1,
    anat: str | Path | None = None,
    aligned: bool = False,
) -> Workflow:
    """Place each atlas on the scan, then track through each model and measure the regions.

    Streamlines are counted as they are made, so this workflow does the tracking: give
    `init_fod_wf` `tracking="none"`.

    Parameters
    ----------
    name : str
        The workflow's name.
    atlases : sequence of str or Path
        TemplateFlow atlases or label images, as for ``--atlases``.
    models : sequence of str
        The models whose fODFs are given.
    tracking : {"det", "prob", "eudx", "none"}
        The tracking algorithm.
    streamlines : int
        Streamlines for each model.
    tracking_cutoff : float
        The fODF amplitude at which a streamline stops.
    tract_formats : sequence of str
        Any of ``tck``, ``trk`` and ``trx``.
    tissue_rules : bool
        Whether streamlines must end in grey matter, if the model has tissue maps.
    streamline_weights : bool
        Whether each streamline gets a weight, as with ``--streamline-weights``.
    seed : int
        For every random draw.
    registered : sequence of str
        Labels of templates whose registration is given as inputs, and so is not done again.
    stem : str
        What precedes ``space-`` in the names of a registration's files.
    omp_nthreads : int
        The most threads of a step.
    anat : str or Path, optional
        The T1w image that label images were made on.
    aligned : bool
        Whether its alignment is given as an input, and so is not done again.

    Returns
    -------
    nipype.pipeline.Workflow
        Its ``inputnode`` takes these outputs of `init_fod_wf`: ``b0_file``, ``mask_file``,
        ``fa_file``, ``md_file``, and either ``fit_<model>`` or ``fod_<model>`` with
        ``maps_<model>`` and perhaps ``peaks_<model>``. For each of the `registered` it takes
        ``registration_<label>`` and ``inverse_warp_<label>``. From `init_anatomy_wf` it takes
        ``lesion_file``, and ``transform_file`` if `aligned`.

        Its ``outputnode`` gives ``label_files``, one for each atlas that could be placed;
        ``tractogram_files``; ``matrix_files`` of count, length, FA and any weights; and
        ``table_files``.

    Raises
    ------
    InputError
        If an atlas is missing or unsound.

    Examples
    --------
    >>> from pathlib import Path
    >>> import nibabel as nib
    >>> import numpy as np
    >>> from fodbids.workflows import init_connectome_wf
    >>> nib.save(nib.Nifti1Image(np.ones((8, 8, 8), "i2"), np.eye(4)), "cube.nii.gz")
    >>> _ = Path("cube.tsv").write_text("index,name\\n1,cube\\n")
    >>> "atlas_cube" in init_connectome_wf(atlases=["cube.nii.gz"]).list_node_names()
    True
    """
    anat = Path(anat).absolute() if anat else None
    chosen = _find(atlases, anat)
    models = list(dict.fromkeys([models] if isinstance(models, str) else models))
    formats = tuple(tract_formats)
    rules = TrackSettings(
        tracking, streamlines, tracking_cutoff, formats, tissue_rules, streamline_weights
    )
    workflow = Workflow(name)
    inputnode = fields_node(
        "inputnode",
        [*_SHARED]
        + [f"{kind}_{model}" for model in models for kind in _PER_MODEL]
        + [f"{kind}_{label}" for label in registered for kind in _PER_TEMPLATE],
    )
    outputnode = fields_node(
        "outputnode", ["label_files", "tractogram_files", "matrix_files", "table_files"]
    )
    labels = _place(workflow, inputnode, chosen, registered, stem, omp_nthreads)
    _align(workflow, inputnode, chosen, anat if aligned else None)
    workflow.connect(labels, "out", outputnode, "label_files")

    def feed(node: Node, model: str, *shared: str) -> None:
        own = [(f"{kind}_{model}", field) for kind, field in _PER_MODEL.items()]
        own += [(field, field) for field in ("mask_file", *shared)]
        workflow.connect([(inputnode, node, own), (labels, node, [("out", "label_files")])])

    tracks, tables = [], []
    for model in models:
        title = f"measuring regions with {model}"
        tables.append(step_node(MeasureRegions(model=model), f"regions_{model}", title))
        feed(tables[-1], model, "fa_file", "md_file")
        if tracking != "none":
            step, title = Track(model=model, tracking=rules, seed=seed), f"tracking through {model}"
            tracks.append(step_node(step, f"track_{model}", title, omp_nthreads))
            feed(tracks[-1], model, "fa_file")
    for nodes, field in (
        (tracks, "tractogram_files"),
        (tracks, "matrix_files"),
        (tables, "table_files"),
    ):
        gather(workflow, [(node, field) for node in nodes], outputnode, field)
    return workflow


def _find(atlases: Sequence[str | Path | Atlas], anat: Path | None) -> list[Atlas]:
    given = [atlases] if isinstance(atlases, str | Path | Atlas) else atlases
    found = [
        one
        if isinstance(one, Atlas)
        else through_anatomy(find_atlases([one])[0], [anat] if anat else [])
        for one in dict.fromkeys(given)
    ]
    if not found:
        raise InputError("a connectome needs at least one atlas")
    require_distinct(found)
    return found


def _place(
    workflow: Workflow,
    inputnode: Node,
    atlases: list[Atlas],
    registered: Sequence[str],
    stem: str,
    omp_nthreads: int,
) -> Node:
    """Add the steps that bring the atlases to the scan; return the node that lists their labels."""
    sources = {label: (inputnode, f"{{}}_{label}") for label in registered}
    merge = Node(Merge(len(atlases)), "gather_labels", run_without_submitting=True)
    for number, atlas in enumerate(atlases, 1):
        step = PlaceAtlas(atlas=atlas, atlas_files=atlas.files)
        place = step_node(step, f"atlas_{atlas.label}", f"placing the atlas {atlas.label}")
        workflow.connect(inputnode, "mask_file", place, "mask_file")
        workflow.connect(place, "label_file", merge, f"in{number}")
        if not (template := atlas.template):
            continue
        if template.label not in sources:
            name = f"registration_{template.label}_wf"
            registration = init_registration_wf(
                name=name, template=template, stem=stem, omp_nthreads=omp_nthreads
            )
            for field in REGISTERED_BY:
                workflow.connect(inputnode, field, registration, f"inputnode.{field}")
            sources[template.label] = (registration, "outputnode.{}_file")
        source, pattern = sources[template.label]
        for kind in _PER_TEMPLATE:
            workflow.connect(source, pattern.format(kind), place, f"{kind}_file")
    return merge


def _align(workflow: Workflow, inputnode: Node, atlases: list[Atlas], aligned: Path | None) -> None:
    """Give each atlas its anatomical image's transform. That of `aligned` is an input."""
    sources = {aligned: inputnode}
    for atlas in (atlas for atlas in atlases if atlas.anatomy):
        if atlas.anatomy not in sources:
            step = AlignAnatomy(anat_file=atlas.anatomy, published=False)
            title = f"aligning the anatomical image of {atlas.label}"
            node = sources[atlas.anatomy] = step_node(step, f"anatomy_{atlas.label}", title)
            for field in ("b0_file", "fa_file", "md_file", "mask_file"):
                workflow.connect(inputnode, field, node, field)
        place = workflow.get_node(f"atlas_{atlas.label}")
        workflow.connect(sources[atlas.anatomy], "transform_file", place, "transform_file")
