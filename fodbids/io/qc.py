"""A run's QC file: what was done, with which warnings, and which files came of it.

Commands add to it, so one output folder can gather models over time. The layout is in
docs/outputs.md.
"""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from fodbids.io.derivatives import read_json_or_empty, write_json
from fodbids.io.naming import RunNames, entities
from fodbids.measures import USER, describe, in_order
from fodbids.verdict import verdict_of

SCHEMA_VERSION = 1
_LASTING = ("Models", "SchemaVersion", "Source")


class Record:
    """The QC file of one run, as last saved. Hold the run's lock while using it."""

    def __init__(self, names: RunNames, source: str) -> None:
        self.names = names
        self.content: dict[str, Any] = {
            "Warnings": [],
            "Models": {},
            **read_json_or_empty(names.qc),
            "SchemaVersion": SCHEMA_VERSION,
            "Source": source,
        }

    @property
    def models(self) -> dict[str, dict[str, Any]]:
        """The entry of each model that was ever run here."""
        return self.content["Models"]

    def is_current(self, fingerprint: Mapping[str, str], model: str | None = None) -> bool:
        """Whether the run's own outputs, or a model's, are all there and have this fingerprint."""
        entry = self.content if model is None else self.models.get(model, {})
        folder = self.names.qc.parent
        return fingerprint.items() <= entry.get("Fingerprint", {}).items() and all(
            (folder / name).is_file() for name in entry["Outputs"]
        )

    def holds_scan(self, key: str) -> bool:
        """Whether the files here came of this scan. After a failed command, the models tell."""
        entries = [self.content] if self.content.get("Fingerprint") else self.models.values()
        return {entry.get("Fingerprint", {}).get("Scan") for entry in entries} - {None} == {key}

    def warnings(self, models: Iterable[str]) -> list[str]:
        """The run's warnings, then those of some models."""
        return self.content["Warnings"] + [
            f"{model}: {warning}"
            for model in models
            for warning in self.models.get(model, {}).get("Warnings", ())
        ]

    def sweep(
        self, before: Collection[str], now: Collection[str], *, still_valid: bool
    ) -> list[str]:
        """Delete the files listed `before` that no longer match those written `now`.

        If the fit is `still_valid`, only other formats of a rewritten tractogram go, as they
        share its sidecar, its earlier weights, and named bundles that a rewritten table no longer
        has. Returns the names that stay.
        """
        rewritten = {name.partition(".")[0] for name in now}
        for made, weighted in (("_tractogram", "_weights"), ("_meas-count", "_meas-weighted")):
            rewritten |= {stem.replace(made, weighted) for stem in rewritten}
        if any("_desc-bundles_" in name for name in now):
            rewritten |= {name.partition(".")[0] for name in before if "_tract-" in name}
        kept = []
        for path in sorted(self.names.qc.parent.iterdir()):
            if path.name in before and path.name not in now:
                if still_valid and path.name.partition(".")[0] not in rewritten:
                    kept.append(path.name)
                else:
                    path.unlink()
        return kept

    def renew(self, entry: Mapping[str, Any], same_scan: bool) -> None:
        """Take the run's own new facts, warnings and outputs in place of the earlier ones.

        With the `same_scan`, what an earlier command made besides them stays, and stays listed.
        """
        earlier = self.content
        kept = self.sweep(earlier.get("Outputs", []), entry["Outputs"], still_valid=same_scan)
        self.content = {key: earlier[key] for key in earlier if same_scan or key in _LASTING}
        for key, value in entry.items():
            joins = same_scan and isinstance(value, dict) and isinstance(earlier.get(key), dict)
            self.content[key] = earlier[key] | value if joins else value
        self.content["Outputs"] = [*entry["Outputs"], *kept]

    def save_used(self, fingerprint: Mapping[str, str], methods: str) -> None:
        """Write that the run's own outputs are in place; `methods` says how they were made."""
        done = {name: entry for name, entry in self.models.items() if entry["Status"] == "done"}
        self.content["Warnings"] += [
            f"The outputs of {name} were made earlier, from other inputs or settings."
            for name, entry in done.items()
            if not fingerprint.items() <= entry["Fingerprint"].items()
        ]
        methods = "\n\n".join([methods, *(entry["Methods"] for entry in done.values())])
        self.content.update(Status="used", Reason=None, Fingerprint=fingerprint, Methods=methods)
        self.save()

    def save_unused(self, status: str, reason: str) -> None:
        """Write that the run was `skipped` or has `failed`. Earlier outputs are left alone."""
        self.content.update(Status=status, Reason=reason, Warnings=[], Fingerprint={})
        self.save()

    def save(self) -> None:
        """Write it as it stands, with the verdict that follows from it."""
        self.content["Verdict"] = verdict_of(self.content, self.names.source)
        write_json(self.names.qc, dict(sorted(self.content.items())))


def further_maps(names: RunNames, qc: Mapping[str, Any]) -> dict[str, Path]:
    """A run's maps of microstructure and those of the user, by the names of their measures."""
    found = {}
    for path in map(names.qc.with_name, qc.get("Outputs", ())):
        model, param = (entities(path.name).get(key, "") for key in ("model", "param"))
        name = param.replace("+", "_") if model == USER else f"{model}_{param}"
        if path == names.dwimap(model, param) and describe(name).source == model:
            found[name] = path
    return {name: found[name] for name in in_order(found)}
