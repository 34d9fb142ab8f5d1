"""Whether a scan can be used."""

import copy

import numpy as np
import pytest

from fodbids.inputs.masking.shapes import cut_face
from fodbids.verdict import GAUGES, verdict_of

SOUND = {
    "Status": "used",
    "Preprocessed": False,
    "Warnings": ["The 20 directions at b=1000 determine spherical harmonics up to order 4."],
    "Input": {
        "Shape": [96, 96, 60, 65],
        "CutFace": 20,
        "MaskVoxels": 180_000,
        "RemovedVoxels": 150,
        "GradientCheck": {"Status": "passed", "Passed": True},
    },
    "Calibration": {"SNR": 20},
    "Correction": {"MeanFramewiseDisplacement": 0.5, "Jumps": [9], "ReplacedSlicesPercent": 0.1},
    "Spaces": {"MNI": {"Plausible": True}},
    "Models": {"deep": {"Status": "done"}},
}


def changed(changes):
    record = copy.deepcopy(SOUND)
    for path, value in changes.items():
        *parents, last = path.split(".")
        part = record
        for key in parents:
            part = part[key]
        part[last] = value
    return record


def bundles(**counts):
    statuses = [status for status, count in counts.items() for _ in range(count)]
    return {"Models.deep.Bundles": {"Tracts": {n: {"Status": s} for n, s in enumerate(statuses)}}}


@pytest.mark.parametrize(
    ("changes", "grade", "picture"),
    [
        ({"Correction.Jumps": [*range(7)]}, "check", "motion"),
        ({"Correction.MeanFramewiseDisplacement": 3.5}, "poor", "motion"),
        ({"Correction.ReplacedSlicesPercent": 3}, "check", "motion"),
        ({"Correction.Doubts": ["The correction was dropped."]}, "check", "motion"),
        ({"Correction": None}, "check", "mask"),
        ({"Input.DroppedSlices": [{}] * 3}, "check", "colours"),
        ({"Input.GradientCheck": {"Status": "failed", "Passed": False}}, "poor", "colours"),
        ({"Input.GradientCheck": {"Status": "doubtful"}}, "check", "colours"),
        ({"Input.CutFace": 98}, "check", "mask"),
        ({"Calibration.SNR": 4}, "check", "colours"),
        ({"Calibration.SNR": 2}, "poor", "colours"),
        ({"Spaces.MNI.Plausible": False}, "poor", "in_MNI"),
        ({"Spaces.MNI.Plausible": False, "Input.CutFace": 100}, "check", "in_MNI"),
        (bundles(found=12, partial=14), "check", "deep_bundles"),
        (bundles(found=6, missing=20), "check", "deep_bundles"),
    ],
)
def test_a_fault_lowers_the_grade_and_names_its_picture(changes, grade, picture):
    found = verdict_of(changed(changes), "sub-1")
    assert found["Grade"] == found["Reasons"][0]["Grade"] == grade
    assert f"sub-1_{picture}" in [reason["Anchor"] for reason in found["Reasons"]]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"Input.GradientCheck": {"Status": "failed", "Passed": False, "Corrected": True}},
        bundles(found=8, interrupted=14, missing=2, partial=2),
    ],
)
def test_the_protocol_a_mended_table_and_damage_are_no_faults(changes):
    assert verdict_of(changed(changes), "sub-1") == {"Grade": "good", "Reasons": []}


def test_the_gravest_reason_leads():
    found = verdict_of(changed({"Calibration.SNR": 4, "Spaces.MNI.Plausible": False}), "sub-1")
    assert [reason["Grade"] for reason in found["Reasons"]] == ["poor", "check"]
    assert "4, where 8 to 80 is usual" in found["Reasons"][1]["Text"]


@pytest.mark.parametrize("gauge", GAUGES.values(), ids=GAUGES)
def test_every_limit_lies_outside_the_usual_range_and_is_explained(gauge):
    assert [gauge.grade(end) for end in gauge.usual] == ["good", "good"]
    assert bool(gauge.matters) == (gauge.check is not None)


@pytest.mark.parametrize("axis", range(3))
def test_half_a_brain_has_a_large_flat_face_even_within_the_image(brain, axis):
    mask, limit = brain.scan.mask, GAUGES["CutFace"].check / 100
    half = mask & (np.indices(mask.shape)[axis] > np.argwhere(mask)[:, axis].mean())
    assert cut_face(mask) < limit < cut_face(half)
