"""`fodbids demo OUT`: run the app on data that needs no download."""

from collections.abc import Sequence

from fodbids import console
from fodbids.cli.options import log_level, make_settings, parse_options
from fodbids.cli.parser import Parser, absolute_path
from fodbids.settings import DEFAULT_MODEL


def main(argv: Sequence[str]) -> int:
    """Write the demo dataset, process it, and say how close the phantom's peaks are to truth."""
    parser = Parser(
        prog="fodbids demo",
        description="Process a phantom with known fibres and the small real scan in DIPY. "
        "Flags of the participant level may follow OUT.",
        allow_abbrev=False,
    )
    parser.add_argument("out", type=absolute_path, metavar="OUT", help="folder to write into")
    known, flags = parser.parse_known_args(argv)
    bids_dir, output_dir = known.out / "bids", known.out / "derivatives"
    options = parse_options([str(bids_dir), str(output_dir), "participant", *flags])
    console.show_logs(log_level(options))

    from fodbids.commands.demo import score_demo, write_demo_dataset
    from fodbids.commands.participant import run_participants

    write_demo_dataset(bids_dir)
    settings = make_settings({"models": [DEFAULT_MODEL, "csd"], "tracking.count": 10_000} | options)
    if code := run_participants(settings):
        return code
    for model, error in score_demo(output_dir, settings.models).items():
        print(f"{model}: the phantom's fibres were found to within {error:.1f} degrees on average")
    for report in sorted(output_dir.glob("sub-*.html")):
        print(f"{'Viewer' if report.stem.endswith('_viewer') else 'Report'}: {report}")
    return 0
