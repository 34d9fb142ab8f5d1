"""The samples and the doubts that come of processed runs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from fodbids.bundles.files.tables import STATUSES
from fodbids.core.parallel import Workers
from fodbids.core.shells import B0_THRESHOLD
from fodbids.group.analyses.registry import ANALYSES
from fodbids.group.cohort import Cohort
from fodbids.group.measurements import Measurements
from fodbids.group.processing import processing
from fodbids.group.scanning import UNKNOWN, acquisition_of
from fodbids.io.stored import StoredRun
from fodbids.normative.conditions import VOLUMES
from fodbids.normative.sample import Facts, Sample
from fodbids.notices import Notice
from fodbids.statistics.variables import listed
from fodbids.verdict import verdict_of

KINDS = [name for name, entry in ANALYSES.items() if entry.normed]


def sample_of(cohort: Cohort, data: Mapping[str, Measurements]) -> Sample:
    """A cohort, with what was gathered of any of its runs."""
    parts = {part for kind in data or KINDS for part in ANALYSES[kind].rests_on}
    chosen = {kind: own.only(cohort.scope.measures) for kind, own in data.items()}
    sizes = cohort.figures["voxel_size"]
    return Sample(
        cohort.sources,
        cohort.visits,
        {kind: _for_all(own, cohort.sources) for kind, own in chosen.items() if own.measures},
        cohort.people,
        [
            {"scanner model": UNKNOWN, "voxel size": size} | acquisition_of(run) | _volumes(run)
            for run, size in zip(cohort.runs, sizes, strict=True)
        ],
        [_method(run, cohort.scope.model, [*parts]) for run in cohort.runs],
        cohort.figures,
    )


def gather(cohort: Cohort) -> dict[str, Measurements]:
    """Read the runs' own tables, as the group level does."""
    found = {}
    for name in KINDS:
        kind = ANALYSES[name].load()
        if runs := [run for run in cohort.runs if not kind.lacks(run, cohort.scope)]:
            found[name] = kind(runs, cohort.scope).gather(Workers()).data
    return found


def run_notices(run: StoredRun, model: str) -> Iterator[Notice]:
    """What a scan's own report says that bears on its scores."""
    verdict = verdict_of(run.qc, run.source)
    if verdict["Grade"] != "good":
        reasons = " ".join(reason["Text"] for reason in verdict["Reasons"])
        text = f"Its verdict is {verdict['Grade']}, and a bad scan can stand out too. {reasons}"
        yield Notice("The scan", text, grave=verdict["Grade"] == "poor")
    tracts = run.bundles(model).get("Tracts", {})
    for status in (own for own in STATUSES if own != "found"):
        if names := [name for name, own in tracts.items() if own.get("Status") == status]:
            text = f"The scan's report has {listed(names)} as {status}."
            yield Notice("Bundles", text, grave=status in ("interrupted", "missing"))


def _volumes(run: StoredRun) -> dict[str, int]:
    shells = run.qc.get("Input", {}).get("Shells", ())
    count = sum(own.get("VolumesUsed", 0) for own in shells if own["BValue"] >= B0_THRESHOLD)
    return {VOLUMES: count} if count else {}


def _method(run: StoredRun, model: str, parts: Sequence[str]) -> Facts:
    found = processing(run, model, parts)
    if "Bundles" in parts and (bundles := run.bundles(model)):
        found["the method of the profiles"] = bundles.get("Method", 1)
        for name, own in bundles.get("Tracts", {}).items():
            found |= {f"the definition of {name}": own["Definition"]} if "Definition" in own else {}
    return found


def _for_all(data: Measurements, sources: list[str]) -> Measurements:
    """With a row for each source, which is NaN if it had none."""
    if data.sources == sources:
        return data
    values = np.full((len(sources), *data.values.shape[1:]), np.nan, data.values.dtype)
    rows = {source: row for row, source in enumerate(sources)}
    values[[rows[source] for source in data.sources]] = data.values
    return replace(data, sources=sources, values=values)
