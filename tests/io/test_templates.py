import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import requests

from fodbids.errors import InputError
from fodbids.io.images import save_image
from fodbids.io.templates import find_template


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(requests, "get", lambda *_, **__: pytest.fail("a download was tried"))
    return tmp_path / "home"


def fill(home, *endings, size=4):
    paths = [home / "tpl-Own" / f"tpl-Own_{ending}.nii.gz" for ending in endings]
    for path in paths:
        save_image(path, np.ones((size,) * 3), np.eye(4))
    return paths


def test_resolution_two_is_usual_and_labels_match_with_or_without_zeros(home):
    fine = fill(home, "res-01_desc-brain_mask", "res-01_T1w", "res-01_desc-head_mask")
    usual = fill(home, "res-02_desc-brain_mask", "res-02_T1w", "res-02_T2w")
    assert find_template("Own").images == tuple(usual[1:])
    asked = find_template("Own:res-1")
    assert (asked.label, asked.mask, asked.images) == ("Own_res-1", fine[0], (fine[1],))


def test_placeholders_are_passed_over(home):
    fine = fill(home, "res-01_desc-brain_mask", "res-01_T1w")
    fill(home, "res-02_desc-brain_mask", "res-02_T1w")[1].write_bytes(b"")
    assert find_template("Own").mask == fine[0]
    with pytest.raises(InputError, match="empty placeholders.*--fetch-templates"):
        find_template("Own:res-2")


def test_a_file_that_does_not_load_or_fit_is_named(home):
    _, image = fill(home, "desc-brain_mask", "T1w")
    image.write_bytes(image.read_bytes()[:-12])
    with pytest.raises(InputError, match="damaged.*tpl-Own_T1w"):
        find_template("Own")
    fill(home, "T1w", size=5)
    with pytest.raises(InputError, match="not on the grid"):
        find_template("Own")


def test_a_cohort_must_be_chosen(home):
    fill(home, "cohort-1_desc-brain_mask", "cohort-1_T2w")
    second = fill(home, "cohort-2_desc-brain_mask", "cohort-2_T2w")
    assert find_template("Own:cohort-2").mask == second[0]
    with pytest.raises(InputError, match=":cohort-1, :cohort-2"):
        find_template("Own")


@pytest.mark.parametrize("spec", ["", "../Own", "Own:den-32k", "Own:res-"])
def test_a_malformed_name_is_refused(home, spec):
    with pytest.raises(InputError, match="not of the form"):
        find_template(spec)


def test_the_default_folder_is_templateflows_own(tmp_path, monkeypatch):
    monkeypatch.delenv("TEMPLATEFLOW_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "caches"))
    for folder in (".cache", "caches"):
        mask, _ = fill(tmp_path / folder / "templateflow", "desc-brain_mask", "T1w")
        assert find_template("Own").mask == mask


def test_a_missing_folder_is_left_missing(home):
    code = "from fodbids.io.templates import find_template; find_template('MNI152Lin')"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "TEMPLATEFLOW_HOME" in result.stderr and not home.exists()


def test_fetching_asks_templateflow_for_just_the_files_needed(home, tmp_path, monkeypatch):
    content, asked = fill(tmp_path, "any")[0].read_bytes(), []
    # Indexing the whole archive takes long, so a few placeholders stand in for it.
    endings = ["desc-brain_mask", "desc-head_mask", "T1w", "desc-brain_T1w", "T2w"]
    for path in fill(home, *(f"res-0{res}_{ending}" for res in (1, 2) for ending in endings)):
        path.write_bytes(b"")
    monkeypatch.setattr("templateflow.conf.cache.TemplateFlowCache.update", lambda *_, **__: None)

    def offline(url, **_):
        raise requests.ConnectionError("no route")

    def archive(url, **_):
        asked.append(url.rpartition("_res-02_")[2])
        return SimpleNamespace(status_code=200, headers={}, iter_content=lambda _: [content])

    monkeypatch.setattr(requests, "get", offline)
    with pytest.raises(InputError, match="could not download.*no route"):
        find_template("Own", fetch=True)
    monkeypatch.setattr(requests, "get", archive)
    assert len(find_template("Own", fetch=True).images) == 2
    assert asked == ["desc-brain_mask.nii.gz", "T1w.nii.gz", "T2w.nii.gz"]

    whole = (image := home / "tpl-Own/tpl-Own_res-02_T1w.nii.gz").read_bytes()
    image.write_bytes(whole[:-12])
    find_template("Own", fetch=True)
    assert asked[3:] == ["T1w.nii.gz"] and image.read_bytes() == whole


def test_fetching_writes_nothing_to_a_full_folder(home):
    files = fill(home, "desc-brain_mask", "T1w")
    assert find_template("Own", fetch=True).mask == files[0]
    assert {path for path in home.rglob("*") if path.is_file()} == set(files)
