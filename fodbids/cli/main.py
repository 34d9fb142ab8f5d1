"""The entry point: choose a command, run it, and turn its errors into a message and a code."""

import logging
import signal
import sys
import tempfile
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from fodbids import console
from fodbids.cli import environment
from fodbids.cli.options import log_level, make_settings, parse_options
from fodbids.cli.parser import LEVELS
from fodbids.exit_codes import ExitCode, exit_code_of

logger = logging.getLogger(__name__)

_SUBCOMMANDS = ("demo", "train", "benchmark", "microscopy")


def main(argv: Sequence[str] | None = None) -> int:
    """Run `fodbids` with these arguments, by default the process's own; return the exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    console.show_logs(logging.INFO)
    environment.hold_library_threads()
    if argv is None:
        environment.tune_memory()
    try:
        # A dataset may well be in a folder called `train`.
        if words and words[0] in _SUBCOMMANDS and not set(words[2:3]) & set(LEVELS):
            return int(_run_subcommand(words[0], words[1:]))
        return int(_run_app(words))
    except KeyboardInterrupt:
        logger.error("Interrupted; the same command will resume")
        return 128 + signal.SIGINT
    except Exception as error:
        code = exit_code_of(error)
        logger.error("%s", error, exc_info=code == ExitCode.FAILURE or "--debug" in words)
        return int(code)


def _run_app(words: Sequence[str]) -> int:
    """Run the participant or the group level."""
    options = parse_options(words)
    settings = make_settings(options)
    console.show_logs(log_level(options))
    environment.redirect_caches(settings.scratch / "cache")
    if options["analysis_level"] == "group":
        from fodbids.commands.group import run_group

        return run_group(settings)
    from fodbids.commands.participant import run_participants

    return run_participants(settings)


def _run_subcommand(name: str, words: Sequence[str]) -> int:
    if environment.has_writable_home():
        return import_module(f"fodbids.cli.{name}").main(words)
    with tempfile.TemporaryDirectory(prefix="fodbids-") as caches:
        environment.redirect_caches(Path(caches))
        return import_module(f"fodbids.cli.{name}").main(words)
