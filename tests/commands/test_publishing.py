"""Outputs are files of their own, and files that a data manager holds are never written into."""

from fodbids.io.locks import holding


def test_outputs_share_nothing_with_the_work_folder(study, tmp_path):
    assert study.run("-w", tmp_path / "work") == 0
    assert {path.stat().st_nlink for path in study.files()} == {1}
    assert study.files("*.tck")[0].read_bytes().startswith(b"mrtrix tracks")


def test_resuming_leaves_annexed_content_as_it_was(study, tmp_path):
    assert study.run() == 0
    (annex := tmp_path / "annex").mkdir()
    for number, path in enumerate([path for path in study.out.rglob("*") if path.is_file()]):
        path.symlink_to(path.rename(annex / str(number)))
    stored = {path: path.read_bytes() for path in annex.iterdir()}
    (log,) = study.out.glob("sub-01/log/*log.txt")
    earlier = log.read_text()

    assert study.run("--streamlines", "100") == 0
    assert {path: path.read_bytes() for path in annex.iterdir()} == stored
    assert log.read_text().startswith(earlier) and len(log.read_text()) > len(earlier)


def test_a_lock_whose_content_was_dropped_can_be_held(tmp_path):
    (tmp_path / ".run.lock").symlink_to("annex/absent")
    with holding(tmp_path / "run"):
        assert not (tmp_path / ".run.lock").is_symlink()
