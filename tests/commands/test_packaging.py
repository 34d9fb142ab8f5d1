import ast
import configparser
import sys
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]


def test_a_wheel_would_hold_every_file_of_the_package():
    """An editable install finds weights and templates whether or not they are declared."""
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    packages = [path.parent for path in ROOT.glob("fodbids/**/__init__.py")]
    shipped = {path for package in packages for path in package.glob("*.py")}
    for name, patterns in setup["options.package_data"].items():
        for package in packages if name == "*" else [ROOT.joinpath(*name.split("."))]:
            for pattern in patterns.replace(",", " ").split():
                shipped.update(package.glob(pattern))
    present = {path for path in ROOT.glob("fodbids/**/[!.]*") if path.is_file()}
    assert {path for path in present - shipped if "__pycache__" not in path.parts} == set()


def requirements(**platform):
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    lines = map(Requirement, setup["options"]["install_requires"].strip().splitlines())
    return {canonicalize_name(r.name) for r in lines if not r.marker or r.marker.evaluate(platform)}


def test_every_imported_library_is_declared():
    sources = "\n".join(path.read_text() for path in ROOT.glob("fodbids/**/*.py"))
    nodes = list(ast.walk(ast.parse(sources)))
    names = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    names |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    libraries = {name.partition(".")[0] for name in names} - {"fodbids", *sys.stdlib_module_names}
    owners, declared = packages_distributions(), requirements()
    missing = [n for n in libraries if not declared & {*map(canonicalize_name, owners[n])}]
    assert missing == []


def test_an_intel_mac_needs_no_tensorflow():
    def tensorflow(system, machine):
        needed = requirements(sys_platform=system, platform_machine=machine)
        return [name for name in needed if name.startswith("tensorflow")]

    assert tensorflow("darwin", "x86_64") == []
    assert tensorflow("darwin", "arm64") == tensorflow("linux", "aarch64") == ["tensorflow"]
    assert tensorflow("linux", "x86_64") == ["tensorflow-cpu"]
