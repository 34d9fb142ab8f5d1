"""The motion of preprocessed input is that which its pipeline recorded."""

import pytest

from fodbids.inputs.datasets.layout import find_runs
from fodbids.inputs.datasets.pipelines import find_pipeline_runs
from fodbids.inputs.reading.findings import Findings
from fodbids.inputs.reading.motion import record_motion
from fodbids.inputs.reading.scans import read_scan
from fodbids.io.raw_dataset import write_scan
from fodbids.simulation.phantom import crossing_phantom

POSES = "0 0 0 0 0 0\n0.1 0 -0.1 0 0 0\n0.1 0 -0.1 0.004 0 -0.004\n"  # steps of 0.2 and 0.4 mm
NAMED = "trans_x trans_y trans_z rot_x rot_y rot_z\n" + POSES


@pytest.mark.parametrize(
    ("name", "content", "mean"),
    [
        ("desc-confounds_timeseries.tsv", "b\tframewise_displacement\n0\t\n1\t0.2\n1\t0.4\n", 0.3),
        ("confounds.tsv", "framewise_displacement\n0\n0.2\n0.4\n", 0.3),
        ("confounds.tsv", NAMED.replace(" ", "\t"), 0.3),
        ("dwi.eddy_parameters", POSES.replace("\n", " 9 9\n"), 0.3),
        ("run-2_confounds.tsv", NAMED, None),
    ],
)
def test_the_confounds_beside_a_scan_give_its_motion(tmp_path, name, content, mean):
    dwi = write_scan(tmp_path, "sub-01_space-ACPC_desc-preproc", crossing_phantom(size=12).scan)
    dwi.with_name(f"sub-01_{name}").write_text(content)
    (tmp_path / "dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.10.1"}')
    (run,) = find_runs(tmp_path).used
    assert read_scan(run).qc.get("Motion", {}).get("MeanFramewiseDisplacement") == mean
    assert (dwi.with_name(f"sub-01_{name}") in run.files) == bool(mean)


def test_a_pipelines_eddy_parameters_are_found(tmp_path):
    for name in ("PREPROCESSED/dwmri.nii.gz", "EDDY/eddy_results.eddy_parameters"):
        (path := tmp_path / "a" / name).parent.mkdir(parents=True)
        path.write_text(POSES)
    (run,), findings = find_pipeline_runs(tmp_path, "prequal"), Findings()
    record_motion([run.confounds], findings)
    assert findings.qc["Motion"]["MaxFramewiseDisplacement"] == 0.4


@pytest.mark.parametrize("content", ["", "a\tb\n1\t2\n", "framewise_displacement\nn/a\n"])
def test_damaged_confounds_cost_only_the_motion(tmp_path, content):
    (path := tmp_path / "sub-01_confounds.tsv").write_text(content)
    record_motion([path], findings := Findings())
    assert "Motion" not in findings.qc and path.name in findings.warnings[0]
