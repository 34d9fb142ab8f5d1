#!/usr/bin/env python3
"""Time fodbids and MRtrix3 side by side on one scan, and print a Markdown table.

    python workflows/speed.py sub-01_dwi.nii.gz --nprocs 2 [--mask MASK] [--tile 10]

Needs Linux, MRtrix3 on the PATH and an idle machine. Both tools get the same mask, and the CSD
fits the same shell and response. MRtrix3's steps read and write uncompressed files. Those of
fodbids run on arrays in memory with compiled code loaded, and only tracking writes its file.
The whole command includes everything: start-up, checks, compressed outputs and the report.
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from fodbids.core.calibration import calibrate, with_white_response
from fodbids.core.metrics import acc
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.scan import Scan
from fodbids.core.tracking import track
from fodbids.errors import InputError
from fodbids.estimators.contract import FitOptions
from fodbids.estimators.registry import MODELS
from fodbids.io.images import load_image, save_image
from fodbids.io.raw_dataset import describe_dataset
from fodbids.io.runs import Run
from fodbids.io.scans import ReadSettings, read_scan
from fodbids.io.tractograms import Grid, write_tractograms
from fodbids.io.weights import load_weights, shipped_path


@dataclass(frozen=True)
class Cost:
    """Wall and CPU seconds, and peak memory in GB where it was measured."""

    wall: float
    cpu: float
    memory: float = 0.0

    def __str__(self) -> str:
        return f"{self.wall:.1f} ({self.cpu:.1f})"


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Cost]:
    """A call's result, and its cost in this process and in the children it waited for."""

    def cpu() -> float:
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    wall, before = time.perf_counter(), cpu()
    result = function(*arguments)
    return result, Cost(time.perf_counter() - wall, cpu() - before)


def peak_memory(pid: int) -> float:
    """The high-water marks of a running process and its descendants, summed, in GB."""
    total = 0.0
    with suppress(OSError, IndexError):  # it may end at any moment
        status = Path(f"/proc/{pid}/status").read_text()
        total = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            total += sum(peak_memory(int(child)) for child in children.read_text().split())
    return total


def command(*words: object, folder: Path, **environment: str) -> Cost:
    """Run a program in `folder`; stop with its output if it fails."""
    line, log = [str(word) for word in words], folder / "log.txt"
    print(*line, file=sys.stderr)

    def watch() -> float:
        memory = 0.0
        with log.open("w") as stream:
            process = subprocess.Popen(
                line, cwd=folder, env=os.environ | environment, stdout=stream, stderr=stream
            )
        while process.poll() is None:
            memory = max(memory, peak_memory(process.pid))
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.1)
        if process.returncode:
            sys.exit(f"{line[0]} failed:\n{log.read_text()}")
        return memory

    memory, cost = timed(watch)
    return replace(cost, memory=memory)


def time_mrtrix(scan: Scan, shell: int, args: argparse.Namespace, folder: Path) -> dict[str, Cost]:
    """Run MRtrix3's chain, which leaves response.txt and fod.nii in `folder`."""

    def run(line: str, *more: object) -> Cost:
        return command(*line.split(), *more, "-nthreads", args.nprocs, "-quiet", folder=folder)

    run("mrconvert -strides 0,0,0,1", args.dwi, "dwi.mif", "-fslgrad", args.bvec, args.bval)
    erode = 3 if min(scan.mask.shape) >= 16 else 0
    response = run(
        f"dwi2response dhollander dwi.mif wm.txt gm.txt csf.txt -erode {erode} -mask mask.nii"
    )
    shells = subprocess.check_output(["mrinfo", folder / "dwi.mif", "-shell_bvalues"]).split()
    row = np.abs(np.array(shells, float) - shell).argmin()
    np.savetxt(folder / "response.txt", np.loadtxt(folder / "wm.txt")[[row], :5])
    fit = f"dwi2fod csd dwi.mif response.txt fod.nii -lmax 8 -shells {shells[row].decode()}"
    seeds = f"-seed_image mask.nii -select {args.streamlines}"
    return {
        "response": response,
        "csd": run(f"{fit} -mask mask.nii"),
        "peaks": run("sh2peaks fod.nii peaks.nii -num 3 -mask mask.nii"),
        "tracking": run(f"tckgen fod.nii mrtrix.tck -algorithm SD_Stream {seeds} -mask mask.nii"),
    }


