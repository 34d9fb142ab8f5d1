"""What the user sees while a command runs."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

EVERYTHING = 1
"""The log level that lets nipype's own messages through as well."""

_logger = logging.getLogger("fodbids")
_FORMAT = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%H:%M:%S")


def show_logs(threshold: int) -> None:
    """Print messages of this level or above on standard error."""
    handler = logging.StreamHandler()
    handler.setFormatter(_FORMAT)
    _logger.handlers = [handler]
    _logger.setLevel(threshold)


def level() -> int:
    """The level from which messages are shown."""
    return _logger.getEffectiveLevel()


@contextmanager
def logging_to(path: Path) -> Iterator[None]:
    """Append messages to a file as well."""
    handler = logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)-7s %(message)s"))
    _logger.addHandler(handler)
    try:
        yield
    finally:
        _logger.removeHandler(handler)
        handler.close()


def progress(label: str, every: float = 5.0) -> Callable[[float], None]:
    """A function that logs the share of a step that is done, at most `every` so many seconds."""
    last = time.monotonic()

    def report(share: float) -> None:
        nonlocal last
        if time.monotonic() - last >= every and share < 1:
            last = time.monotonic()
            _logger.info("%s: %.0f %%", label, 100 * share)

    return report
