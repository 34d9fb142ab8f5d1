"""The nipype workflow of one diffusion run."""

from collections.abc import Sequence
from typing import Any

from nipype.pipeline import Node, Workflow

from fodbids.interfaces.base import Step
from fodbids.interfaces.estimate import Estimate
from fodbids.interfaces.prepare import Calibrate, MapTensor, ReadScan
from fodbids.interfaces.tracking import Track
from fodbids.workflows.plan import Task


def init_scan_wf(task: Task, models: Sequence[str]) -> Workflow:
    """Read a run, map its tensor, calibrate, then fit and track each model.

    The steps are `read`, `tensor`, `calibrate`, `fit_<model>` and `track_<model>`. Each has the
    output `product`, with the derivatives it left in its own folder.
    """
    settings, plan = task.plan.settings, task.plan
    workflow = Workflow("scan_wf", base_dir=str(task.scratch))

    def step(name: str, kind: type[Step], title: str, key: str, **inputs: Any) -> Node:
        interface = kind(source=task.run.source, title=title, fingerprint=key, **inputs)
        return Node(interface, name, n_procs=plan.threads)

    key, uris = task.scan_key, task.uris
    read = step("read", ReadScan, "reading", key, run=task.run, settings=plan.read, uris=uris)
    tensor = step("tensor", MapTensor, "fitting tensors", key, uris=uris)
    calibrate = step("calibrate", Calibrate, "calibrating", key, response=settings.response)
    workflow.connect(read, "stash", tensor, "scan")
    workflow.connect(read, "stash", calibrate, "scan")
    for model in models:
        common: dict[str, Any] = {"key": task.fit_key(model), "model": model, "seed": settings.seed}
        fit = step(
            f"fit_{model}",
            Estimate,
            f"fitting {model}",
            model_file=plan.model_files.get(model),
            model_cache=settings.model_cache or settings.scratch / "models",
            peaks=settings.peaks,
            uris=uris,
            **common,
        )
        workflow.connect(read, "stash", fit, "scan")
        workflow.connect(calibrate, "stash", fit, "calibration")
        if settings.tracking.method != "none":
            title = f"tracking through {model}"
            track = step(f"track_{model}", Track, title, tracking=settings.tracking, **common)
            workflow.connect(fit, "stash", track, "fit")
    return workflow
