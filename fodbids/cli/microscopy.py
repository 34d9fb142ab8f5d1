"""`fodbids microscopy`: orientation distributions from 3-D microscopy."""

import argparse
from collections.abc import Sequence
from functools import partial
from typing import Any

from fodbids import console
from fodbids.allocation import allocated_cpus
from fodbids.cli.parser import Parser, absolute_path, number
from fodbids.commands.microscopy import run_odf, run_sweep, write_phantom
from fodbids.core.parallel import Workers
from fodbids.microscopy.cylinders import RADIUS, VOXEL_SIZE, cylinder_phantom
from fodbids.microscopy.odf import MAX_ORDER, OdfSettings
from fodbids.microscopy.structure import Scales

_LENGTH: dict[str, Any] = {"type": number(float, 0.001, 100_000), "metavar": "UM"}
_SHARE: dict[str, Any] = {"type": number(float, 0, 1), "metavar": "X"}
_ANGLE: dict[str, Any] = {"type": number(float, 0, 90), "metavar": "DEG"}
_FILE: dict[str, Any] = {"type": absolute_path, "metavar": "FILE"}


def main(argv: Sequence[str]) -> int:
    """Run one of `odf`, `phantom` and `sweep`."""
    parser = _build_parser()
    options = parser.parse_args(argv)
    if options.command == "odf" and options.invert_transform and not options.transform:
        parser.error("--invert-transform needs --transform")
    options.run(options)
    return 0


def _odf(options: argparse.Namespace) -> None:
    settings = OdfSettings(
        Scales(options.sigma_d, options.sigma_n),
        options.order,
        options.fa_threshold,
        options.intensity_range,
        options.chunk,
    )
    run_odf(
        options.volume,
        options.output_dir,
        settings,
        Workers(options.nprocs, console.progress("Structure tensor")),
        voxel_size=options.voxel_size,
        mri_voxel_size=options.mri_voxel_size,
        fod_path=options.fod,
        transform_path=options.transform,
        invert=options.invert_transform,
        min_coverage=options.min_coverage,
    )


def _phantom(options: argparse.Namespace) -> None:
    phantom = cylinder_phantom(
        options.angle, options.radius, options.voxel_size, options.random_seed
    )
    write_phantom(phantom, options.output_dir)


def _sweep(options: argparse.Namespace) -> None:
    make = partial(cylinder_phantom, voxel_size=options.voxel_size, seed=options.random_seed)
    run_sweep(
        {f"radius-{radius:g}": partial(make, radius=radius) for radius in options.radii}
        | {f"angle-{angle:g}": partial(make, angle=angle) for angle in options.angles},
        sorted(set(options.sigma_d)),
        sorted(set(options.sigma_n)),
        options.fa_threshold,
        options.output_dir,
        Workers(options.nprocs, console.progress("Sweep", every=30)),
    )


def _build_parser() -> Parser:
    parser = Parser(prog="fodbids microscopy", description=__doc__, allow_abbrev=False)
    commands = parser.add_subparsers(dest="command", required=True)
    odf, phantom, sweep = (
        commands.add_parser(
            name,
            help=text,
            description=f"{text.capitalize()}. Lengths (UM) are in micrometres.",
            formatter_class=argparse.ArgumentDefaultsHelpFormatter,
            allow_abbrev=False,
        )
        for name, text in (
            ("odf", "pool structure-tensor orientations in each voxel of a coarser grid"),
            ("phantom", "write a cylinder phantom and its truth"),
            ("sweep", "score pairs of filter scales on cylinder phantoms"),
        )
    )
    odf.add_argument("volume", type=absolute_path, help="NIfTI, TIFF or a folder of TIFF slices")
    for command, run in ((odf, _odf), (phantom, _phantom), (sweep, _sweep)):
        command.set_defaults(run=run)
        command.add_argument("output_dir", type=absolute_path, help="where the results go")
    _odf_flags(odf)

    add = phantom.add_argument
    add("--angle", default=0, help="between two bundles; 0 for one bundle", **_ANGLE)
    add("--radius", default=RADIUS, help="of a fibre", **_LENGTH)

    add = sweep.add_argument
    add("--radii", nargs="*", default=[4.8, 9.6, 14.4, 19.2], help="one bundle each", **_LENGTH)
    add("--angles", nargs="*", default=[*range(25, 86, 10)], help="two bundles each", **_ANGLE)
    add("--sigma-d", nargs="+", default=[*range(1, 11)], help="derivative scales", **_LENGTH)
    add("--sigma-n", nargs="+", default=[*range(2, 13)], help="neighbourhood scales", **_LENGTH)

    for add in (phantom.add_argument, sweep.add_argument):
        add("--voxel-size", default=VOXEL_SIZE, help="of a phantom", **_LENGTH)
        add("--random-seed", type=number(int, 0), default=0, metavar="N", help="of noise, vessels")
    for add in (odf.add_argument, sweep.add_argument):
        add("--fa-threshold", default=0.0, help="leave out tensors of lower FA", **_SHARE)
        add("--nprocs", type=number(int, 1), default=allocated_cpus(), metavar="N", help="threads")
    return parser


def _odf_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--voxel-size", nargs="+", help="of a TIFF: one value, or column, row, slice", **_LENGTH)
    grid = parser.add_mutually_exclusive_group().add_argument
    grid("--mri-voxel-size", default=150.0, help="of the grid that gets the ODFs", **_LENGTH)
    grid("--fod", help="a dMRI fODF: use its grid and compare with it", **_FILE)
    add("--transform", help="4 x 4 matrix from the volume's world to the MRI's, in mm", **_FILE)
    add("--invert-transform", action="store_true", help="the matrix goes from MRI to volume")
    add("--min-coverage", default=0.25, help="least share of a voxel to compare it", **_SHARE)
    add("--sigma-d", default=Scales.sigma_d, help="scale of the derivative", **_LENGTH)
    add("--sigma-n", default=Scales.sigma_n, help="scale of the neighbourhood", **_LENGTH)
    add("--order", type=int, choices=range(2, MAX_ORDER + 1, 2), default=MAX_ORDER, help="of SH")
    add(
        "--intensity-range",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="leave out voxels of other intensities, such as the embedding medium",
    )
    add(
        "--chunk",
        type=number(int, 8, 1024),
        default=OdfSettings.chunk,
        metavar="N",
        help="side of a block in voxels; smaller needs less memory and more time",
    )
