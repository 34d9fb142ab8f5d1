"""The kinds of flag, and the types of their values."""

import argparse
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any


class FlagGroup:
    """Adds the three kinds of flag. `flags` holds a flag and its aliases."""

    def __init__(self, group: Any) -> None:
        self._group = group

    def value(self, flags: str, dest: str, kind: Any, text: str, **more: Any) -> None:
        if isinstance(kind, tuple):
            more["choices"] = kind
        else:
            more |= {"type": kind, "metavar": more.get("metavar", "N")}
        self._group.add_argument(*flags.split(), dest=dest, help=text, **more)

    def values(self, flags: str, dest: str, kind: Any, text: str, **more: Any) -> None:
        self.value(flags, dest, kind, text, nargs="+", action="extend", **more)

    def switch(self, flags: str, dest: str, text: str, action: str = "store_true") -> None:
        self._group.add_argument(*flags.split(), dest=dest, help=text, action=action)


def absolute_path(text: str) -> Path:
    """A path that still holds once a step changes directory. Links are not followed."""
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(os.path.abspath(os.path.expanduser(text)))


def number(kind: type, low: float, high: float = math.inf) -> Callable[[str], Any]:
    """An argument type for a finite int or float within limits."""

    def parse(text: str) -> Any:
        try:
            if low <= (value := kind(text)) <= high and value < math.inf:
                return value
        except ValueError:
            pass
        span = f"of {low} or more" if high == math.inf else f"from {low} to {high}"
        noun = "whole number" if kind is int else "number"
        raise argparse.ArgumentTypeError(f"{text!r} is not a {noun} {span}")

    return parse


FILE: dict[str, Any] = {"kind": absolute_path, "metavar": "FILE"}
DIR: dict[str, Any] = {"kind": absolute_path, "metavar": "DIR"}
