"""From a diffusion scan to fODFs, peaks and tractograms."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Unpack

from nipype.pipeline import Workflow

from fodbids.api.arguments import Reading, read_settings
from fodbids.estimators.registry import MODELS
from fodbids.interfaces.estimate import Estimate
from fodbids.interfaces.prepare import SCAN_FIELDS, Calibrate, MapTensor, ReadScan
from fodbids.interfaces.tracking import Track
from fodbids.settings import DEFAULT_MODEL, PeakSettings, TrackSettings, require_choice
from fodbids.workflows.nodes import fields_node, gather, step_node

_TENSOR = ("fa_file", "md_file", "ad_file", "rd_file")
_PER_MODEL = {"fod": "fod_file", "peaks": "peaks_file", "maps": "map_files", "fit": "stash"}


def init_fod_wf(
    *,
    name: str = "fod_wf",
    models: Sequence[str] = (DEFAULT_MODEL,),
    model_files: Mapping[str, str | Path] | None = None,
    model_cache: str | Path | None = None,
    response: str | Path | None = None,
    peak_method: str = PeakSettings.method,
    peak_count: int = PeakSettings.count,
    peak_threshold: float = PeakSettings.threshold,
    tracking: str = TrackSettings.method,
    streamlines: int = TrackSettings.count,
    tracking_cutoff: float = TrackSettings.cutoff,
    tract_formats: Sequence[str] = TrackSettings.formats,
    tissue_rules: bool = TrackSettings.tissue_rules,
    streamline_weights: bool = TrackSettings.weights,
    seed: int = 0,
    omp_nthreads: int = 1,
    **reading: Unpack[Reading],
) -> Workflow:
    """Read a scan, map its tensor and calibrate it; then fit each model and track through it.

    Parameters
    ----------
    name : str
        The workflow's name.
    models : sequence of str
        Names as for ``--models``.
    model_files : mapping of str to path, optional
        Weights from ``fodbids train``, by model.
    model_cache : str or Path, optional
        Keeps the networks that are trained for each protocol.
    response : str or Path, optional
        A single-fibre response function in MRtrix3's format.
    peak_method : {"maxima", "kmeans"}
        How peaks are found.
    peak_count : int
        The most peaks of a voxel.
    peak_threshold : float
        Peaks below this share of the strongest are dropped.
    tracking : {"det", "prob", "eudx", "none"}
        The tracking algorithm.
    streamlines : int
        How many to keep for each model.
    tracking_cutoff : float
        The fODF amplitude at which a streamline stops.
    tract_formats : sequence of str
        Any of ``tck``, ``trk`` and ``trx``.
    tissue_rules : bool
        Whether a model's tissue maps, if it has any, decide where streamlines end.
    streamline_weights : bool
        Whether each streamline gets a weight, as with ``--streamline-weights``.
    seed : int
        For every random draw.
    omp_nthreads : int
        The most threads of a step.
    **reading
        How the scan is read, as for `fodbids.fit`: ``shells``, ``bvec_convention`` and so on.

    Returns
    -------
    nipype.pipeline.Workflow
        Its ``inputnode`` takes a corrected scan as ``dwi_file``, ``bval_file`` and ``bvec_file``.
        ``mask_file`` is optional, and so is ``findings_file`` from `init_correction_wf`.

        Its ``outputnode`` gives the lists ``fod_files``, ``peaks_files`` and ``tractogram_files``.
        The models share ``mask_file``, ``b0_file``, ``fa_file``, ``md_file``, ``ad_file``,
        ``rd_file`` and ``response_file``. ``fod_<model>``, ``peaks_<model>``, ``maps_<model>`` (a
        list of further maps) and ``fit_<model>`` (all of those as arrays) wait for one model only.
        ``scan`` is the checked scan as arrays, for `init_microstructure_wf`.

    Examples
    --------
    >>> from fodbids.workflows import init_fod_wf
    >>> workflow = init_fod_wf(models=["deep", "csd"], tracking="none")
    >>> workflow.inputs.inputnode.dwi_file = "/data/dwi.nii.gz"
    >>> [name for name in workflow.list_node_names() if name.startswith("fit_")]
    ['fit_csd', 'fit_deep']
    """
    models = list(dict.fromkeys([models] if isinstance(models, str) else models))
    for model in (*models, *(model_files or ())):
        require_choice("model", model, models if model in MODELS else MODELS)
    peaks = PeakSettings(peak_method, peak_count, peak_threshold)
    formats = tuple(tract_formats)
    rules = TrackSettings(
        tracking, streamlines, tracking_cutoff, formats, tissue_rules, streamline_weights
    )

    workflow = Workflow(name)
    inputnode = fields_node("inputnode", SCAN_FIELDS)
    outputnode = fields_node(
        "outputnode",
        ["fod_files", "peaks_files", "tractogram_files"]
        + ["scan", "mask_file", "b0_file", *_TENSOR, "response_file"]
        + [f"{kind}_{model}" for model in models for kind in _PER_MODEL],
    )
    read = step_node(ReadScan(settings=read_settings(reading)), "read", "reading", omp_nthreads)
    tensor = step_node(MapTensor(), "tensor", "fitting tensors", omp_nthreads)
    calibrate = step_node(Calibrate(**_absolute(response=response)), "calibrate", "calibrating")
    workflow.connect(
        [
            (inputnode, read, [(field, field) for field in SCAN_FIELDS]),
            (read, tensor, [("stash", "scan")]),
            (read, calibrate, [("stash", "scan")]),
            (read, outputnode, [("stash", "scan")]),
            (read, outputnode, [("mask_file", "mask_file"), ("b0_file", "b0_file")]),
            (tensor, outputnode, [(field, field) for field in _TENSOR]),
            (calibrate, outputnode, [("response_file", "response_file")]),
        ]
    )
    fits, tracks = [], []
    for model in models:
        files = _absolute(model_file=(model_files or {}).get(model), model_cache=model_cache)
        estimate = Estimate(model=model, peaks=peaks, seed=seed, **files)
        fits.append(fit := step_node(estimate, f"fit_{model}", f"fitting {model}", omp_nthreads))
        workflow.connect(read, "stash", fit, "scan")
        workflow.connect(calibrate, "stash", fit, "calibration")
        for kind, output in _PER_MODEL.items():
            workflow.connect(fit, output, outputnode, f"{kind}_{model}")
        if tracking != "none":
            trace, title = (
                Track(model=model, tracking=rules, seed=seed),
                f"tracking through {model}",
            )
            tracks.append(track := step_node(trace, f"track_{model}", title, omp_nthreads))
            workflow.connect(fit, "stash", track, "fit")
    gather(workflow, [(fit, "fod_file") for fit in fits], outputnode, "fod_files")
    gather(workflow, [(fit, "peaks_file") for fit in fits], outputnode, "peaks_files")
    gather(workflow, [(t, "tractogram_files") for t in tracks], outputnode, "tractogram_files")
    return workflow


def _absolute(**paths: str | Path | None) -> dict[str, str]:
    """The paths that are given, in a form that holds once a node changes directory."""
    return {name: os.path.abspath(path) for name, path in paths.items() if path}
