import subprocess
import sys

from fodbids.io import validator
from fodbids.io.validator import validator_errors


def test_only_the_requested_subjects_are_judged(tmp_path, write_bids, phantom):
    root = write_bids(tmp_path / "bids", {"sub-01": phantom.scan, "sub-02": phantom.scan})
    (root / "participants.tsv").write_text("participant_id\nsub-01\nsub-02\n")
    (root / "sub-02/dwi/sub-02_dwi.bval").write_text("0 1000\n")
    assert validator_errors(root, ["01"]) == []
    assert "VOLUME_COUNT_MISMATCH in sub-02/dwi/sub-02_dwi.nii.gz" in validator_errors(root)


def test_a_validator_that_fails_is_not_taken_for_a_pass(bids_dir, monkeypatch):
    monkeypatch.setattr(validator, "_COMMAND", ("false",))
    assert "gave no result" in validator_errors(bids_dir)[0]


def test_without_the_validator_there_is_no_verdict(bids_dir, monkeypatch):
    monkeypatch.setattr(validator, "find_spec", lambda name: None)
    assert validator_errors(bids_dir) is None


def test_the_demo_reads_and_writes_valid_bids(tmp_path):
    flags = ["--models", "csd", "--sloppy", "--no-report"]
    subprocess.run([sys.executable, "-m", "fodbids", "demo", tmp_path, *flags], check=True)
    assert validator_errors(tmp_path / "bids") == []
    assert validator_errors(tmp_path / "derivatives") == []
    (tmp_path / "derivatives/.bidsignore").unlink()
    assert any("NOT_INCLUDED" in line for line in validator_errors(tmp_path / "derivatives"))
