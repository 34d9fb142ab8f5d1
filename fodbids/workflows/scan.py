"""The command's graph for one diffusion run, joined from the factories."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from nipype.interfaces.utility import Merge
from nipype.pipeline import Node, Workflow

from fodbids.anatomy.files.find import AnatomyFiles
from fodbids.correction.preprocessing.names import CorrectedNames
from fodbids.interfaces.estimate import Estimate
from fodbids.interfaces.microstructure import MapMicrostructure
from fodbids.interfaces.prepare import MapTensor, ReadScan
from fodbids.interfaces.tracking import Track
from fodbids.interfaces.tractometry import FindBundles
from fodbids.io.derivatives import bids_uri
from fodbids.io.templates import OFFLINE_SPACE
from fodbids.settings import BUNDLE_STREAMLINES
from fodbids.workflows.anatomy import init_anatomy_space_wf, init_anatomy_wf, init_lesion_wf
from fodbids.workflows.bundles import REGISTRATION, SHARED, init_bundles_wf
from fodbids.workflows.connectome import init_connectome_wf
from fodbids.workflows.correction import init_correction_wf
from fodbids.workflows.fod import init_fod_wf
from fodbids.workflows.microstructure import init_microstructure_wf
from fodbids.workflows.nodes import model_of, steps_of
from fodbids.workflows.spaces import init_registration_wf, init_spaces_wf

if TYPE_CHECKING:
    from fodbids.scheduling.plan import Task

_CORRECTED = ("dwi_file", "bval_file", "bvec_file", "findings_file")
_CONTRASTS = ("b0_file", "fa_file", "mask_file")
_ON_THE_SCANS_GRID = (ReadScan, MapTensor, MapMicrostructure, Estimate, Track, FindBundles)


def init_scan_wf(task: Task, models: Sequence[str]) -> Workflow:
    """Everything that a command asks for one run and these of its models.

    Each step has the output `product`, with the derivatives that it left in its own folder.
    """
    plan, settings = task.plan, task.plan.settings
    workflow, uris = Workflow("scan_wf", base_dir=str(task.scratch)), task.uris
    workflow.add_nodes([fod := _fod_wf(task, models)])
    if task.corrects:
        correction = _correction_wf(task)
        workflow.connect([(_stamped(correction, task, uris), fod, _same(_CORRECTED))])
        uris = [bids_uri(CorrectedNames.of(task.names).dwi, {"": settings.output_dir})]
    else:
        fod.inputs.inputnode.run = task.run
    _stamped(fod, task, uris)
    if settings.microstructure.chosen:
        tissue = init_microstructure_wf(omp_nthreads=plan.threads, **vars(settings.microstructure))
        workflow.connect([(fod, _stamped(tissue, task, uris), _same(["scan"]))])

    registered = {}
    for template in plan.templates:
        spaces = registered[template.label] = init_spaces_wf(
            name=f"spaces_{template.label}_wf",
            template=template,
            stem=task.template_stem,
            **_common(task, models) | _peaks(task),
        )
        fields = _same([*_CONTRASTS, *(f"fod_{model}" for model in models)])
        workflow.connect([(fod, _stamped(spaces, task, uris, task.template_key), fields)])
    if plan.bundles:
        _add_bundles(workflow, fod, registered, task, models, uris)
    if task.atlases:
        _add_connectomes(workflow, fod, registered, task, models, uris)
    lesions = _add_lesions(workflow, fod, task, uris) if task.lesions else None
    if task.anatomy:
        anatomy = _add_anatomy(workflow, fod, task, task.anatomy, uris)
        if lesions:
            lesions.inputs.inputnode.anat_file = task.anatomy.image
            workflow.connect([(anatomy, lesions, _same(["inverse_transform_file"]))])
        for number, space in enumerate(settings.anatomical_spaces):
            for model in (None, *models):
                name = f"in_anatomy_{number}_{model or 'scan'}_wf"
                part = _anatomy_space_wf(name, task, task.anatomy, space, model)
                workflow.connect([(fod, _stamped(part, task, uris), _same(["mask_file"]))])
                workflow.connect([(anatomy, part, _same(["inverse_transform_file"]))])
                _feed_products(workflow, part, model)
    return workflow


def _correction_wf(task: Task) -> Workflow:
    settings, steps = task.plan.settings, task.plan.settings.correction
    correction = init_correction_wf(
        ignore=steps.ignore,
        use_syn_sdc=steps.syn_sdc or False,
        denoise_method=steps.denoise,
        unringing_method=steps.unring,
        omp_nthreads=task.plan.threads,
        **settings.read,
    )
    correction.inputs.inputnode.run = task.run
    if task.anatomy:
        correction.inputs.inputnode.anat_file = task.anatomy.image
    return correction


def _fod_wf(task: Task, models: Sequence[str]) -> Workflow:
    """With atlases, tracking is left to the workflow that counts the streamlines."""
    plan, settings = task.plan, task.plan.settings
    fod = init_fod_wf(
        model_files={model: path for model, path in plan.model_files.items() if model in models},
        model_cache=settings.model_cache or settings.scratch / "models",
        response=settings.response,
        **_common(task, models) | _peaks(task),
        **{"tracking": "none"} if task.atlases else _tracking(task),
        **settings.read,
    )
    fod.get_node("read").inputs.atlases = list(task.atlases)
    return fod


def _add_bundles(
    workflow: Workflow,
    fod: Workflow,
    registered: dict[str, Workflow],
    task: Task,
    models: Sequence[str],
    uris: list[str],
) -> None:
    """An output space's registration serves, at any resolution. A new one joins `registered`."""
    label = next((name for name in registered if name.startswith(OFFLINE_SPACE)), OFFLINE_SPACE)
    if label not in registered:
        own = registered[label] = init_registration_wf(
            template=label, stem=task.template_stem, omp_nthreads=task.plan.threads
        )
        workflow.connect([(fod, _stamped(own, task, uris), _same(_CONTRASTS))])
    settings = task.plan.settings
    bundles = init_bundles_wf(
        bundles=task.plan.bundles or (),
        streamlines=BUNDLE_STREAMLINES // (5 if settings.sloppy else 1),
        tract_formats=settings.tracking.formats,
        registered=True,
        masks=settings.bundle_masks,
        **_common(task, models),
    )
    fields = _same([*SHARED, *(f"fit_{model}" for model in models)])
    workflow.connect([(fod, _stamped(bundles, task, uris, task.bundle_key), fields)])
    workflow.connect([(registered[label], bundles, _same(REGISTRATION))])


