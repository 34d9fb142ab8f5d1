"""Record the names and flags of the installed fodbids: `python tests/release/offered.py`."""

import inspect
import io
import pkgutil
import re
from contextlib import redirect_stdout, suppress
from pathlib import Path

import fodbids
import fodbids.workflows
from fodbids.cli.main import main

COMMANDS = ["", "train", "benchmark", "demo"]
COMMANDS += [f"microscopy {action}" for action in ("odf", "phantom", "sweep")]


def arguments(thing):
    """Names in order: `a` is required, `a=` has a default, and `*` ends the positional ones."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    words = [p.name + "=" * (p.default is not p.empty) for p in named]
    words.insert(sum(p.kind != p.KEYWORD_ONLY for p in named), "*")
    return words[:-1] if words[-1] == "*" else words


def flags(command):
    with redirect_stdout(shown := io.StringIO()), suppress(SystemExit):
        main([*command.split(), "--help"])
    return sorted(set(re.findall(r"(?<![\w-])--[a-z][\w-]*[a-z]", shown.getvalue())))


def lines():
    """What docs/python.md documents, with the methods of its classes, and the flags."""
    public = [f"{m.__name__}:{name}" for m in (fodbids, fodbids.workflows) for name in m.__all__]
    for name in [*public, "fodbids.interfaces.estimate:Estimate"]:
        thing = pkgutil.resolve_name(name)
        yield " ".join([name, *(arguments(thing) if inspect.isfunction(thing) else ())])
        for key, method in vars(thing).items() if name.startswith("fodbids:") else ():
            if key[0] != "_" and inspect.isfunction(method):
                yield " ".join([f"{name}.{key}", *arguments(method)])
    for command in COMMANDS:
        yield " ".join(["$", *command.split(), *flags(command)])


if __name__ == "__main__":
    Path(__file__).with_name(f"{fodbids.__version__}.txt").write_text("\n".join(lines()) + "\n")
