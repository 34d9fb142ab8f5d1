"""Exit codes, as the BIDS execution specification recommends them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from enum import IntEnum

from fodbids.errors import InputError, InvalidDataset, NothingSelected


class ExitCode(IntEnum):
    """How a command or one of its runs ended."""

    OK = 0
    FAILURE = 1
    INVALID_DATASET = 16
    UNKNOWN_LEVEL = 17
    NOTHING_SELECTED = 18
    USAGE = 64
    BAD_DATA = 65
    MISSING_INPUT = 66
    CANNOT_CREATE = 73
    IO_ERROR = 74
    INTERRUPTED = 75


class CommandError(InputError):
    """An `InputError` that says which exit code it deserves."""

    def __init__(self, message: str, code: ExitCode = ExitCode.BAD_DATA) -> None:
        super().__init__(message)
        self.code = code


_CODES = (
    (InvalidDataset, ExitCode.INVALID_DATASET),
    (NothingSelected, ExitCode.NOTHING_SELECTED),
    (InputError, ExitCode.BAD_DATA),
    (OSError, ExitCode.IO_ERROR),
    (MemoryError, ExitCode.INTERRUPTED),
)


def exit_code_of(error: Exception) -> ExitCode:
    """The code for an error; `FAILURE` means that it is a fault of the program."""
    if isinstance(error, CommandError):
        return error.code
    return next((code for kind, code in _CODES if isinstance(error, kind)), ExitCode.FAILURE)


@contextmanager
def exiting_with(code: ExitCode) -> Iterator[None]:
    """Give this code to any input or file error in the block."""
    try:
        yield
    except (InputError, OSError) as error:
        raise CommandError(str(error), code) from error


def worst(codes: Iterable[int]) -> ExitCode:
    """One code for many: the one that all failures share, else `FAILURE`."""
    failures = {code for code in codes if code}
    if len(failures) == 1 and failures <= set(ExitCode):
        return ExitCode(failures.pop())
    return ExitCode.FAILURE if failures else ExitCode.OK
