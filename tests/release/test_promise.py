"""What a release offered keeps working. Each `<version>.txt` here was written by offered.py."""

import configparser
import importlib
import inspect
import pickle
import pkgutil
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import fodbids
from fodbids.moved import MOVED

HERE = Path(__file__).parent
OFFERED = runpy.run_path(HERE / "offered.py")
RELEASES = pytest.mark.parametrize(
    "release", sorted(HERE.glob("*.txt")), ids=lambda path: path.stem
)
pytestmark = pytest.mark.filterwarnings("ignore:fodbids.* has moved to")


def accepts(new, old):
    """Whether every call that suited the old arguments suits the new."""
    (now, before) = ([word.rstrip("=") for word in words] + ["*"] for words in (new, old))
    positional = before[: before.index("*")]
    required = {word for word in new if word[-1] not in "=*"}
    return now[: len(positional)] == positional and {*before} <= {*now} and required <= {*old}


@pytest.mark.parametrize(
    ("new", "kept"),
    [("a b= c= * k=", True), ("a= b= k=", True), ("b= a * k=", False), ("a b * k=", False)]
    + [("a * b= k=", False), ("a b=", False), ("a b= * k= z", False)],
)
def test_the_comparison_of_arguments(new, kept):
    assert accepts(new.split(), ["a", "b=", "*", "k="]) == kept


@RELEASES
def test_released_names_take_their_arguments(release):
    named = [line.split() for line in release.read_text().splitlines() if line[0] != "$"]
    for name, *old in named:
        thing = pkgutil.resolve_name(name)
        if old or not inspect.isclass(thing):  # a bare class is handed out, not built by users
            assert accepts(OFFERED["arguments"](thing), old), name


@RELEASES
def test_released_flags_remain(release):
    for line in release.read_text().splitlines():
        if line[0] == "$":
            command = line[1:].partition(" --")[0]
            assert {word for word in line.split() if word[:2] == "--"} <= {
                *OFFERED["flags"](command)
            }


def test_an_old_path_leads_to_the_very_same_object():
    for old, new in MOVED.items():
        found = [
            pkgutil.resolve_name(f"fodbids.{path}{':' * (':' not in path)}") for path in (old, new)
        ]
        assert found[0] is found[1], old
    assert pickle.loads(b"cfodbids.workflows.execution\nPlugin\n.")().is_local
    scans = importlib.import_module("fodbids.reading.scans")
    assert scans is importlib.import_module("fodbids.inputs.reading.scans")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("fodbids.reading.absent")
    assert not hasattr(pkgutil.resolve_name("fodbids.io.derivatives"), "absent")


def test_an_old_path_warns_at_the_users_line_and_names_the_new_one():
    script = "import fodbids.core.mask\nfrom fodbids.io.derivatives import read_json"
    shown = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    for line, old, new in (
        (1, "core.mask", "inputs.masking.brain"),
        (2, "io.derivatives.read_json", "io.derivatives.read_json_or_empty"),
    ):
        assert (
            f"<string>:{line}: DeprecationWarning: fodbids.{old} has moved to fodbids.{new}"
            in shown
        )


def test_the_release_files_agree():
    root = HERE.parents[1]
    citation = yaml.safe_load((root / "CITATION.cff").read_text())
    setup = configparser.ConfigParser()
    setup.read(root / "setup.cfg")
    assert citation["version"] == fodbids.__version__
    assert citation["license"] == setup["metadata"]["license"]
    assert citation["authors"][0]["name"] in (root / "LICENSE").read_text()
