"""Take turns with other jobs. The system frees the lock of a job that is killed."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

logger = logging.getLogger(__name__)


@contextmanager
def holding(path: Path) -> Iterator[None]:
    """Wait until no other job holds `path`, and hold it. The lock is a hidden file beside it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    hidden = path.with_name(f".{path.name}.lock")
    if hidden.is_symlink():  # DataLad has annexed it
        hidden.unlink(missing_ok=True)
    lock = FileLock(hidden)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        logger.info("Waiting for another job that is working on %s", path)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
