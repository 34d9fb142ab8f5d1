"""From a command line and a preset file to checked `Settings`."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fodbids import console
from fodbids.allocation import allocated_cpus, allocated_memory_gb
from fodbids.cli.parser import Parser, absolute_path, build_parser
from fodbids.exit_codes import CommandError, ExitCode, exiting_with
from fodbids.io.toml import read_toml
from fodbids.maps.patterns import MapPattern, require_names
from fodbids.microstructure.settings import MicrostructureSettings
from fodbids.norms.settings import NormSettings
from fodbids.settings import (
    ANATOMICAL_SPACES,
    CorrectionSettings,
    PeakSettings,
    Settings,
    TrackSettings,
    anatomical_resolution,
)
from fodbids.statistics.settings import StatisticsSettings

_PARTS = {
    "read": dict,
    "peaks": PeakSettings,
    "tracking": TrackSettings,
    "correction": CorrectionSettings,
    "microstructure": MicrostructureSettings,
    "statistics": StatisticsSettings,
    "norms": NormSettings,
}
"""The fields of `Settings` that gather the flags whose destinations start with their names."""


def parse_options(argv: Sequence[str]) -> dict[str, Any]:
    """The flags that were given, by destination. The command line outranks a preset."""
    parser = build_parser()
    given = vars(parser.parse_args(argv))
    if path := given.pop("config_file", None):
        _require(path, folder=False)
        parser.prog = f"{parser.prog} (in {path})"
        words = [".", ".", given["analysis_level"], *_preset_words(path, parser)]
        given = vars(parser.parse_args(words)) | given
    return given


def log_level(options: dict[str, Any]) -> int:
    """The level that `-v` and `--debug` ask for."""
    verbosity = options.get("verbose", int("debug" in options))
    return (logging.INFO, logging.DEBUG, console.EVERYTHING)[min(verbosity, 2)]


def make_settings(options: dict[str, Any]) -> Settings:
    """Settings from `parse_options`, once the paths in them are known to be usable."""
    groups: dict[str, dict[str, Any]] = defaultdict(dict)
    for name, value in options.items():
        group, _, key = name.rpartition(".")
        if name not in ("analysis_level", "verbose", "notrack", "debug"):
            groups[group][key] = tuple(dict.fromkeys(value)) if isinstance(value, list) else value
    machine: dict[str, Any] = {"nprocs": allocated_cpus(), "memory_gb": allocated_memory_gb()}
    with exiting_with(ExitCode.USAGE):
        parts: dict[str, Any] = {name: kind(**groups[name]) for name, kind in _PARTS.items()}
        groups[""] |= _split_spaces(groups[""].get("output_spaces", ()))
        maps = groups[""]["maps"] = tuple(map(MapPattern.parse, groups[""].get("maps", ())))
        require_names(one.name for one in maps)
    settings = Settings(**(machine | groups[""]), **parts, debug="debug" in options)
    _check_paths(settings)
    return settings


def _split_spaces(spaces: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """Templates apart from anatomical spaces, of which one is kept for each resolution."""
    own = [space for space in spaces if space.partition(":")[0] in ANATOMICAL_SPACES]
    return {
        "output_spaces": tuple(space for space in spaces if space not in own),
        "anatomical_spaces": tuple({anatomical_resolution(space): space for space in own}.values()),
    }


def _preset_words(path: Path, parser: Parser) -> list[str]:
    """A flat TOML file as a command line. Paths in it are relative to the file."""
    with exiting_with(ExitCode.USAGE):
        preset = read_toml(path) if path.stat().st_size else {}
    words = []
    for key, value in preset.items():
        flag = "--" + key.replace("_", "-")
        action = parser._option_string_actions.get(flag)
        if action is None or action.dest in ("config_file", "help", "version"):
            raise CommandError(f"{path}: {key!r} is not a flag a preset can set", ExitCode.USAGE)
        values = value if isinstance(value, list) else [value]
        if action.type is absolute_path:
            values = [path.parent / Path(str(item)).expanduser() for item in values]
        elif action.dest == "atlases":
            values = [path.parent / Path(v).expanduser() if "." in str(v) else v for v in values]
        elif action.dest == "maps":
            with exiting_with(ExitCode.USAGE):
                maps = [MapPattern.parse(str(item), path.parent) for item in values]
            values = [f"{one.name}={one.pattern}" for one in maps]
        if isinstance(value, bool) and action.nargs in (0, "*", "?"):
            words += [flag] * value
        else:
            words += [flag, *map(str, values)]
    return words


def _check_paths(settings: Settings) -> None:
    inputs = (settings.bids_dir, *settings.derivatives)
    for folder in inputs:
        _require(folder, folder=True)
    files = [
        settings.filter_file,
        settings.read.get("mask"),
        settings.response,
        settings.bundle_definitions,
    ]
    files += [settings.plugin_file, settings.statistics.table, settings.anat]
    files += [settings.norms.norm, settings.norms.harmonization]
    atlases = [absolute_path(name) for name in settings.atlases if "." in name]
    for path in filter(None, (*files, *atlases, *settings.model_files)):
        _require(path, folder=False)
    for path in filter(None, (settings.output_dir, settings.work_dir)):
        if path.resolve() in (folder.resolve() for folder in inputs):
            raise CommandError(
                f"{path}: is an input folder; write elsewhere, such as {path}/derivatives/fodbids",
                ExitCode.USAGE,
            )


def _require(path: Path, *, folder: bool) -> None:
    if not (path.is_dir() if folder else path.is_file()):
        kind = "folder" if folder else "file"
        raise CommandError(f"{path}: there is no such {kind}", ExitCode.MISSING_INPUT)