def _add_connectomes(
    workflow: Workflow,
    fod: Workflow,
    registered: dict[str, Workflow],
    task: Task,
    models: Sequence[str],
    uris: list[str],
) -> None:
    connectome = init_connectome_wf(
        atlases=task.atlases,
        registered=list(registered),
        stem=task.template_stem,
        anat=task.anatomy.image if task.anatomy else None,
        aligned=True,
        **_common(task, models) | _tracking(task),
    )
    fields = _same([*_CONTRASTS, "md_file", *(f"fit_{model}" for model in models)])
    workflow.connect([(fod, _stamped(connectome, task, uris, task.atlas_key), fields)])
    for label, spaces in registered.items():
        for kind in ("registration", "inverse_warp"):
            workflow.connect(
                spaces, f"outputnode.{kind}_file", connectome, f"inputnode.{kind}_{label}"
            )


def _add_lesions(workflow: Workflow, fod: Workflow, task: Task, uris: list[str]) -> Workflow:
    named = [bids_uri(lesion.path, task.plan.datasets) for lesion in task.lesions]
    lesions = init_lesion_wf(task.lesions, named, omp_nthreads=task.plan.threads)
    _offer(workflow, _stamped(lesions, task, uris), "lesion_file")
    workflow.connect([(fod, lesions, _same([*_CONTRASTS, "md_file"]))])
    return lesions


