from types import SimpleNamespace

import numpy as np
import pytest

from fodbids.io.tsv import write_tsv
from fodbids.reports.cohort import MEASURES, Comparison, quality_rows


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
    runs = [
        SimpleNamespace(
            subject=str(snr),
            source=f"sub-{snr}",
            used=True,
            qc={"Status": "used", "Calibration": {"SNR": snr}},
            gradient_check={},
            mean_fa=lambda: None,
        )
        for snr in (5, 29, 30, 31, 32, 60)
    ]
    assert [found["outliers"] for found in quality_rows(runs)] == ["snr", "", "", "", "", ""]


def test_text_stays_in_its_cell(tmp_path):
    values = ["a\tb\r\nc\u2028d", "=1+1", '"open', -1.5, np.float32("nan"), None, True, 0]
    write_tsv(tmp_path / "table.tsv", ["x", "y"], [{"x": value, "y": 1} for value in values])
    lines = (tmp_path / "table.tsv").read_text().splitlines()[1:]
    expected = ["a b c d", "'=1+1", "'\"open", "-1.5", "n/a", "n/a", "true", "0"]
    assert lines == [f"{cell}\t1" for cell in expected]
