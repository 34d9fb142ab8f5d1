"""Whether a scan can be used, judged from its QC record alone.

Only faults of the scan count. What is true of its protocol does not, and neither does what it
shows of the brain: a lesion, or a bundle that is damaged, is a finding.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

GRADES = ("good", "check", "poor")
Record = Mapping[str, Any]

MOTION, MASK, COLOURS, ANATOMY = "motion", "mask", "colours", "anatomy"
"""What follows a run's name in the ids of its pictures."""


@dataclass(frozen=True)
class Gauge:
    """A figure of quality, and its range in sound scans of whole adult brains.

    At `check`, and then at `poor`, it is a fault that `matters` in this way and shows in this
    `picture`. Limits below the usual range are met by falling to them.
    """

    title: str
    unit: str
    usual: tuple[float, float]
    check: float | None = None
    poor: float | None = None
    matters: str = ""
    picture: str = MASK

    @property
    def span(self) -> str:
        """The usual range in words."""
        return " to ".join(dict.fromkeys(f"{end:g}" for end in self.usual))

    def grade(self, value: float) -> str:
        """That of a scan with this value."""
        sign = -1 if self.check is not None and self.check < self.usual[0] else 1
        met = [
            limit is not None and sign * (value - limit) >= 0 for limit in (self.check, self.poor)
        ]
        return GRADES[sum(met)]


_WITHIN_A_VOLUME = "Movement during a volume cannot be corrected."
GAUGES = {
    "SNR": Gauge(
        "SNR of white matter at b=0",
        "",
        (8, 80),
        5,
        2.5,
        "Noise then raises FA and makes false fibres.",
        COLOURS,
    ),
    "MaskVolume": Gauge("Volume of the mask", "ml", (1000, 1900)),
    "CutFace": Gauge(
        "Size of a flat cut through the brain",
        "% of its widest section",
        (0, 60),
        70,
        None,
        "The scan holds only a part of the brain, so bundles and regions are cut.",
    ),
    "RemovedPercent": Gauge(
        "Voxels left out of the mask", "%", (0, 2), 5, 30, "They have no signal in some volumes."
    ),
    "NeighbourCorrelation": Gauge("Correlation of neighbouring directions", "", (0.7, 1)),
    "AxialDiffusivity": Gauge("Axial diffusivity of single fibres", "mm²/s", (1.2e-3, 2e-3)),
    "RadialDiffusivity": Gauge("Radial diffusivity of single fibres", "mm²/s", (1.5e-4, 5e-4)),
    "OddPercent": Gauge(
        "Volumes left out as spoilt",
        "%",
        (0, 0),
        2,
        25,
        "Their brightness contradicts their b-value.",
        COLOURS,
    ),
    "DroppedPercent": Gauge(
        "Volumes fitted with slices that lost signal",
        "%",
        (0, 0),
        2,
        25,
        "They bend the fibres in those slices.",
        COLOURS,
    ),
    "MeanFramewiseDisplacement": Gauge(
        "Mean displacement between volumes", "mm", (0, 1.2), 1.5, 3, _WITHIN_A_VOLUME, MOTION
    ),
    "MaxFramewiseDisplacement": Gauge("Largest displacement between volumes", "mm", (0, 4)),
    "JumpsPercent": Gauge(
        "Volumes after a jump of a voxel or more", "%", (0, 4), 6, 40, _WITHIN_A_VOLUME, MOTION
    ),
    "MaxTranslation": Gauge("Largest translation", "mm", (0, 4)),
    "MaxRotation": Gauge("Largest rotation", "degrees", (0, 3)),
    "MaxEddyShift": Gauge("Largest shift by eddy currents", "mm", (0, 4)),
    "ReplacedSlicesPercent": Gauge(
        "Slices replaced after losing signal",
        "%",
        (0, 0.5),
        1,
        10,
        "Their replacements are predictions, which hold no information of their own.",
        MOTION,
    ),
    "SignalDrift": Gauge("Signal drift", "%", (-5, 5)),
}
_MOSTLY = 0.5  # of the bundles; disease seldom takes so many, and a bad scan does


def readings(qc: Record) -> dict[str, float]:
    """The values of those `GAUGES` that a record has."""
    scan, corrected = qc.get("Input") or {}, qc.get("Correction") or {}
    found = {**scan, **scan.get("Motion", {}), **(qc.get("Calibration") or {}), **corrected}
    volumes, removed = scan.get("Shape", [0])[-1], scan.get("RemovedVoxels")
    for name, key in (("Odd", "OddVolumes"), ("Dropped", "DroppedSlices"), ("Jumps", "Jumps")):
        if volumes and found.get(key) is not None:
            found[f"{name}Percent"] = 100 * len(found[key]) / volumes
    if removed is not None and scan.get("MaskVoxels"):
        found["RemovedPercent"] = 100 * removed / (removed + scan["MaskVoxels"])
    return {name: found[name] for name in GAUGES if isinstance(found.get(name), int | float)}


