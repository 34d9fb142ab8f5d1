"""`fodbids benchmark OUTPUT_DIR`: score the models on any scan, or as two papers do."""

from collections.abc import Sequence

from fodbids.cli.cohort import command_parser, parse_job
from fodbids.cli.parser import Parser, absolute_path, number
from fodbids.commands.benchmark import ON_STUDY, ON_TRUTH, TABLES, Benchmark, run_benchmark
from fodbids.estimators.registry import MODELS


def main(argv: Sequence[str]) -> int:
    """Write and print the chosen tables."""
    parser = _parser()
    given = parse_job(parser, argv, Benchmark)
    own_data, truth = "study" in given, "true_peaks" in given
    if own_data and {"size", "subjects"} & set(given):
        parser.error("--size and --subjects describe phantoms, so they do not go with --bids-dir")
    if not own_data and {"true_peaks", "bvalue", "voxels"} & set(given):
        parser.error("--true-peaks, --bvalue and --max-voxels need --bids-dir")
    if "true_ends" in given and not truth:
        parser.error("--true-ends needs --true-peaks")
    usual = possible = TABLES
    if own_data:
        usual = ON_TRUTH[: 1 + ("true_ends" in given)] if truth else ON_STUDY
        possible = ("holdout", *usual, *(["departures"] if truth else []))
    if set(given.setdefault("tables", usual)) - set(possible):
        parser.error(
            f"these data allow only --tables {' '.join(possible)}: karimi1 needs --true-peaks, "
            "as departures does, karimi2 also --true-ends, and the papers' other tables a "
            "dataset of several subjects"
        )
    if {"given", "slab"} & set(given) and "holdout" not in given["tables"]:
        parser.error("--given and --slab-voxels need --tables holdout")
    run_benchmark(Benchmark(**given))
    return 0


def _parser() -> Parser:
    parser, add = command_parser(
        "benchmark",
        "OUTPUT_DIR",
        "Score each model's prediction of volumes that it was not given (--tables holdout), or "
        "make tables in the shape of Karimi et al. (2021) and Yao et al. (2023), on phantoms or "
        "on a BIDS dataset. Trained networks are kept, so the same command resumes.",
    )
    parser.add_argument("output", type=absolute_path, metavar="OUTPUT_DIR", help="for the tables")
    add.values("--tables", "tables", TABLES, f"any of {', '.join(TABLES)}", metavar="TABLE")
    add.values(
        "--models",
        "models",
        tuple(MODELS),
        "the rows of holdout (default: deep csd msmt csa dti) and of karimi1 to karimi4 "
        "(default: the paper's, and deep)",
        metavar="MODEL",
    )
    add.value(
        "--given",
        "given",
        number(int, 6),
        "directions of each shell that holdout fits (default: half, and 12 if it can); "
        "with --bvalue, it fits that shell alone",
    )
    add.value(
        "--slab-voxels",
        "slab",
        number(int, 100),
        f"holdout fits the middle slices that hold so many voxels (default: {Benchmark.slab})",
    )
    add.value(
        "--subjects", "subjects", number(int, 3, 200), f"phantoms (default: {Benchmark.subjects})"
    )
    add.value(
        "--size", "size", number(int, 12, 64), f"voxels across each (default: {Benchmark.size})"
    )
    add.value(
        "--true-peaks",
        "true_peaks",
        absolute_path,
        "known world-frame peaks of the one scan in --bids-dir, on its grid",
        metavar="FILE",
    )
    add.value(
        "--true-ends",
        "true_ends",
        absolute_path,
        "its bundles' ends: 2k-1 in the seed region of bundle k and 2k in the target",
        metavar="FILE",
    )
    return parser
