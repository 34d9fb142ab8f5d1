from types import SimpleNamespace

import numpy as np
import pytest

from fodbids.group.agreement import MEASURES, Comparison
from fodbids.group.notices import unlike_rescans
from fodbids.group.quality import quality_rows
from fodbids.group.runs import rescans
from fodbids.io.tsv import write_tsv


def row(source, model, value, included=True):
    labels = {"participant_id": source[:5], "source": source, "model": model, "included": included}
    return labels | dict.fromkeys(MEASURES, value)


def test_subjects_are_the_units_and_only_shared_sound_runs_are_paired():
    rows = [row(f"sub-1_run-{n}", "a", value) for n, value in enumerate([1, 2, 3])]
    rows += [row(f"sub-1_run-{n}", "b", 0) for n in range(3)]
    rows += [row("sub-2_run-1", "a", 4), row("sub-2_run-1", "b", 0), row("sub-2_run-2", "a", 90)]
    rows += [row("sub-3", "a", 70, included=False), row("sub-3", "b", 0, included=False)]
    test = Comparison("agreement", rows).tests()[0]
    assert (test["first"], test["second"], test["count"]) == ("a", "b", 2)
    assert (test["difference"], test["t"]) == pytest.approx((3, 3))


def test_a_low_snr_is_an_outlier_and_a_high_one_is_not():
    runs = [stored("sub-1", Calibration={"SNR": snr}) for snr in (5, 29, 30, 31, 32, 60)]
    assert [found["outliers"] for found in quality_rows(runs)] == ["snr", "", "", "", "", ""]


def test_text_stays_in_its_cell(tmp_path):
    values = ["a\tb\r\nc\u2028d", "=1+1", '"open', -1.5, np.float32("nan"), None, True, 0]
    write_tsv(tmp_path / "table.tsv", ["x", "y"], [{"x": value, "y": 1} for value in values])
    lines = (tmp_path / "table.tsv").read_text().splitlines()[1:]
    expected = ["a b c d", "'=1+1", "'\"open", "-1.5", "n/a", "n/a", "true", "0"]
    assert lines == [f"{cell}\t1" for cell in expected]


def stored(source, images=(), **qc):
    return SimpleNamespace(
        subject=source[4:5],
        source=source,
        used=True,
        models=["csd"],
        wrong_gradients=False,
        qc={"Status": "used", "Input": {"Images": images}, **qc},
        gradient_check={},
        phase_encoding=source[-2:],
        mean_fa=lambda: None,
    )


def test_much_motion_is_an_outlier_and_a_trace_in_a_still_group_is_not():
    figures = [(0.1, 0, 1), (0.11, 0, -1), (0.12, 0, 1), (0.1, 0, 2), (0.4, 0.1, 1), (2, 3, -20)]
    keys = ("MeanFramewiseDisplacement", "ReplacedSlicesPercent", "SignalDrift")
    runs = [stored("sub-1", Correction=dict(zip(keys, own, strict=True))) for own in figures]
    runs[-1].qc["Correction"] |= {"Steps": ["motion", "drift"], "OutOfViewVoxels": 7}
    *still, moved, uncorrected = quality_rows([*runs, stored("sub-2")])
    assert not any(found["outliers"] for found in (*still, uncorrected))
    assert moved["outliers"] == "mean_framewise_displacement,replaced_slices_percent,signal_drift"
    assert (moved["corrections"], moved["out_of_view_voxels"]) == ("motion,drift", 7)
    assert uncorrected["mean_framewise_displacement"] is None


@pytest.mark.parametrize(
    ("endings", "pairs"),
    [
        ("ses-1 ses-2 ses-2_run-2", [(0, 1), (0, 2)]),
        ("dir-AP dir-PA", [(0, 1)]),
        ("acq-high acq-low rec-a rec-b", []),
        ("space-ACPC space-T1w space-T1w_res-2", []),
        ("ses-1_acq-a ses-1_acq-b ses-2_acq-a ses-2_acq-b", [(0, 2), (1, 3)]),
        ("ses-1_space-ACPC ses-1_space-T1w ses-2_space-ACPC ses-2_space-T1w", [(0, 2)]),
        ("ses-1_space-T1w ses-2_space-ACPC", [(0, 1)]),
    ],
)
def test_a_rescan_is_another_measurement_under_one_protocol(endings, pairs):
    runs = [stored(f"sub-1_{ending}") for ending in endings.split()] + [stored("sub-2_ses-2")]
    assert [tuple(map(runs.index, pair)) for pair in rescans(runs, ["csd"])] == pairs


def test_a_merged_run_is_no_rescan_of_its_parts():
    runs = [stored("sub-1", "ab"), stored("sub-1_run-1", "a"), stored("sub-1_run-2", "b")]
    assert list(rescans(runs, ["csd"])) == [(runs[1], runs[2])]


def test_opposed_rescans_are_warned_of_unless_both_were_undistorted():
    done = {"Correction": {"Steps": ["fieldmaps"]}}
    first = stored("sub-1_dir-AP", **done)
    assert not list(unlike_rescans([(first, stored("sub-1_dir-PA", **done))]))
    (notice,) = unlike_rescans([(first, stored("sub-1_dir-PA", Correction={"Steps": ["eddy"]}))])
    assert "phase encoding differs" in notice.text
