"""Run the command on small phantoms."""

import json

import pytest

from fodbids.cli.main import main

QUICK = ("--models", "csd", "--no-report", "--skip-bids-validation", "--streamlines", "200")
QUICK += ("--no-correction",)


@pytest.fixture
def study(tmp_path, write_bids, small):
    return Study(write_bids(tmp_path / "bids", {"sub-01": small.scan}), tmp_path / "out")


class Study:
    """A dataset and its output folder."""

    def __init__(self, bids, out):
        self.bids, self.out = bids, out

    def words(self, *flags):
        return [str(word) for word in (self.bids, self.out, "participant", *QUICK, *flags)]

    def run(self, *flags):
        return main(self.words(*flags))

    def files(self, pattern="*"):
        return sorted(self.out.glob(f"sub-*/**/dwi/{pattern}"))

    def qc(self, source="sub-01"):
        (path,) = self.files(f"{source}_desc-qc_dwi.json")
        return json.loads(path.read_text())

    def contents(self):
        return {path.name: path.read_bytes() for path in self.files()}
