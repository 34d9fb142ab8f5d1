"""How runs were scanned, in words that are equal where that is."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import median
from typing import Any

from fodbids.group.measurements import visit_of
from fodbids.io.stored import StoredRun
from fodbids.notices import Notice
from fodbids.statistics.variables import listed

UNKNOWN = "unknown"
_MACHINE = {
    "DeviceSerialNumber": "serial number",
    "StationName": "station",
    "InstitutionName": "institution",
}
_SAME_ECHO = 1.03  # some scanners choose the shortest echo time anew for each head
_SAME_SHELL = 1.07  # 995 or 1050 for 1000, but not 900
OF_B_VALUES = ("shells", "the tensor's b-values", "Shells of ")
"""How the names start of those facts of a run that are lists of b-values."""
_UNWEIGHTED = 50  # s/mm²
_OPPOSITE = dict(zip("RLAPSI", "LRPAIS", strict=True))


def protocols(runs: Sequence[StoredRun]) -> dict[str, list[str]]:
    """The variables that say how each run was scanned and corrected."""
    sizes = (sorted(run.qc.get("Input", {}).get("VoxelSize", ())) for run in runs)
    return {
        "scanner": scanners(runs),
        "shells": shells(runs),
        "voxel_size": ["×".join(f"{size:.2g}" for size in own) for own in sizes],
        "correction": [
            "+".join((run.qc.get("Correction") or {}).get("Steps", ()))
            or ("preprocessed" if run.qc.get("Preprocessed") else "none")
            for run in runs
        ],
    }


def scanners(runs: Sequence[StoredRun]) -> list[str]:
    """The scanner's model, and whatever tells apart the runs of one model.

    That is the machine, the echo time and the phase encoding. The runs of a session share the last.
    """
    facts = [run.qc.get("Input", {}).get("Acquisition", {}) for run in runs]
    models = [_model(own) for own in facts]
    encodings: dict[tuple[str, str], set[str]] = defaultdict(set)
    for run in runs:
        encodings[visit_of(run.source)].update(_encodings(run))
    echoes = [[1000 * time for time in _numbers(own.get("EchoTime"))] for own in facts]
    machines = [[str(own.get(key) or "") for own in facts] for key in _MACHINE]
    details = [
        [own and f"TE {own} ms" for own in _named(echoes, _SAME_ECHO)],
        ["+".join(sorted(encodings[visit_of(run.source)])) for run in runs],
    ]
    marks: list[list[str]] = [[] for _ in models]
    for model in set(models):
        own = [place for place, other in enumerate(models) if other == model]
        machine = max(machines, key=lambda names: len({names[place] for place in own}))
        for detail in (machine, *details):
            if len({detail[place] for place in own}) > 1:
                for place in own:
                    marks[place].append(detail[place])
    told = (" ".join(filter(None, own)) for own in marks)
    return [
        f"{model or UNKNOWN} ({own})" if own else model or UNKNOWN
        for model, own in zip(models, told, strict=True)
    ]


def shells(runs: Sequence[StoredRun]) -> list[str]:
    """The b-values that were fitted, such as `b=1000+2000`."""
    return [f"b={own}" for own in _named([*map(_b_values, runs)], _SAME_SHELL)]


def acquisition_of(run: StoredRun) -> dict[str, Any]:
    """What is known of a run's scanner and protocol, as JSON that `unlike` can compare later."""
    facts = run.qc.get("Input", {}).get("Acquisition", {})
    found = {
        "scanner model": _model(facts),
        **{name: facts.get(key) for key, name in _MACHINE.items()},
        "echo time": _numbers(facts.get("EchoTime")),
        "phase encoding": "+".join(sorted(_encodings(run))),
        "shells": _b_values(run),
    }
    return {name: value for name, value in found.items() if value}


def unlike(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """The things in which two of those differ, as far as both know them."""
    pairs = {
        name: comparable(name, [first[name], second[name]]) for name in first if name in second
    }
    return [name for name, (one, other) in pairs.items() if one != other]


def comparable(name: str, values: list[Any]) -> list[Any]:
    """Some runs' values of one fact, with b-values and echo times that are near made equal."""
    if name == "echo time":
        return _named(values, _SAME_ECHO)
    return _named(values, _SAME_SHELL) if name.startswith(OF_B_VALUES) else values


def mixed_protocols(runs: Sequence[StoredRun]) -> Iterator[Notice]:
    """Differences in scanning that change every measure."""
    used = [run for run in runs if run.used]
    found = {"shells": shells(used), "scanners": scanners(used)}
    if all(run.qc.get("Tensor", {}).get("Shells") == _b_values(run) for run in used):
        del found["shells"]  # the warning on the tensor's b-values says the same
    for plural, labels in found.items():
        kinds = defaultdict(list)
        for run, kind in zip(used, labels, strict=True):
            kinds[kind].append(run.source)
        kinds.pop(UNKNOWN, None)
        if len(kinds) > 1:
            named = 3 if len(kinds) <= 3 else 1
            each = [f"{kind} in {listed(own, named)}" for kind, own in sorted(kinds.items())]
            shown = "; ".join(each[:8]) + f"; and {len(each) - 8} more" * (len(each) > 8)
            text = f"The tables and means pool different {plural}, whose measures differ: {shown}."
            yield Notice("Group", text)


def _b_values(run: StoredRun) -> list[float]:
    found = run.qc.get("Input", {}).get("Shells", ())
    return [own["BValue"] for own in found if own.get("Used") and own["BValue"] >= _UNWEIGHTED]


def _model(facts: dict[str, object]) -> str:
    """Such as `Siemens Prisma 3T`, with neither maker nor field said twice."""
    maker, name = (str(facts.get(key) or "") for key in ("Manufacturer", "ManufacturersModelName"))
    maker = "" if name.casefold().startswith(maker.casefold()) else maker
    fields = _numbers(facts.get("MagneticFieldStrength"))  # a 3 T magnet may say 2.89
    field = "+".join(f"{round(2 * tesla) / 2 if tesla > 1 else tesla:g}" for tesla in fields)
    said = re.search(r"\d ?T(?![a-z])", name)
    return " ".join(filter(None, [maker, name, f"{field}T" if field and not said else ""]))


def _encodings(run: StoredRun) -> Iterator[str]:
    """As `AP` if the image's axes are known, since `j` is either, by the way it is stored."""
    axes = run.qc.get("Input", {}).get("Orientation")
    for axis, sign in re.findall(r"([ijk])(-?)", str(run.phase_encoding or "")):
        if axes:
            end = axes["ijk".index(axis)]
            yield end + _OPPOSITE[end] if sign else _OPPOSITE[end] + end
        else:
            yield axis + sign


def _numbers(value: object) -> list[float]:
    """A record lists the values of merged runs in one text."""
    return [float(own) for own in re.findall(r"\d+\.?\d*(?:e-?\d+)?", str(value or ""))]


def _named(values: Sequence[Iterable[float]], same: float) -> list[str]:
    """Each run's values, named by their range among all runs' that lie within a ratio."""
    clusters: list[list[float]] = []
    for value in sorted({value for own in values for value in own}):
        if clusters and value <= same * median(clusters[-1]):
            clusters[-1].append(value)
        else:
            clusters.append([value])
    names = {
        value: "–".join(dict.fromkeys(f"{end:.5g}" for end in (own[0], own[-1])))
        for own in clusters
        for value in own
    }
    return ["+".join(dict.fromkeys(names[value] for value in sorted(own))) for own in values]
