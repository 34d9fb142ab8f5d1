"""What a reader of a group's results must know about its runs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from fodbids.group.runs import own_models
from fodbids.group.scanning import shells
from fodbids.io.stored import StoredRun
from fodbids.notices import Notice
from fodbids.statistics.variables import listed

WRONG_TABLE = (
    "The gradient table looks wrong, so the run is left out of plots, tests and means. "
    "Fix the table or pass --correct-gradients at the participant level."
)


def exclusions(
    runs: Sequence[StoredRun], models: Sequence[str], spaces: Sequence[str]
) -> Iterator[Notice]:
    """Whatever is missing from a table, a test or a mean, and why."""
    atlases = {atlas for run in runs for m in own_models(run, models) for atlas in run.atlases(m)}
    for run in runs:
        if run.qc.get("Status") == "failed":
            yield Notice(run.source, f"Failed: {run.qc.get('Reason')}", grave=True)
        if not run.used:
            continue
        if run.wrong_gradients:
            yield Notice(run.source, WRONG_TABLE, grave=True)
        elif run.suspect_gradients:
            text = "The gradient table may be wrong. The run is kept; check its own report."
            yield Notice(run.source, text, grave=True)
        if missing := sorted(set(models) - set(run.models)):
            yield Notice(run.source, f"Has no current results of {', '.join(missing)}.")
        own = own_models(run, sorted(set(models)))
        for space in spaces:
            if (found := run.registration(space)) and not found.get("Plausible"):
                ending = "looks wrong" if "Dice" in found else "failed"
                text = f"The registration to {space} {ending}, so the means leave the run out."
                yield Notice(run.source, text, grave=True)
            elif absent := [model for model in own if space not in run.spaces(model)]:
                yield Notice(run.source, f"Has no results of {', '.join(absent)} in {space}.")
        for atlas in sorted(atlases):
            if absent := [model for model in own if atlas not in run.atlases(model)]:
                yield Notice(run.source, f"Has no regions of {atlas} for {', '.join(absent)}.")
        for atlas, empty in run.empty_regions.items():
            text = f"Has empty regions of {atlas}: {listed(empty)}."
            yield Notice(run.source, f"{text} They lower the mean counts of their connections.")


def merged(notices: Iterable[Notice]) -> list[Notice]:
    """With one notice for all that say the same."""
    about = defaultdict(list)
    for notice in dict.fromkeys(notices):
        about[notice.text, notice.grave].append(notice.about)
    return [Notice(listed(own), text, grave) for (text, grave), own in about.items()]


def unlike_runs(runs: Sequence[StoredRun], spaces: Sequence[str]) -> Iterator[Notice]:
    """Runs that were processed less thoroughly than others of the group."""
    used = [run for run in runs if run.used]
    if any("Correction" in run.qc for run in used):
        for run in used:
            if "Correction" not in run.qc and not run.qc.get("Preprocessed"):
                yield Notice(run.source, "Is raw and was not corrected, unlike other runs.")
    for space in spaces:
        sound = [run for run in used if run.registration(space).get("Plausible")]
        affine = [run for run in sound if not run.registration(space).get("Nonlinear")]
        for run in affine if affine != sound else ():
            text = f"Unlike other runs it was registered to {space} only affinely, which blurs"
            yield Notice(run.source, f"{text} the means. Run the participant level again.")


def unlike_rescans(pairs: Iterable[tuple[StoredRun, StoredRun]]) -> Iterator[Notice]:
    """Differences between two scans that lower their consistency under every model."""
    for first, run in pairs:
        encodings = {first.phase_encoding, run.phase_encoding} - {None}
        if len(encodings) > 1 and not (_undistorted(first) and _undistorted(run)):
            text = (
                f"Its phase encoding differs from that of {first.source} and is uncorrected, so "
                "distortion lowers their consistency under every model."
            )
            yield Notice(run.source, text)
        if len({*shells([first, run])}) > 1:
            text = f"Its shells differ from those of {first.source}, so it is no exact rescan."
            yield Notice(run.source, text)


def _undistorted(run: StoredRun) -> bool:
    steps = run.qc.get("Correction", {}).get("Steps", ())
    return bool(run.qc.get("Preprocessed")) or "fieldmaps" in steps
