"""Writes that leave either the whole new file or the old one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden path with the same extension, and move it onto `path` on success."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield partial
        os.replace(partial, path)
    except OSError as error:
        if error.filename is not None and str(error.filename) != str(partial):
            raise
        # A full disk names no file, and the hidden one would mean nothing to the user.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def detached(path: Path) -> Path:
    """Give a linked file content of its own, so that appending spares git-annex's or DataLad's."""
    if path.is_symlink() or (path.exists() and path.stat().st_nlink > 1):
        with replacing(path) as partial:
            partial.write_bytes(path.read_bytes() if path.exists() else b"")
    return path
