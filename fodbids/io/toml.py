"""Read TOML that a person has written."""

import re
import tomllib
from pathlib import Path
from typing import Any

from fodbids.errors import InputError
from fodbids.io.text import read_text

_PASTED = {"\N{NO-BREAK SPACE}": " ", "\N{MINUS SIGN}": "-"}
_CURLY = "[\u2018\u2019\u201c-\u201e]"
_LONGEST = 2_000_000  # characters; a longer file would take seconds to parse


def read_toml(path: Path) -> dict[str, Any]:
    """A file's table. Signs that come with pasted text are made plain, except inside quotes."""
    if len(text := read_text(path)) > _LONGEST:
        raise InputError(f"{path}: is too long, with over {_LONGEST:,} characters")
    pattern = rf"""("[^"]*"|'[^']*')|[{"".join(_PASTED)}]"""
    lines = text.splitlines()
    plain = (re.sub(pattern, lambda found: found[1] or _PASTED[found[0]], line) for line in lines)
    try:
        return tomllib.loads("\n".join(plain))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML ({error}){_advice(lines, error)}") from error


def _advice(lines: list[str], error: Exception) -> str:
    """What a word processor or Windows has left in the line at fault."""
    number = re.search(r"at line (\d+)", str(error))
    line = "".join(lines[int(number[1]) - 1 :][:1] if number else lines[-1:])
    if re.search(r'"[^"]*\\', line):
        return "; write a Windows path with / for each backslash, or in single quotes"
    if re.search(_CURLY, line):
        return '; that line has smart (curly) quotes, which must be straight ones: "'
    return ""
