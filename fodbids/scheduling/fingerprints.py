"""Digests that change when a result would, and not when its inputs are merely moved."""

import hashlib
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path

import fodbids


def digest(*parts: object) -> str:
    """A short digest of values that have a faithful `repr`."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def portable(value: object, root: Path | None = None) -> object:
    """Nested dataclasses and tuples with each file as its name and content, wherever it lies.

    A folder counts for nothing, and neither does `root` where a text mentions it.
    """
    if isinstance(value, Path):
        return None if value.is_dir() else (value.name, content(value))
    if is_dataclass(value):
        return {field.name: portable(getattr(value, field.name), root) for field in fields(value)}
    if isinstance(value, tuple | list):
        return [portable(item, root) for item in value]
    return value.replace(str(root), "") if root and isinstance(value, str) else value


@cache
def code_digest(package: Path = Path(fodbids.__file__).parent) -> str:
    """Stands for the program: its version number misses changes between releases."""
    sources = sorted(package.rglob("*.py"))
    return digest([(path.relative_to(package).as_posix(), content(path)) for path in sources])


def content(path: Path) -> str:
    """A file's SHA-256. Dates are not trusted: copying and checking out can keep them."""
    with suppress(OSError), path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
    return ""
