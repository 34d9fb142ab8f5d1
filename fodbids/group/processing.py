"""Whether runs were processed alike, by the record that each keeps of what shaped its numbers."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from fodbids.group.scanning import OF_B_VALUES, comparable
from fodbids.io.stored import StoredRun
from fodbids.notices import Notice
from fodbids.statistics.variables import listed

_VERSION, _UNRECORDED = "fodbids version", "0.3 or earlier"
_MOST_KINDS = 5
_PROCESS_ALIKE = (
    "That alone can give findings. Process them alike, or leave some out with --exclude."
)
_ONE_PROTOCOL = (
    "Diffusivities fall as b rises, and the fit's other measures change too. Compare people only "
    "within one protocol, as --site shells does."
)


def processing(run: StoredRun, model: str, parts: Collection[str] = ()) -> dict[str, Any]:
    """The settings in some parts of a run's record, by default all.

    Version 0.3 kept no record. Of its settings, only `--sloppy` has left a trace.
    """
    entry = run.qc["Models"][model]
    record = entry.get("Provenance") or {
        "Fit": {_VERSION: _UNRECORDED},
        "Bundles": {"--sloppy": any("--sloppy" in text for text in entry.get("Warnings", ()))},
    }
    chosen = (own for part, own in record.items() if not parts or part in parts)
    return {name: value for own in chosen for name, value in own.items()}


def unlike_processing(
    runs: Sequence[StoredRun], model: str, parts: Collection[str] = ()
) -> Iterator[Notice]:
    """A notice for each setting that differs between the runs that have it."""
    values: dict[str, dict[str, Any]] = defaultdict(dict)
    for run in runs:
        for name, value in processing(run, model, parts).items():
            values[name][run.source] = value
    for name, by_run in values.items():
        kinds = defaultdict(list)
        for source, value in zip(by_run, comparable(name, [*by_run.values()]), strict=True):
            kinds[in_words(value)].append(source)
        if len(kinds) > 1:
            ordered = sorted(kinds.items(), key=lambda kind: len(kind[1]))
            each = [f"{value} in {listed(own)}" for value, own in ordered[:-1][:_MOST_KINDS]]
            each += [f"{ordered[-1][0]} in {listed(ordered[-1][1], 3)}"]
            advice = _ONE_PROTOCOL if name.startswith(OF_B_VALUES) else _PROCESS_ALIKE
            text = f"Runs of {model} are pooled that differ in {name}: {'; '.join(each)}. {advice}"
            yield Notice("Processing", text, grave=True)


def in_words(value: Any) -> str:
    """A setting's value, as a warning quotes it."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return " ".join(map(in_words, value)) or "none"
    return "none" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)
