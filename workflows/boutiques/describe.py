"""Rewrite fodbids.json from the command's parser: `python workflows/boutiques/describe.py`."""

import argparse
import json
from pathlib import Path
from typing import Any

from fodbids import __version__
from fodbids.cli.parser import build_parser

# Boutiques requires a File to exist beforehand; fodbids makes these folders.
_CREATED = ("output_dir", "work_dir", "bids_database_dir", "model_cache")


def describe_input(action: argparse.Action) -> dict[str, Any]:
    """One argument of the parser as a Boutiques input."""
    flag = next((text for text in action.option_strings if text.startswith("--")), None)
    name = flag[2:].replace("-", "_") if flag else action.dest
    entry: dict[str, Any] = {
        "id": name,
        "name": name.replace("_", " "),
        "description": action.help,
        "value-key": f"[{name.upper()}]",
        "type": "String",
        "optional": flag is not None,
    }
    if flag:
        entry["command-line-flag"] = flag
    if action.nargs == "+":
        entry["list"] = True
    if action.nargs in (0, "*"):
        entry["type"] = "Flag"
    elif action.choices:
        entry["value-choices"] = list(action.choices)
    elif callable(action.type):
        parsed = action.type("100" if action.dest.endswith("permutations") else "1")
        if isinstance(parsed, int | float):
            entry |= {"type": "Number", "integer": isinstance(parsed, int)}
        elif isinstance(parsed, Path) and name not in _CREATED:
            entry["type"] = "File"
    return entry


def describe() -> dict[str, Any]:
    """The descriptor of the participant and group levels."""
    parser = build_parser()
    inputs = [describe_input(a) for a in parser._actions if a.dest not in ("help", "version")]
    return {
        "name": "fodbids",
        "tool-version": __version__,
        "schema-version": "0.5",
        "description": parser.description,
        "command-line": " ".join(["fodbids", *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [
            {"id": "results", "name": "BIDS-Derivatives", "path-template": "[OUTPUT_DIR]"}
        ],
        "tags": {"application-type": "bids", "domain": "diffusion MRI"},
    }


if __name__ == "__main__":
    Path(__file__).with_name("fodbids.json").write_text(json.dumps(describe(), indent=2) + "\n")
