"""Imports go down the table in docs/architecture.md."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
TABLE = re.findall(r"^\| [^|]+ \|([^|]*)\|", (ROOT / "docs/architecture.md").read_text(), re.M)
LAYERS = [re.findall(r"`(\w+)`", row) for row in TABLE[1:]]
NO_NIPYPE = LAYERS.index([])
DEPTH = {package: depth for depth, layer in enumerate(LAYERS) for package in layer}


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
    """Loose modules are at the bottom, and so are those of `spaces` that handle no files."""
    package, inner, *_ = [*module.split(".")[1:], "", ""]
    if package == "spaces" and inner != "files":
        return len(LAYERS) - 1
    return DEPTH.get(package, len(LAYERS) - 1)


def test_every_package_has_a_layer():
    assert {path.parent.name for path in ROOT.glob("fodbids/*/__init__.py")} == set(DEPTH)


def test_imports_go_down():
    upward = []
    for path in set(ROOT.glob("fodbids/**/*.py")) - {ROOT / "fodbids/__main__.py"}:
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for name in imports(ast.parse(path.read_text())):
            limits = {"fodbids": depth(name), "nipype": NO_NIPYPE}
            if depth(module) > limits.get(name.partition(".")[0], len(LAYERS)):
                upward.append(f"{module} imports {name}")
    assert upward == []
