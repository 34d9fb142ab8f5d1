"""Copy what a run's steps made to the output folder, and keep the run's QC file true."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nipype.pipeline import Workflow

from fodbids.estimators.registry import MODELS
from fodbids.io.derivatives import copy_file
from fodbids.io.qc import Record
from fodbids.reports.methods.text import describe_model, describe_scan
from fodbids.scheduling.execution import Outcome
from fodbids.scheduling.plan import Task
from fodbids.scheduling.provenance import provenance
from fodbids.workflows.nodes import model_of, steps_of

_ESSENTIAL = ("read", "calibrate", "tensor")


@dataclass(frozen=True)
class _Steps:
    """Some of a graph's steps, with their titles by name, and how they ended."""

    titles: Mapping[str, str]
    outcome: Outcome

    def publish(self, task: Task) -> dict[str, Any]:
        """Copy their files and return their entry in the QC file."""
        products = [self.outcome.products[n] for n in self.titles if n in self.outcome.products]
        files = [path for product in products for path in product.files]
        for path in files:
            copy_file(path, task.names.qc.parent)
        facts: dict[str, Any] = {}
        for product in products:
            facts = _merged(facts, product.facts)
        warnings = [warning for product in products for warning in product.warnings] + [
            f"Failed while {self.titles[name]}: {failure.reason}"
            for name, failure in self.outcome.failures.items()
            if name in self.titles
        ]
        outputs = [path.name for path in files]
        return facts | {"Warnings": [*dict.fromkeys(warnings)], "Outputs": outputs}

    @property
    def complete(self) -> bool:
        """Whether all of them ran to their end."""
        return self.titles.keys() <= self.outcome.products.keys() - self.outcome.failures.keys()


def publish(
    task: Task, record: Record, workflow: Workflow, outcome: Outcome, models: Sequence[str]
) -> None:
    """Publish the products of whatever steps the workflow has. A run needs a few to be used."""
    if not all(step in outcome.products for step in _ESSENTIAL):
        record.save_unused("failed", next(iter(outcome.failures.values())).reason)
        return
    nodes = sorted(steps_of(workflow), key=lambda node: node.name != "read")  # its warnings lead

    def steps(model: str | None) -> _Steps:
        return _Steps({n.name: n.inputs.title for n in nodes if model_of(n) == model}, outcome)

    # Whatever is about to be replaced counts as missing until all of it is in place.
    same_scan = record.holds_scan(task.scan_key)
    earlier = {model: record.models.get(model, {}) for model in models}
    record.models.update({m: {**entry, "Fingerprint": {}} for m, entry in earlier.items() if entry})
    record.save_unused("failed", "the command was stopped while it wrote the outputs")

    shared = steps(None)
    record.renew(shared.publish(task) | {"Preprocessed": task.run.preprocessed}, same_scan)
    for model in models:
        own = steps(model)
        record.models[model] = _publish_model(task, record, own, model, earlier[model])
        if not (shared.complete and own.complete):  # The next command will try again.
            record.models[model]["Fingerprint"].pop("Uses", None)
    corrections = [record.content["Correction"]] if task.corrects else []
    aligned = bool(task.anatomy) and not record.content.get("Anatomy", {}).get("Reason")
    methods = describe_scan(task.plan.settings, task.run.preprocessed, corrections, aligned)
    record.save_used(task.fingerprint(), methods)


def _publish_model(
    task: Task, record: Record, steps: _Steps, model: str, earlier: dict[str, Any]
) -> dict[str, Any]:
    """Publish a model's files, remove those made from an earlier fit, and return its entry."""
    entry: dict[str, Any] = {"Description": MODELS[model].description, "Fingerprint": {}}
    before = earlier.get("Outputs", [])
    if f"fit_{model}" not in steps.outcome.products:
        failure = steps.outcome.failures.get(f"fit_{model}")
        reason = failure.reason if failure else "not run, because another step had failed"
        return entry | {"Status": "failed", "Reason": reason, "Warnings": [], "Outputs": before}

    settings = task.plan.settings
    entry |= steps.publish(task)
    methods = describe_model(
        settings,
        model,
        own_weights=model in task.plan.model_files,
        tissue_rules=entry.get("Tracking", {}).get("TissueRules"),
    )
    entry |= {
        "Status": "done",
        "Reason": None,
        "Methods": methods,
        "Fingerprint": task.fingerprint(model),
    }
    entry["Warnings"] += [
        f"Left undone, because another step had failed: {title}."
        for name, title in steps.titles.items()
        if name not in (*steps.outcome.products, *steps.outcome.failures)
    ]
    if settings.sloppy:
        entry["Warnings"].append("--sloppy was used: the outputs are for testing only.")
    same_fit = earlier.get("Fingerprint", {}).get("Fit") == entry["Fingerprint"]["Fit"]
    if same_fit and "Bundles" in earlier:  # Their files stay, even if they were not asked for.
        entry.setdefault("Bundles", earlier["Bundles"])
    kept = earlier.get("Provenance", {}) if same_fit else {}
    entry["Provenance"] = provenance(task, model, record.content, kept)
    entry["Outputs"] += record.sweep(before, entry["Outputs"], still_valid=same_fit)
    return entry


def _merged(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    """Join nested dictionaries, so that several steps can add to one key."""
    joined = dict(first)
    for key, value in second.items():
        nested = isinstance(value, Mapping) and isinstance(joined.get(key), Mapping)
        joined[key] = _merged(joined[key], value) if nested else value
    return joined
