"""`fodbids benchmark OUTPUT_DIR`: repeat the experiments of two papers."""

from collections.abc import Sequence

from fodbids.cli.cohort import command_parser, parse_job
from fodbids.cli.parser import Parser, absolute_path, number
from fodbids.estimators.registry import MODELS
from fodbids.workflows.benchmark import ON_TRUTH, TABLES, Benchmark, run_benchmark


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
    possible = TABLES
    if own_data:
        known = ON_TRUTH[: 1 + ("true_ends" in given)]
        possible = known if truth else tuple(name for name in TABLES if name not in ON_TRUTH)
    if set(given.setdefault("tables", possible)) - set(possible):
        parser.error(
            f"these data allow only --tables {' '.join(possible)}: karimi1 needs --true-peaks, "
            "karimi2 also --true-ends, and the others a dataset of several subjects"
        )
    run_benchmark(Benchmark(**given))
    return 0


def _parser() -> Parser:
    parser, add = command_parser(
        "benchmark",
        "OUTPUT_DIR",
        "Make tables in the shape of Karimi et al. (2021) and Yao et al. (2023), on phantoms or "
        "on a BIDS dataset. Trained networks are kept, so the same command resumes.",
    )
    parser.add_argument("output", type=absolute_path, metavar="OUTPUT_DIR", help="for the tables")
    add.values("--tables", "tables", TABLES, f"any of {', '.join(TABLES)}", metavar="TABLE")
    add.values(
        "--models",
        "models",
        tuple(MODELS),
        "the rows of karimi1, karimi2 and karimi4 (default: the paper's)",
        metavar="MODEL",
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