def _add_anatomy(
    workflow: Workflow, fod: Workflow, task: Task, files: AnatomyFiles, uris: list[str]
) -> Workflow:
    anatomy = _stamped(init_anatomy_wf(), task, uris)
    anatomy.inputs.inputnode.anat_file = files.image
    anatomy.inputs.anatomy.anat_uri = bids_uri(files.image, task.plan.datasets)
    _offer(workflow, anatomy, "transform_file")
    workflow.connect([(fod, anatomy, _same([*_CONTRASTS, "md_file"]))])
    return anatomy


def _offer(workflow: Workflow, source: Workflow, field: str) -> None:
    """Give an output to every part that takes it, and that follows the correction."""
    for part in _parts(workflow):
        if part.name != "correction_wf" and field in part.get_node("inputnode").inputs.get():
            workflow.connect([(source, part, _same([field]))])


def _anatomy_space_wf(
    name: str, task: Task, files: AnatomyFiles, space: str, model: str | None
) -> Workflow:
    threads, uri = task.plan.threads, bids_uri(files.image, task.plan.datasets)
    part = init_anatomy_space_wf(
        name=name, space=space, stem=task.template_stem, omp_nthreads=threads
    )
    part.inputs.inputnode.anat_file = files.image
    (step,) = steps_of(part)
    step.inputs.trait_set(anat_uri=uri, model=model or "")
    return part


def _feed_products(workflow: Workflow, target: Workflow, model: str | None) -> None:
    """Give a part's `in_files` all that the run's own steps, or a model's, wrote on its grid."""
    sources = [
        (part, node.name)
        for part in _parts(workflow)
        for node in steps_of(part)
        if model_of(node) == model and isinstance(node.interface, _ON_THE_SCANS_GRID)
    ]
    merge = Node(Merge(len(sources)), f"files_{target.name}", run_without_submitting=True)
    for number, (part, step) in enumerate(sources, 1):
        workflow.connect([(part, merge, [((f"{step}.product", _files), f"in{number}")])])
    workflow.connect(merge, "out", target, "inputnode.in_files")


def _files(product: object) -> list[str]:
    """nipype runs this from its source, where no other name is known."""
    return [str(path) for path in product.files]  # type: ignore[attr-defined]


def _parts(workflow: Workflow) -> list[Workflow]:
    names = dict.fromkeys(name.partition(".")[0] for name in workflow.list_node_names())
    return [part for part in map(workflow.get_node, names) if isinstance(part, Workflow)]


def _common(task: Task, models: Sequence[str]) -> dict[str, Any]:
    return {"models": models, "seed": task.plan.settings.seed, "omp_nthreads": task.plan.threads}


def _peaks(task: Task) -> dict[str, Any]:
    return {f"peak_{name}": value for name, value in vars(task.plan.settings.peaks).items()}


def _tracking(task: Task) -> dict[str, Any]:
    tracking = task.plan.settings.tracking
    return {
        "tracking": tracking.method,
        "streamlines": tracking.count,
        "tracking_cutoff": tracking.cutoff,
        "tract_formats": tracking.formats,
        "tissue_rules": tracking.tissue_rules,
        "streamline_weights": tracking.weights,
    }


def _stamped(part: Workflow, task: Task, uris: list[str], key: str = "") -> Workflow:
    """Tell each step its run's names, and what must stay the same for its result to be reused."""
    for node in steps_of(part):
        own = task.fit_key(model) if (model := model_of(node)) else task.scan_key
        # nipype's stored results hold absolute paths, so they do not outlast a move.
        node.inputs.fingerprint = f"{own} {key} {task.scratch}"
        node.inputs.source, node.inputs.uris = task.run.source, uris
    return part


def _same(fields: Iterable[str]) -> list[tuple[str, str]]:
    return [(f"outputnode.{field}", f"inputnode.{field}") for field in fields]