def time_steps(
    scan: Scan, shell: int, args: argparse.Namespace, folder: Path
) -> tuple[dict[str, Cost], float]:
    """The costs of fodbids' steps, and the mean ACC of its CSD with MRtrix3's."""
    workers, costs = Workers(args.nprocs), {}

    def step(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        print("fodbids:", name, file=sys.stderr)
        function(*arguments)  # loads or compiles its kernels
        result, costs[name] = timed(function, *arguments)
        return result

    calibration = step("response", calibrate, scan)
    if args.model == "deep":
        options = FitOptions(workers, weights=load_weights(shipped_path("deep")))
        step("deep", MODELS["deep"].load(), scan, calibration, options)
    white = calibration.white.copy()
    white[calibration.shells.index(shell)] = np.loadtxt(folder / "response.txt")
    single = scan.take(np.isin(scan.gradients.shells, (0, shell)))
    shared = with_white_response(calibration, white)
    sh = step("csd", MODELS["csd"].load(), single, shared, FitOptions(workers)).sh
    peaks = step("peaks", find_peaks, sh, workers)

    def trace() -> None:
        options = {"method": "det", "count": args.streamlines, "seed": 0, "workers": workers}
        batches = track(sh, peaks, scan.mask, scan.affine, **options)
        write_tractograms([folder / "fodbids.tck"], batches, Grid(scan.mask.shape, scan.affine))

    step("tracking", trace)
    theirs = nib.load(folder / "fod.nii")
    turn = nib.orientations.ornt_transform(*map(nib.io_orientation, (theirs.affine, scan.affine)))
    reference = np.asarray(theirs.as_reoriented(turn).dataobj)[scan.mask]
    return costs, float(np.nanmean(acc(sh, reference)))


def write_dataset(root: Path, scan: Scan, args: argparse.Namespace, tiles: int) -> Path:
    """A BIDS dataset of the scan, repeated along its first axis, with mask.nii beside it."""
    describe_dataset(root / "bids", "speed")
    stem = root / "bids/sub-01/dwi/sub-01_dwi"
    stem.parent.mkdir(parents=True)
    shutil.copy(args.bval, f"{stem}.bval")
    shutil.copy(args.bvec, f"{stem}.bvec")
    if tiles == 1:
        shutil.copy(args.dwi, f"{stem}.nii{'.gz' if args.dwi.suffix == '.gz' else ''}")
    else:
        volume, affine = load_image(args.dwi)
        save_image(Path(f"{stem}.nii.gz"), np.tile(volume, (tiles, 1, 1, 1)), affine)
    save_image(root / "mask.nii", np.tile(scan.mask, (tiles, 1, 1)), scan.affine)
    return root


def time_command(root: Path, args: argparse.Namespace, cache: Path) -> Cost:
    """The participant level, into new output and work folders."""
    folder = Path(tempfile.mkdtemp(dir=root))
    flags = f"-w work --models {args.model} --nprocs {args.nprocs} --streamlines {args.streamlines}"
    words = [args.fodbids, root / "bids", "out", "participant", "--mask", root / "mask.nii"]
    return command(*words, *flags.split(), folder=folder, NUMBA_CACHE_DIR=str(cache))


def compare(args: argparse.Namespace, folder: Path) -> None:
    """Make every measurement and print the table."""
    run = Run(args.dwi, "sub-01", "01", bval=args.bval, bvec=args.bvec)
    loaded = read_scan(run, ReadSettings(mask=args.mask))
    scan, cache = loaded.scan, folder / "numba"
    write_dataset(folder, scan, args, 1)
    theirs = time_mrtrix(scan, loaded.single_shell, args, folder)
    ours, agreement = time_steps(scan, loaded.single_shell, args, folder)
    chain = Cost(*(sum(getattr(c, part) for c in theirs.values()) for part in ("wall", "cpu")))
    rows = [
        ("Response", "dwi2response dhollander", theirs["response"], ours["response"]),
        ("`deep` fit", "dwi2fod csd", theirs["csd"], ours.get("deep")),
        (f"`csd` fit (ACC {agreement:.4f})", "dwi2fod csd", theirs["csd"], ours["csd"]),
        ("Peaks", "sh2peaks", theirs["peaks"], ours["peaks"]),
        (
            f"{args.streamlines:,} streamlines",
            "tckgen SD_Stream",
            theirs["tracking"],
            ours["tracking"],
        ),
        ("Whole command, first run", "all four", chain, time_command(folder, args, cache)),
        ("Whole command", "all four", chain, time_command(folder, args, cache)),
    ]
    print(f"{len(scan.signal):,} voxels, {scan.signal.shape[1]} volumes, {args.nprocs} threads.")
    print("Wall seconds, with CPU seconds in brackets. The first run compiles its kernels.\n")
    print("| Step | MRtrix3 command | MRtrix3 | fodbids | Speed-up | Peak memory |")
    print("|---|---|---|---|---|---|")
    for name, program, peer, own in rows:
        if own:
            memory = f"{own.memory:.2f} GB" if own.memory else ""
            print(
                f"| {name} | {program} | {peer} | {own} | {peer.wall / own.wall:.1f}x | {memory} |"
            )
    if args.tile > 1:
        sys.stdout.flush()
        own = time_command(write_dataset(folder / "tiled", scan, args, args.tile), args, cache)
        print(
            f"| Whole command, {args.tile} times the voxels | | | {own} | | {own.memory:.2f} GB |"
        )


def main() -> None:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    file = partial(parser.add_argument, type=lambda text: Path(text).absolute())
    file("dwi", help="a 4D NIfTI image")
    file("--bval", help="default: beside the image")
    file("--bvec", help="FSL convention; default: beside the image")
    file("--mask", help="default: the mask that fodbids estimates")
    parser.add_argument("--nprocs", type=int, default=2, help="threads for both tools (default: 2)")
    parser.add_argument("--streamlines", type=int, default=100_000, help="default: 100000")
    parser.add_argument("--model", choices=("deep", "csd"), default="deep", help="of the command")
    parser.add_argument("--tile", type=int, default=1, help="also run on this many joined copies")
    args = parser.parse_args()
    stem = str(args.dwi).removesuffix(".gz").removesuffix(".nii")
    args.bval, args.bvec = args.bval or Path(f"{stem}.bval"), args.bvec or Path(f"{stem}.bvec")
    args.fodbids = shutil.which("fodbids", path=Path(sys.executable).parent) or "fodbids"
    for program in (args.fodbids, "dwi2fod"):
        if not shutil.which(program):
            parser.error(f"{program} is not on the PATH")
    with tempfile.TemporaryDirectory() as folder:
        try:
            compare(args, Path(folder))
        except InputError as error:
            sys.exit(str(error))


if __name__ == "__main__":
    main()