def verdict_of(qc: Record, source: str) -> dict[str, Any]:
    """The `Grade` of the run named `source`, and its `Reasons`, the gravest first.

    Each has a `Text`, its own `Grade`, and the `Anchor` of its picture in the subject's report.
    A run that was skipped has no grade.
    """
    if qc.get("Status") == "skipped":
        return {"Grade": None, "Reasons": []}
    if qc.get("Status") != "used":
        failure = {"Text": f"Failed: {qc.get('Reason')}", "Grade": "poor", "Anchor": "runs"}
        return {"Grade": "poor", "Reasons": [failure]}
    faults = dict.fromkeys([*_of_the_table(qc), *_of_the_gauges(qc), *_of_the_steps(qc)])
    reasons = [
        {"Text": text, "Grade": grade, "Anchor": f"{source}_{picture}" if picture else source}
        for grade, text, picture in sorted(faults, key=lambda fault: -GRADES.index(fault[0]))
    ]
    return {"Grade": reasons[0]["Grade"] if reasons else "good", "Reasons": reasons}


_Fault = tuple[str, str, str]  # its grade, its sentence and its picture


def _of_the_table(qc: Record) -> Iterator[_Fault]:
    check = (qc.get("Input") or {}).get("GradientCheck") or {}
    if check.get("Passed") is False and not check.get("Corrected"):
        yield "poor", "The gradient table is wrong, so the fibres are mirrored or turned.", COLOURS
    elif check.get("Status") == "doubtful":
        yield "check", "The gradient table may be wrong, which would mirror the fibres.", COLOURS
    elif check.get("Status") == "inconclusive":
        yield "check", "The scan cannot show whether its gradient table is right.", COLOURS


def _of_the_gauges(qc: Record) -> Iterator[_Fault]:
    for name, value in readings(qc).items():
        gauge = GAUGES[name]
        if (grade := gauge.grade(value)) != "good":
            amount = f"{value:.3g} {gauge.unit}".strip()
            text = f"{gauge.title}: {amount}, where {gauge.span} is usual. {gauge.matters}"
            drawn = gauge.picture != MOTION or qc.get("Correction")  # another pipeline's is not
            yield grade, text, gauge.picture if drawn else COLOURS


def _of_the_steps(qc: Record) -> Iterator[_Fault]:
    corrected = qc.get("Correction") or {}
    if qc.get("Preprocessed") is False and not corrected:
        yield "check", "The scan is raw and was not corrected, so its motion is unknown.", MASK
    yield from (("check", text, MASK) for text in (qc.get("Input") or {}).get("Doubts", ()))
    yield from (("check", text, MOTION) for text in corrected.get("Doubts", ()))
    if (anatomy := qc.get("Anatomy") or {}).get("Reason") and "Likeness" in anatomy:
        yield "check", "The anatomical image does not match the scan.", ANATOMY
    cut = readings(qc).get("CutFace")
    whole = cut is not None and GAUGES["CutFace"].grade(cut) == "good"  # a slab cannot register
    for space, facts in (qc.get("Spaces") or {}).items():
        if facts.get("Plausible") is False:
            yield (
                "poor" if whole else "check",
                f"The registration to {space} failed.",
                f"in_{space}",
            )
    for model, entry in (qc.get("Models") or {}).items():
        if entry.get("Status") == "failed":
            yield "check", f"The model {model} could not be fitted.", ""
        else:
            yield from _of_the_bundles(entry.get("Bundles") or {}, f"{model}_bundles")


def _of_the_bundles(facts: Record, picture: str) -> Iterator[_Fault]:
    statuses = [tract["Status"] for tract in facts.get("Tracts", {}).values()]
    cut, lost = statuses.count("partial"), statuses.count("missing") + statuses.count("doubtful")
    if facts.get("Reason"):
        yield "check", facts["Reason"], picture
    if cut > max(0.25 * len(statuses), 2):  # the cerebellum's bundles are often cut
        yield "check", f"{cut} of {len(statuses)} bundles are only partly in view.", picture
    if lost > max(_MOSTLY * len(statuses), 2):
        yield "check", f"{lost} of {len(statuses)} bundles could not be traced.", picture
