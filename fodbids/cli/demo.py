"""`fodbids demo OUT`: run the app on data that needs no download."""

from collections.abc import Sequence

from fodbids import console
from fodbids.cli.options import log_level, make_settings, parse_options
from fodbids.cli.parser import Parser, absolute_path
from fodbids.settings import DEFAULT_MODEL

_COMPARED = [DEFAULT_MODEL, "csd"]


def main(argv: Sequence[str]) -> int:
    """Write the demo dataset, process it, and say where the reports are."""
    known, flags = build_parser().parse_known_args(argv)
    bids_dir, output_dir = known.out / "bids", known.out / "derivatives"
    options = parse_options([str(bids_dir), str(output_dir), "participant", *flags])
    console.show_logs(log_level(options))

    from fodbids.commands import demo
    from fodbids.commands.participant import run_participants

    if known.study:
        demo.write_study(bids_dir)
        print(f"Wrote a simulated study of six controls and six patients to {bids_dir}")
        return 0
    demo.write_demo_dataset(bids_dir)
    subjects = options.pop("participants", ["phantom", "real", demo.BRAIN])
    for subject in subjects:
        own = {"bundles": []} if subject == demo.BRAIN else {"models": _COMPARED}
        chosen = {"participants": [subject], "tracking.count": 10_000}
        if code := run_participants(make_settings(own | chosen | options)):
            return code
    for model, error in demo.score_demo(output_dir, options.get("models", _COMPARED)).items():
        print(f"{model}: the phantom's fibres were found to within {error:.1f} degrees on average")
    for report in sorted(output_dir.glob("sub-*.html")):
        print(f"{'Viewer' if report.stem.endswith('_viewer') else 'Report'}: {report}")
    if demo.BRAIN in subjects:
        print(f"Start with sub-{demo.BRAIN}. That brain is simulated, and so is its head motion.")
    return 0


def build_parser() -> Parser:
    """The demo's own arguments."""
    parser = Parser(
        prog="fodbids demo",
        description="Process a simulated brain, a phantom with known fibres, and the crop of a "
        "real scan that comes with DIPY. Flags of the participant level may follow OUT.",
        allow_abbrev=False,
    )
    parser.add_argument("out", type=absolute_path, metavar="OUT", help="folder to write into")
    parser.add_argument(
        "--study", action="store_true", help="only write the tutorial's simulated study to OUT/bids"
    )
    return parser
