"""The official BIDS validator, if the `validator` extra is installed. It needs no network."""

import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from fodbids.kernels import cache_folder

logger = logging.getLogger(__name__)

_COMMAND = (sys.executable, "-c", "from bids_validator_deno import cli; cli()")
_SECONDS = 600
# Raised by the view of the dataset that the validator is given, which lacks most of it.
_OUT_OF_VIEW = ("PARTICIPANT_ID_MISMATCH", "SIDECAR_WITHOUT_DATAFILE", "STIMULUS_FILE_MISSING")


Validator = Callable[[Path, Collection[str]], None]


def log_findings(bids_dir: Path, subjects: Collection[str]) -> None:
    """Warn of each kind of error. None of them stops a command."""
    for line in validator_errors(bids_dir, subjects) or ():
        logger.warning("BIDS validator: %s", line)


def validator_errors(bids_dir: Path, subjects: Collection[str] = ()) -> list[str] | None:
    """One line per kind of error in the top-level files and these subjects (default: all).

    None if the validator is not installed. If it cannot run, the one line says so.
    """
    if (spec := find_spec("bids_validator_deno")) is None:
        return None
    with tempfile.TemporaryDirectory(prefix="fodbids-") as folder:
        view, result = Path(folder) / "dataset", Path(folder) / "result.json"
        view.mkdir()
        wanted = {f"sub-{subject}" for subject in subjects}
        for path in bids_dir.absolute().iterdir():
            is_subject = path.name.startswith("sub-") and (not wanted or path.name in wanted)
            if is_subject or not path.is_dir():
                (view / path.name).symlink_to(path)
        compiled, kept = Path(folder) / "deno", _kept_code(Path(spec.origin or ""))
        # Deno's cache is a database, which jobs must not share over a network: each has a copy.
        if kept:
            with suppress(OSError):
                shutil.copytree(kept, compiled)
        environment = {**os.environ, "DENO_DIR": str(compiled), "DENO_NO_UPDATE_CHECK": "1"}
        environment.pop("BIDS_SCHEMA", None)  # it would be fetched; the bundled one is used
        try:
            subprocess.run(
                [*_COMMAND, view, "--ignoreWarnings", "--format", "json", "--outfile", result],
                env=environment,
                cwd=folder,
                capture_output=True,
                timeout=_SECONDS,
            )
            issues = json.loads(result.read_bytes())["issues"]["issues"]
        except (OSError, subprocess.TimeoutExpired, ValueError, LookupError):
            return [f"gave no result; run `bids-validator-deno {bids_dir}` to see why"]
        if kept and not kept.exists():
            with suppress(OSError), tempfile.TemporaryDirectory(dir=kept.parent) as partial:
                shutil.copytree(compiled, Path(partial, "deno")).rename(kept)

    places = defaultdict(list)
    for issue in issues:
        if issue.get("severity") == "error" and issue["code"] not in _OUT_OF_VIEW:
            kind = " ".join(filter(None, (issue["code"], issue.get("subCode"))))
            places[kind].append(issue.get("location", "/").lstrip("/") or "the dataset")
    return [
        f"{kind} in {min(found)}" + (f" and {len(found) - 1} more" if found[1:] else "")
        for kind, found in sorted(places.items())
    ]


def _kept_code(installed: Path) -> Path | None:
    """Where this install's compiled JavaScript is kept. Compiling is most of a short check."""
    cache = cache_folder()
    return cache and cache / f"validator-{installed.stat().st_mtime_ns}"
