"""Large outputs are hard links into the work folder. Here every file counts as large."""

import os
import sys

import pytest

from fodbids.scheduling import links

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux only")


@pytest.fixture(autouse=True)
def all_large(monkeypatch):
    monkeypatch.setattr(links, "_LARGE", 0)


def test_an_output_that_was_edited_is_made_again_and_not_reused(study, tmp_path, capfd):
    def fits():
        assert study.run("-w", tmp_path / "work") == 0
        return ": fitting csd" in capfd.readouterr().err

    assert fits()
    first, (fod,) = study.contents(), study.files("*fod_dwimap.nii.gz")
    assert fod.stat().st_nlink == 2
    fod.unlink()
    assert not fits() and study.contents() == first
    fod.write_bytes(bytes(fod.stat().st_size))
    fod.unlink()
    assert fits() and study.contents() == first


def test_outputs_outlive_the_work_folder(study):
    assert study.run() == 0
    assert {path.stat().st_nlink for path in study.files()} == {1}
    assert study.files("*.tck")[0].read_bytes().startswith(b"mrtrix tracks")


@pytest.mark.parametrize("obstacle", [None, "linked already", "other rights", "no links"])
def test_a_copy_is_made_where_a_link_will_not_do(tmp_path, monkeypatch, obstacle):
    def refuse(*_):
        raise OSError(18, "Invalid cross-device link")

    source, target = tmp_path / "source", tmp_path / "target"
    source.write_text("fibres")
    if obstacle == "linked already":
        links.link_or_copy(source, tmp_path / "elsewhere")
    elif obstacle == "other rights":
        source.chmod(0o700)
    elif obstacle == "no links":
        monkeypatch.setattr(os, "link", refuse)
    links.link_or_copy(source, target)
    assert target.read_text() == "fibres" and target.samefile(source) == (obstacle is None)
