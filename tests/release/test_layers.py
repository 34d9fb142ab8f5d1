"""Imports go down the table in docs/architecture.md."""

import ast
import importlib.util
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
SECTION = (ROOT / "docs/architecture.md").read_text().split("\n## ")[1]
TABLE = re.findall(r"^\| [^|]+ \|([^|]*)\|", SECTION, re.M)
LAYERS = [re.findall(r"`([\w.]+)`", row) for row in TABLE[1:]]
ORDER = [package for layer in LAYERS for package in layer]
DEPTH = {package: depth for depth, package in enumerate(ORDER)}
LAST_NIPYPE, FIRST_ARRAYS = DEPTH[LAYERS[LAYERS.index([]) - 1][-1]], DEPTH[LAYERS[-1][0]]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in ROOT.glob("fodbids/**/*.py")
    if path.name != "__main__.py"
}


def imports(node):
    """What a module imports when it runs: not what it names only for the type checker."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def depth(module):
    """That of the longest name in the table that the module is part of; else the bottom."""
    parts = module.split(".")[1:]
    names = (".".join(parts[:length]) for length in range(len(parts), 0, -1))
    return next((DEPTH[name] for name in names if name in DEPTH), len(ORDER))


def test_every_package_has_a_layer():
    packages = {path.parent.name for path in ROOT.glob("fodbids/*/__init__.py")}
    assert packages == {name for name in DEPTH if "." not in name} - {"legacy", "settings"}
    assert all(importlib.util.find_spec(f"fodbids.{name}") for name in DEPTH)


def test_array_code_opens_no_images():
    readers = []
    for module, path in MODULES.items():
        libraries = set(imports(ast.parse(path.read_text())))
        if depth(module) >= FIRST_ARRAYS and libraries & {"nibabel", "nibabel.load"}:
            readers.append(module)
    assert readers == []


def test_imports_go_down():
    upward = []
    for module, path in MODULES.items():
        for name in imports(ast.parse(path.read_text())):
            limits = {"fodbids": depth(name), "nipype": LAST_NIPYPE}
            if depth(module) > limits.get(name.partition(".")[0], len(ORDER)):
                upward.append(f"{module} imports {name}")
    assert upward == []
