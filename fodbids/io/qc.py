"""A run's QC file: what was done, with which warnings, and which files came of it.

Commands add to it, so one output folder can gather models over time. The layout is in
docs/outputs.md.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from fodbids.io.derivatives import read_json, write_json
from fodbids.io.naming import RunNames

SCHEMA_VERSION = 1


class Record:
    """The QC file of one run, as last saved. Hold the run's lock while using it."""

    def __init__(self, names: RunNames, source: str) -> None:
        self.names = names
        self.content: dict[str, Any] = {
            "Warnings": [],
            "Models": {},
            **read_json(names.qc),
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
        return entry.get("Fingerprint") == fingerprint and all(
            (folder / name).is_file() for name in entry["Outputs"]
        )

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
        share its sidecar. Returns the names that stay.
        """
        rewritten = {name.partition(".")[0] for name in now}
        kept = []
        for path in sorted(self.names.qc.parent.iterdir()):
            if path.name in before and path.name not in now:
                if still_valid and path.name.partition(".")[0] not in rewritten:
                    kept.append(path.name)
                else:
                    path.unlink()
        return kept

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
        write_json(self.names.qc, self.content)

    def save_unused(self, status: str, reason: str) -> None:
        """Write that the run was `skipped` or has `failed`. Earlier outputs are left alone."""
        self.content.update(Status=status, Reason=reason, Warnings=[], Fingerprint={})
        write_json(self.names.qc, self.content)
