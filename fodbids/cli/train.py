"""`fodbids train MODEL OUTPUT`: train a network for `--model-file`."""

from collections.abc import Sequence

from fodbids.cli.cohort import command_parser, parse_job
from fodbids.cli.parser import Parser, absolute_path, number
from fodbids.commands.train import Training, run_training
from fodbids.core.shells import MIN_DIRECTIONS
from fodbids.estimators.registry import MODELS
from fodbids.training.simulated import USUAL_SNR


def main(argv: Sequence[str]) -> int:
    """Train, or resume a training that was stopped."""
    parser = _parser()
    given = parse_job(parser, argv, Training)
    _check(parser, given)
    run_training(Training(**given))
    return 0


def _parser() -> Parser:
    parser, add = command_parser(
        "train",
        "MODEL OUTPUT",
        "Train a network on simulated voxels or on a BIDS dataset. The same command resumes it. "
        "A single-shell network is simulated for --bvalue and --directions.",
    )
    networks = [name for name, model in MODELS.items() if model.weights]
    parser.add_argument("model", choices=networks, metavar="MODEL", help=", ".join(networks))
    parser.add_argument("output", type=absolute_path, metavar="OUTPUT", help="an .npz file")
    add.value(
        "--snr",
        "snr",
        number(float, 2, 1000),
        f"simulate scans of about this SNR at b=0, as the report gives it (default: {USUAL_SNR})",
        metavar="X",
    )
    add.value(
        "--labels",
        "labels",
        ("auto", "msmt", "csd"),
        "the fit to learn (default: csd for Yao's networks or one shell, else msmt)",
    )
    add.value(
        "--validation-share",
        "validation_share",
        number(float, 0, 1),
        f"share of the subjects held out, one at least (default: {Training.validation_share})",
        metavar="X",
    )
    add.value(
        "--fine-tune",
        "start",
        absolute_path,
        "start from this model file or, for deep without FILE, from the shipped weights",
        metavar="FILE",
        nargs="?",
        const=True,
    )
    add.value(
        "--rescan-weight",
        "rescan_weight",
        number(float, 0, 1000),
        "weight of the scan/rescan loss (default: 0.5 for Yao's networks, else 0)",
        metavar="X",
    )
    add.value(
        "--augmentation",
        "augmentation",
        ("yes", "no"),
        "also train on subsets of the shell (default: yes for Yao's networks)",
    )
    add.switch("--overwrite", "overwrite", "replace OUTPUT if it exists")
    return parser


def _check(parser: Parser, given: dict) -> None:
    """Refuse flags that would be ignored."""
    shipped, simulated = MODELS[given["model"]].weights == "shipped", "study" not in given
    single_shell = {"published", "rescan_weight", "augmentation", "snr"}
    if simulated:
        single_shell |= {"bvalue", "directions"}
    if given["output"].suffix != ".npz" or given["output"].is_dir():
        parser.error("OUTPUT must be a file whose name ends in .npz")
    if shipped and (found := sorted(single_shell & set(given))):
        parser.error(f"--{found[0].replace('_', '-')} is for the single-shell networks only")
    if simulated and {"labels", "validation_share", "voxels"} & set(given):
        parser.error("--labels, --validation-share and --max-voxels need --bids-dir")
    if "snr" in given and (not simulated or "published" in given):
        parser.error(
            "--snr does not go with --bids-dir or --published, which bring their own noise"
        )
    if not shipped and given.get("start") is True:
        parser.error(f"--fine-tune needs a FILE: no weights are shipped for {given['model']}")
    if simulated and not shipped and not {"bvalue", "directions"} <= set(given):
        parser.error("give --bvalue and --directions to simulate, or --bids-dir")
    if not MIN_DIRECTIONS <= given.get("directions", MIN_DIRECTIONS) <= 1000:
        parser.error(f"--directions must be from {MIN_DIRECTIONS} to 1000")
