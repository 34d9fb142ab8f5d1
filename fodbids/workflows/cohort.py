"""The group level's graph: independent steps that read what the participant level wrote."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from nipype.pipeline import Workflow

from fodbids import __version__
from fodbids.group.analyses.bundles import OfBundles
from fodbids.group.analyses.contract import Scope
from fodbids.group.runs import own_models, rescans, run_labels
from fodbids.group.study.plan import FIXELS, Study
from fodbids.interfaces.base import Step
from fodbids.interfaces.comparison import CompareModels, CompareRescan
from fodbids.interfaces.gathering import GatherBundles, GatherFixels, GatherMeasurements
from fodbids.interfaces.means import Average
from fodbids.interfaces.regions import GatherRegions
from fodbids.io.naming import space_entities
from fodbids.io.stored import StoredRun
from fodbids.settings import PeakSettings
from fodbids.workflows.nodes import step_node


@dataclass(frozen=True)
class GroupJob:
    """A step of the workflow. `labels` go into each row that it adds to its `table`."""

    table: str
    kind: type[Step]
    source: str
    title: str
    runs: Sequence[StoredRun]
    inputs: dict[str, Any]
    labels: dict[str, Any] = field(default_factory=dict)


def group_jobs(
    runs: Sequence[StoredRun],
    models: Sequence[str],
    reference: str,
    spaces: Sequence[str],
    peaks: PeakSettings,
    study: Study | None = None,
) -> dict[str, GroupJob]:
    """All that there is to do for a group, by the names of the steps."""
    jobs = [
        *_agreement_jobs(runs, models, reference),
        *_rescan_jobs(runs, models),
        *_mean_jobs(runs, models, spaces, peaks),
        *_region_jobs(runs, models),
        *_bundle_jobs(runs, models, study.cohort.scope.model if study else reference),
    ]
    # A step's name must not depend on the formula, or the next one would gather everything again.
    named = {f"{job.table}_{index}": job for index, job in enumerate(jobs)}
    return named | {job.table: job for job in (_study_jobs(study) if study else ())}


def init_group_wf(
    jobs: Mapping[str, GroupJob], scratch: Path, threads: int, code: str = __version__
) -> Workflow:
    """One step per job, which is run again if one of its runs or the `code` has changed."""
    workflow = Workflow("group_wf", base_dir=str(scratch))
    states = {run: _state(run) for run in {run for job in jobs.values() for run in job.runs}}
    for name, job in jobs.items():
        fingerprint = repr((code, [states[run] for run in job.runs]))
        step = job.kind(source=job.source, fingerprint=fingerprint, **job.inputs)
        workflow.add_nodes([step_node(step, name, job.title, threads)])
    return workflow


def _state(run: StoredRun) -> str:
    """Changes with a run's QC record, and with any file that is replaced, edited or deleted."""
    files = sorted(filter(Path.exists, run.names.qc.parent.iterdir()))
    stamps = [(path.name, (facts := path.stat()).st_size, facts.st_mtime_ns) for path in files]
    return hashlib.sha256(repr((run.qc, stamps)).encode()).hexdigest()


def _agreement_jobs(
    runs: Sequence[StoredRun], models: Sequence[str], reference: str
) -> Iterator[GroupJob]:
    for run in runs:
        others = [model for model in own_models(run, models) if model != reference]
        if others and reference in run.models:
            inputs = {"derivatives": run.names.output_dir, "models": others, "reference": reference}
            labels = {**run_labels(run), "reference": reference}
            title = f"comparing with {reference}"
            yield GroupJob("agreement", CompareModels, run.source, title, [run], inputs, labels)


def _rescan_jobs(runs: Sequence[StoredRun], models: Sequence[str]) -> Iterator[GroupJob]:
    for first, run in rescans(runs, models):
        if shared := own_models(run, own_models(first, models)):
            yield GroupJob(
                "consistency",
                CompareRescan,
                run.source,
                f"comparing with {first.source}",
                [first, run],
                {"derivatives": run.names.output_dir, "first": first.source, "models": shared},
                {**run_labels(run), "first": first.source},
            )


def _mean_jobs(
    runs: Sequence[StoredRun], models: Sequence[str], spaces: Sequence[str], peaks: PeakSettings
) -> Iterator[GroupJob]:
    for space in spaces:
        sound = [
            run
            for run in runs
            if not run.wrong_gradients and run.registration(space).get("Plausible")
        ]
        members = {m: [r for r in sound if m in r.models and space in r.spaces(m)] for m in models}
        every = [run for run in sound if any(run in group for group in members.values())]
        source = f"{space_entities(space)}_stat-mean"
        for model, group in {"tensor": every, **members}.items():
            if group:
                names = [run.in_space(space) for run in group]
                inputs = {"runs": names, "model": model, "peaks": peaks}
                yield GroupJob("means", Average, source, f"averaging {model}", group, inputs)


def _region_jobs(runs: Sequence[StoredRun], models: Sequence[str]) -> Iterator[GroupJob]:
    if own := [run for run in runs if any(map(run.atlases, own_models(run, models)))]:
        inputs = {
            "derivatives": own[0].names.output_dir,
            "runs": [run.source for run in own],
            "models": list(models),
        }
        title = "gathering regions"
        yield GroupJob("connectome_consistency", GatherRegions, "group", title, own, inputs)


def _bundle_jobs(runs: Sequence[StoredRun], models: Sequence[str], main: str) -> Iterator[GroupJob]:
    if own := [run for run in runs if any(map(run.has_bundle_tables, own_models(run, models)))]:
        inputs = {"runs": [run.names for run in own], "models": list(models), "scope": Scope(main)}
        yield GroupJob(
            "bundle_consistency", GatherBundles, "group", "gathering bundles", own, inputs
        )


def _study_jobs(study: Study) -> Iterator[GroupJob]:
    def inputs(runs: Sequence[StoredRun], *measures: str, **more: Any) -> dict[str, Any]:
        scope = replace(study.cohort.scope, measures=measures)
        return {"runs": [run.names for run in runs], "scope": scope, **more}

    for name, kind in study.kinds.items():
        if not isinstance(kind, OfBundles):
            given = inputs(kind.runs, *kind.further_measures(), analysis=name)
            title = f"gathering {name} to test"
            yield GroupJob(name, GatherMeasurements, "group", title, kind.runs, given)
    if study.fixels:
        given = inputs(study.fixels, streamlines=study.streamlines)
        yield GroupJob(FIXELS, GatherFixels, "group", "gathering fixels", study.fixels, given)
