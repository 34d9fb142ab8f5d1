"""What makes a finished run count as finished."""

import json
import shutil

import numpy as np
import pytest

from fodbids.cli.main import main
from fodbids.core.scan import unmask
from fodbids.io.images import save_image
from fodbids.scheduling import plan
from fodbids.scheduling.fingerprints import code_digest
from fodbids.spaces.files import InTemplate


@pytest.fixture
def computes(study, capfd):
    """Run the command, and tell whether it had anything to do."""

    def run(*flags, code=0):
        assert study.run("--tracking", "none", *flags) == code
        return "already up to date" not in capfd.readouterr().err

    return run


@pytest.fixture
def template(tmp_path, monkeypatch, small):
    """The T1w image of the template `Toy`."""
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templates"))
    scan, stem = small.scan, tmp_path / "templates/tpl-Toy/tpl-Toy"
    save_image(f"{stem}_desc-brain_mask.nii.gz", scan.mask, scan.affine)
    save_image(f"{stem}_T1w.nii.gz", unmask(scan.b0, scan.mask), scan.affine)
    return stem.with_name("tpl-Toy_T1w.nii.gz")


def test_moving_the_folders_changes_nothing_but_new_code_does(study, computes, monkeypatch):
    assert computes()
    study.bids = study.bids.rename(study.bids.with_name("remounted"))
    study.out = study.out.rename(study.out.with_name("results"))
    assert not computes()
    monkeypatch.setattr(plan, "code_digest", lambda: "another")
    assert computes()


def test_the_code_is_known_by_its_text(tmp_path):
    for name, text in (("a", "x = 1"), ("b", "x = 1"), ("c", "x = 2")):
        (tmp_path / name / "inner").mkdir(parents=True)
        (tmp_path / name / "inner" / "module.py").write_text(text)
    assert code_digest(tmp_path / "a") == code_digest(tmp_path / "b") != code_digest(tmp_path / "c")


def test_a_template_counts_by_its_content(study, computes, template, small, tmp_path, monkeypatch):
    flags = ("--output-spaces", "Toy", "-w", tmp_path / "work")
    assert computes(*flags)
    before = study.contents()
    monkeypatch.setenv(
        "TEMPLATEFLOW_HOME", str(shutil.copytree(template.parents[1], tmp_path / "b"))
    )
    assert not computes(*flags)
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(template.parents[1]))
    save_image(template, unmask(small.scan.signal[:, -1], small.scan.mask), small.scan.affine)
    assert computes(*flags)
    name = "sub-01_space-Toy_model-csd_param-fod_dwimap.nii.gz"
    assert study.contents()[name] != before[name]


def test_a_failed_registration_costs_no_fit_and_is_tried_again(
    study, computes, template, monkeypatch
):
    with monkeypatch.context() as patch:
        patch.setattr(InTemplate, "register", lambda *_: 1 / 0)
        computes("--output-spaces", "Toy", code=1)
    assert study.qc()["Models"]["csd"]["Status"] == "done"
    assert "ZeroDivisionError" in study.qc()["Warnings"][-1]
    assert not study.files("*space-Toy*")
    assert computes("--output-spaces", "Toy")
    assert study.files("*space-Toy*fod_dwimap.nii.gz")


def test_a_failed_command_loses_no_earlier_registration(study, computes, template):
    assert computes("--output-spaces", "Toy")
    before = study.files()
    computes("--shell", 3000, code=65)
    assert computes()
    assert study.files() == before and "Toy" in study.qc()["Spaces"]


def test_a_raw_scan_is_corrected_until_that_is_switched_off(study, computes, capfd):
    words = [word for word in study.words("--tracking", "none") if word != "--no-correction"]
    assert main([*words, "--ignore", "eddy"]) == 0
    assert "eddy" not in study.qc()["Correction"]["Steps"]
    (sidecar,) = study.files("*fod_dwimap.json")
    (source,) = json.loads(sidecar.read_text())["Sources"]
    assert (study.out / source.removeprefix("bids::")).name == "sub-01_desc-preproc_dwi.nii.gz"
    assert (study.out / source.removeprefix("bids::")).exists()
    assert study.qc()["Methods"].split("\n")[0] in (study.out / "logs/CITATION.md").read_text()
    fingerprint = study.qc()["Fingerprint"]
    assert main(words) == 0
    assert study.qc()["Fingerprint"] != fingerprint
    assert computes()
    assert "Correction" not in study.qc()
    assert not study.files("*preproc*") and not study.files("*confounds*")


@pytest.fixture
def atlas(tmp_path, small):
    """Writes two regions that meet at a plane, moved by some millimetres."""

    def write(plane, shift=0, name="halves"):
        labels = small.scan.mask * (1 + (np.indices(small.scan.mask.shape)[0] >= plane))
        affine = small.scan.affine + shift * np.eye(4, k=3)
        save_image(path := tmp_path / f"{name}.nii.gz", labels, affine)
        (tmp_path / f"{name}.tsv").write_text("index\tname\n1\tleft\n2\tright\n")
        return path

    return write


def test_an_atlas_counts_by_its_content_and_needs_no_new_fit(study, atlas, tmp_path, capfd):
    def counts(plane):
        assert study.run("--atlases", atlas(plane), "-w", tmp_path / "work") == 0
        return np.loadtxt(*study.files("*meas-count_relmat.tsv"))

    first = counts(7)
    assert np.triu(first).sum() == 200
    capfd.readouterr()
    assert counts(4)[0, 0] < first[0, 0]
    assert "fitting" not in capfd.readouterr().err


def test_a_run_that_has_more_than_is_asked_is_finished(study, computes, atlas):
    assert computes("--atlases", atlas(7))
    assert not computes()
    assert computes("--atlases", atlas(4))


def test_the_provenance_holds_what_shapes_the_numbers_and_outlasts_fewer_flags(study, atlas):
    def record(*flags):
        assert study.run(*flags) == 0
        return study.qc()["Models"]["csd"]["Provenance"]

    first = record("--atlases", atlas(7))
    assert first["Fit"]["the tensor's b-values"] == [1000] and first["Fit"]["correction"] == "none"
    assert first["Connectomes"]["--streamlines for halves"] == 200
    assert record("--streamlines", 100) == first  # The matrices of 200 are still there.
    fewer = record("--directions", 20)
    assert fewer == {"Fit": first["Fit"] | {"--directions": 20}}


def test_an_atlas_that_misses_the_brain_stops_the_run_before_any_fit(study, atlas, capfd):
    assert study.run("--atlases", atlas(7, shift=200)) == 65
    shown = capfd.readouterr().err
    assert "halves.nii.gz" in shown and "fitting" not in shown


def test_an_atlas_shares_the_registration_of_an_output_space(study, atlas, template, capfd):
    flags = ("--atlases", atlas(7, name="space-Toy_seg-halves_dseg"), "--output-spaces", "Toy")
    assert study.run(*flags) == 0
    assert capfd.readouterr().err.count("registering") == 1
    assert study.qc()["Atlases"]["halves"]["Space"] == "Toy"
    assert study.files("*seg-halves_meas-count_relmat.tsv")
