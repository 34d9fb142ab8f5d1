"""The names of the user's maps, and each run's file. Importing this loads no numerical library."""

import glob
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from fodbids.errors import InputError
from fodbids.measures import USER, describe

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")
_TAKEN = re.compile(
    r"[xyz]|tract|hemi|node|status|streamlines|support|out_of_view|damaged_nodes|lost_branches"
    r"|index|name|voxels|atlas|source|model|included|outliers|measure|.*_asymmetry"
    r"|(participant|subject|session|tract|node)(_?id)?"
)
_FIELD = re.compile(r"\{([^{}]*)\}")
_PREFIXES = {"subject": "sub-", "session": "ses-"}


def require_names(names: Iterable[str]) -> None:
    """Raise `InputError` unless each name can be a column of its own in every table."""
    seen = set()
    for name in names:
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            raise InputError(
                f"--maps: the name {name!r} must be a letter, then up to 39 letters, digits or _"
            )
        plain = name.lower()
        if plain in seen or _TAKEN.fullmatch(plain) or describe(plain).source != USER:
            raise InputError(f"--maps: the tables have a column {plain} already; try my_{name}")
        seen.add(plain)


@dataclass(frozen=True)
class MapPattern:
    """A map's name, and its absolute path with `{subject}`, `{session}` and any wildcards."""

    name: str
    pattern: str

    @classmethod
    def parse(cls, text: str, folder: Path | None = None) -> "MapPattern":
        """From `NAME=PATTERN`. A relative path starts in `folder`, or else in the current one."""
        name, _, pattern = text.partition("=")
        if not pattern:
            raise InputError(
                f"--maps {text}: must be NAME=PATTERN, as in r1=sub-{{subject}}_R1.nii"
            )
        if odd := [field for field in _FIELD.findall(pattern) if field not in _PREFIXES]:
            raise InputError(f"--maps {text}: has {{{odd[0]}}}, not {{subject}} or {{session}}")
        return cls(name, os.path.abspath((folder or Path()) / os.path.expanduser(pattern)))

    def find(self, subject: str, session: str | None) -> Path:
        """A run's one file, or `InputError`. A field is a label, with or without its prefix."""
        labels = {"subject": subject, "session": session}
        if "{session}" in self.pattern and not session:
            raise InputError(f"{self.pattern}: has {{session}}, but this run has no session")

        def filled(prefixed: bool, field: re.Match[str]) -> str:
            prefix = _PREFIXES[field[1]]
            lacking = prefixed and not self.pattern[: field.start()].endswith(prefix)
            return prefix * lacking + str(labels[field[1]])

        paths = [_FIELD.sub(partial(filled, own), self.pattern) for own in (False, True)]
        for path in paths:
            found = [path] if os.path.lexists(path) else sorted(glob.glob(path))
            if len(found) > 1:
                raise InputError(f"{path}: matches {len(found)} files, such as {found[1]}")
            if found:
                return Path(found[0])
        raise InputError(f"{paths[0]}: there is no such file")
