"""Compiled kernels are reused only for the code and the processor that they were made for."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fodbids
from fodbids.kernels import cache

OUTER = """
from fodbids.helper import factor
from fodbids.kernels import njit

@njit(cache=True)
def scaled(x):
    return factor() * x
"""
HELPER = "from fodbids.kernels import njit\n\n@njit\ndef factor():\n    return {}\n"
CALL = "from fodbids.outer import scaled as f; print(f(10), sum(f.stats.cache_hits.values()))"


@pytest.fixture
def call(tmp_path):
    """Run a kernel in a copy of the package; gives its result and whether it was cached."""
    package = tmp_path / "fodbids"
    shutil.copytree(Path(fodbids.__file__).parent, package, ignore=shutil.ignore_patterns("data"))
    (package / "outer.py").write_text(OUTER)

    def run(factor, **variables):
        (package / "helper.py").write_text(HELPER.format(factor))
        variables |= {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
        words = [sys.executable, "-B", "-c", CALL]
        shown = subprocess.check_output(words, cwd=tmp_path, env=os.environ | variables)
        return tuple(map(int, shown.split()))

    return run


def test_a_change_in_another_file_is_compiled_and_the_old_code_removed(call, tmp_path):
    assert [call(2), call(2), call(3)] == [(20, 0), (20, 1), (30, 0)]
    assert len(list(tmp_path.glob("cache/**/*.nbc"))) == 1


def test_each_processor_keeps_its_own_folder(call, tmp_path):
    assert [call(2), call(2, NUMBA_CPU_NAME="generic"), call(2)] == [(20, 0), (20, 0), (20, 1)]
    assert len(list(tmp_path.glob("cache/kernels-*"))) == 2


def test_only_our_own_unused_folders_are_removed(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    for name in ("kernels-0.1.0", "kernels-0.2.0", "kernels-of-another-program"):
        (tmp_path / name).mkdir()
        if name != "kernels-0.2.0":
            os.utime(tmp_path / name, (0, 0))
    own = cache.cache_folder.__wrapped__()
    left = {path.name for path in tmp_path.iterdir()}
    assert left == {own.name, "kernels-0.2.0", "kernels-of-another-program"}


def test_kernels_in_a_read_only_image_are_copied(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "image"))
    monkeypatch.setattr(cache, "user_cache_dir", lambda _: str(tmp_path / "home"))
    image = cache.cache_folder.__wrapped__()
    (image / "module").mkdir()
    (image / "module/kernel.nbc").write_text("code")
    monkeypatch.setattr(os, "access", lambda path, _: path != image)
    home = cache.cache_folder.__wrapped__()
    assert home.parent.name == "home"
    assert (home / "module/kernel.nbc").read_text() == "code"
