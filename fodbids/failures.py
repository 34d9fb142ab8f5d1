"""Why a step failed, as data that can cross from the machine that ran it."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from fodbids.exit_codes import ExitCode, exit_code_of

_FILE = "failure.json"


@dataclass(frozen=True)
class Failure:
    """Why a step failed, in one sentence, and the exit code that this deserves."""

    reason: str
    code: ExitCode

    @staticmethod
    def of(error: Exception) -> "Failure":
        """Describe an error for the user."""
        code, message = exit_code_of(error), " ".join(str(error).splitlines())
        if isinstance(error, MemoryError):
            message = f"ran out of memory; give the job more. {message}"
        elif code == ExitCode.FAILURE:
            message = f"{type(error).__name__}: {message}"
        return Failure(message, code)

    def save(self, folder: Path) -> None:
        """Leave it in a step's folder, if the disk still takes it."""
        with suppress(OSError):
            (folder / _FILE).write_text(json.dumps(asdict(self)))

    @staticmethod
    def load(folder: Path) -> "Failure | None":
        """What a step left in its folder."""
        with suppress(OSError, ValueError):
            saved = json.loads((folder / _FILE).read_bytes())
            return Failure(saved["reason"], ExitCode(saved["code"]))
        return None
