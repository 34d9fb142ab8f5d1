"""Read TOML that a person has written."""

import re
import tomllib
from pathlib import Path
from typing import Any

from fodbids.errors import InputError
from fodbids.io.text import read_text

_PASTED = {"\N{NO-BREAK SPACE}": " ", "\N{MINUS SIGN}": "-"}


def read_toml(path: Path) -> dict[str, Any]:
    """A file's table. Signs that come with pasted text are made plain, except inside quotes."""
    pattern = rf"""("[^"]*"|'[^']*')|[{"".join(_PASTED)}]"""
    lines = read_text(path).splitlines()
    plain = (re.sub(pattern, lambda found: found[1] or _PASTED[found[0]], line) for line in lines)
    try:
        return tomllib.loads("\n".join(plain))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML ({error})") from error
