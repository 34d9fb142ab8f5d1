"""Publish a large file as a hard link to the step's own, which spares the time and room of a copy.

An edit of the output then changes the step's file too. A stamp beside that file reveals it.
"""

import os
import shutil
from contextlib import suppress
from pathlib import Path

_LARGE = 8_000_000  # bytes
_STAMP = ".linked"


def link_or_copy(source: Path, target: Path) -> None:
    """Link a large file if that works, no other output has it, and a copy's rights are the same."""
    status = source.stat()
    if status.st_size >= _LARGE and status.st_nlink == 1:
        with suppress(OSError):
            target.touch()
            if _rights(target) == _rights(source):
                source.with_name(source.name + _STAMP).write_text(_state(source))
                target.unlink()
                return os.link(source, target)
    shutil.copyfile(source, target)


def forget_edited(scratch: Path) -> None:
    """Have nipype run again each step of a run whose file has changed since it was linked."""
    for stamp in list(scratch.rglob(f"*{_STAMP}")):
        linked = stamp.with_suffix("")
        if not linked.exists() or stamp.read_text() != _state(linked):
            folders = (scratch / folder for folder in stamp.relative_to(scratch).parents)
            for mark in [mark for folder in folders for mark in folder.glob("_0x*.json")]:
                mark.unlink()


def _state(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns}"


def _rights(path: Path) -> tuple:
    """Owner, group and mode, and the attributes that hold access lists on Linux."""
    status, attributes = path.stat(), {}
    with suppress(AttributeError, OSError):
        attributes = {name: os.getxattr(path, name) for name in os.listxattr(path)}
    return status.st_uid, status.st_gid, status.st_mode, attributes
