import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from fodbids.cli.main import main
from fodbids.core.scan import unmask
from fodbids.inputs.datasets import validator
from fodbids.inputs.datasets.validator import validator_errors
from fodbids.io.derivatives import write_json
from fodbids.io.images import save_image


def test_only_the_requested_subjects_are_judged(tmp_path, write_bids, phantom):
    root = write_bids(tmp_path / "bids", {"sub-01": phantom.scan, "sub-02": phantom.scan})
    (root / "participants.tsv").write_text("participant_id\nsub-01\nsub-02\n")
    (root / "sub-02/dwi/sub-02_dwi.bval").write_text("0 1000\n")
    assert validator_errors(root, ["01"]) == []
    assert "VOLUME_COUNT_MISMATCH in sub-02/dwi/sub-02_dwi.nii.gz" in validator_errors(root)


def test_its_compiled_code_is_kept_and_may_be_damaged(bids_dir, tmp_path, monkeypatch):
    (cache := tmp_path / "cache").mkdir()
    monkeypatch.setattr(validator, "cache_folder", lambda: cache)
    found = validator_errors(bids_dir)
    (kept,) = cache.iterdir()
    files = [path for path in kept.iterdir() if path.is_file()]
    assert found == [] and sum(path.stat().st_size for path in files) > 100_000
    for path in files:
        path.write_text("damaged")
    assert validator_errors(bids_dir) == []
    assert {path.read_text() for path in kept.iterdir() if path.is_file()} == {"damaged"}


def test_a_validator_that_fails_is_not_taken_for_a_pass(bids_dir, monkeypatch):
    monkeypatch.setattr(validator, "_COMMAND", ("false",))
    assert "gave no result" in validator_errors(bids_dir)[0]


def test_without_the_validator_there_is_no_verdict(bids_dir, monkeypatch):
    monkeypatch.setattr(validator, "find_spec", lambda name: None)
    assert validator_errors(bids_dir) is None


def test_the_demo_reads_and_writes_valid_bids(tmp_path):
    flags = ["--models", "csd", "--sloppy", "--no-report", "--output-spaces", "T1w"]
    flags += ["--participant-label", "simulated", "--bundles", "CST", "FMinor"]
    subprocess.run([sys.executable, "-m", "fodbids", "demo", tmp_path, *flags], check=True)
    assert validator_errors(tmp_path / "bids") == []
    assert validator_errors(tmp_path / "derivatives") == []
    (tmp_path / "derivatives/.bidsignore").unlink()
    assert any("NOT_INCLUDED" in line for line in validator_errors(tmp_path / "derivatives"))


@pytest.fixture
def ball(tmp_path, small, monkeypatch):
    """Flags for a template with a cohort and a resolution, and for an atlas in it."""
    scan, stem = small.scan, tmp_path / "templates/tpl-Ball/tpl-Ball_cohort-1_res-2"
    white = np.linalg.norm(small.peaks, axis=-1).sum(1)
    halves = 1 + (np.nonzero(scan.mask)[0] > 6)
    images = {"T1w": 1 + white, "desc-brain_mask": white >= 0, "atlas-Halves_dseg": halves}
    for ending, values in images.items():
        save_image(Path(f"{stem}_{ending}.nii.gz"), unmask(values, scan.mask), scan.affine)
    Path(f"{stem}_atlas-Halves_dseg.tsv").write_text("index\tname\n1\tleft\n2\tright\n")
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templates"))
    return ["--output-spaces", "Ball:cohort-1:res-2", "--atlases", "Halves:tpl-Ball:cohort-1"]


def both_levels(root, *flags):
    words = [str(root / "bids"), str(out := root / "out")]
    common = ["--models", "dti", "--nprocs", "1", "--skip-bids-validation", "--no-report"]
    assert main([*words, "participant", *common, "--streamlines", "200", *flags]) == 0
    assert main([*words, "group", *common]) == 0
    return out


def test_a_corrected_scan_with_a_template_and_an_atlas_is_valid(tmp_path, write_bids, small, ball):
    write_bids(tmp_path / "bids", {"sub-01": small.scan})
    out = both_levels(tmp_path, *ball)
    for ending in ("desc-preproc_dwi", "space-Ball+1_res-2_desc-brain_mask", "seg-Halves_dseg"):
        assert (out / f"sub-01/dwi/sub-01_{ending}.nii.gz").exists()
    assert validator_errors(out) == []
    assert len((out / "group/regions.tsv").read_text().splitlines()) == 3
    assert len(list(out.glob("group/*_relmat.tsv"))) == 3


def test_two_spaces_of_a_preprocessed_run_are_valid_and_stay_apart(
    tmp_path, write_bids, small, ball
):
    sources = ("sub-01_run-1_space-ACPC", "sub-01_run-1_space-T1w_res-2")
    bids = write_bids(tmp_path / "bids", {f"{s}_desc-preproc": small.scan for s in sources})
    made_by = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "qsiprep"}]}
    write_json(bids / "dataset_description.json", {"Name": "x", "BIDSVersion": "1.9.0", **made_by})
    out = both_levels(tmp_path, *ball, "--bvec-convention", "fsl")
    assert validator_errors(out) == []
    assert sorted(path.name for path in out.glob("sub-01/dwi/*Ball*desc-brain_mask.nii.gz")) == [
        f"sub-01_rec-{grid}_run-1_space-Ball+1_res-2_desc-brain_mask.nii.gz"
        for grid in ("ACPC", "T1w+res2")
    ]
    assert len((out / "group/consistency.tsv").read_text().splitlines()) == 1
