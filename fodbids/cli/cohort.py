"""The flags that `fodbids train` and `fodbids benchmark` share."""

import argparse
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from fodbids.allocation import allocated_cpus
from fodbids.cli.options import make_settings
from fodbids.cli.parser import (
    FlagGroup,
    Parser,
    absolute_path,
    correction_flags,
    number,
    reading_flags,
    selection_flags,
)
from fodbids.training.recipes import MOST_VOXELS


def command_parser(name: str, usage: str, description: str) -> tuple[Parser, FlagGroup]:
    """A parser with the shared flags, and the group for the command's own."""
    parser = Parser(
        prog=f"fodbids {name}",
        usage=f"%(prog)s {usage} [options]",
        description=description,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    add = FlagGroup(parser.add_argument_group("data and training"))
    add.value(
        "--bids-dir",
        "bids_dir",
        absolute_path,
        "use this dataset's scans (default: simulate)",
        metavar="DIR",
    )
    add.value(
        "--bvalue",
        "bvalue",
        number(int, 50, 100_000),
        "the shell that single-shell networks read (default: the first scan's main shell)",
        metavar="B",
    )
    add.value(
        "--max-voxels",
        "voxels",
        number(int, 1000),
        f"voxels to keep from all the scans together (default: {MOST_VOXELS})",
    )
    add.switch("--published", "published", "train with the papers' settings, for hours")
    add.value(
        "--scale",
        "scale",
        number(float, 1e-6, 10_000),
        "multiply the length of training (default: 1)",
        metavar="X",
    )
    add.value("--random-seed", "seed", number(int, 0, 2**31 - 1), "for every draw (default: 0)")
    add.value("--nprocs", "nprocs", number(int, 1, 4096), "CPUs (default: all allocated)")
    selection_flags(FlagGroup(parser.add_argument_group("choosing runs of --bids-dir")))
    reading_flags(FlagGroup(parser.add_argument_group("reading a scan of --bids-dir")))
    correction_flags(FlagGroup(parser.add_argument_group("correcting raw scans of --bids-dir")))
    return parser, add


def parse_job(parser: Parser, argv: Sequence[str], job: type) -> dict[str, Any]:
    """Arguments for the dataclass `job`. The dataset's flags become its `study`."""
    given = {"nprocs": allocated_cpus()} | vars(parser.parse_args(argv))
    names = {field.name for field in fields(job)}
    if "bids_dir" not in given and "read.directions" in given and "directions" in names:
        given["directions"] = given.pop("read.directions")
    own = {name: given.pop(name) for name in names & set(given)}
    if "bids_dir" in given:
        return own | {
            "study": make_settings(given | {"output_dir": own["output"], "nprocs": own["nprocs"]})
        }
    if given:
        parser.error("the flags that choose, read and correct scans need --bids-dir")
    return own
