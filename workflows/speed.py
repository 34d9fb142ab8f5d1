#!/usr/bin/env python3
"""Time fodbids and MRtrix3 side by side on one scan, and print a Markdown table.

    python workflows/speed.py sub-01_dwi.nii.gz --nprocs 2 [--mask MASK] [--tile 10]
    python workflows/speed.py sub-01_dwi.nii.gz --correction peer [--reverse EPI]
    python workflows/speed.py sub-01_dwi.nii.gz --correction command [--tile 10]
    python workflows/speed.py sub-01_dwi.nii.gz --bundles [--atlas CerebrA]

Needs Linux, MRtrix3 on the PATH and an idle machine. Both tools get the same mask, and the CSD
fits the same shell and response. MRtrix3's steps read and write uncompressed files. Those of
fodbids run on arrays in memory with compiled code loaded, and only tracking writes its file.
The whole command includes everything: start-up, checks, compressed outputs and the report.
It runs with --no-correction, as MRtrix3's chain corrects nothing.

--correction peer times `fodbids.correct` beside DIPY's `motion_correction`, or with --reverse
beside `unpile` (pip install unpile), for which the scan's sidecar must lie beside it.
--correction command times the default command beside --no-correction, and with --tile on a
finer grid and on a longer series.
--bundles times the default command with and without that flag, and needs no MRtrix3.
"""

import argparse
import logging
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
from scipy import ndimage

import fodbids
from fodbids.core.calibration import calibrate, with_white_response
from fodbids.core.metrics import acc
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.scan import Scan
from fodbids.errors import InputError
from fodbids.estimators.contract import FitOptions
from fodbids.estimators.registry import MODELS
from fodbids.inputs.reading.given import Given
from fodbids.inputs.reading.scans import ReadSettings, read_scan, read_series
from fodbids.io.images import load_image, save_image
from fodbids.io.naming import sidecar_of
from fodbids.io.raw_dataset import describe_dataset
from fodbids.io.runs import Run
from fodbids.io.tractograms import ReferenceGrid, write_tractograms
from fodbids.io.weights import load_weights, shipped_path
from fodbids.tractography.tracking import track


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
        write_tractograms(
            [folder / "fodbids.tck"], batches, ReferenceGrid(scan.mask.shape, scan.affine)
        )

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


def time_command(
    root: Path, args: argparse.Namespace, cache: Path, corrects: bool = False, *more: str
) -> Cost:
    """The participant level, into new output and work folders."""
    folder = Path(tempfile.mkdtemp(dir=root))
    flags = f"-w work --models {args.model} --nprocs {args.nprocs} --streamlines {args.streamlines}"
    words = [args.fodbids, root / "bids", "out", "participant"]
    words += ["--mask", root / "mask.nii"] * (root / "mask.nii").exists()
    words += ["--no-correction"] * (not corrects)
    return command(*words, *flags.split(), *more, folder=folder, NUMBA_CACHE_DIR=str(cache))


def compare(args: argparse.Namespace, folder: Path) -> None:
    """Make every measurement and print the table."""
    run = Run(args.dwi, "sub-01", "01", bval=args.bval, bvec=args.bvec)
    loaded = read_scan(run, ReadSettings(mask=args.mask))
    scan, cache = loaded.scan, folder / "numba"
    write_dataset(folder, scan, args, 1)
    theirs = time_mrtrix(scan, loaded.single_shell, args, folder)
    ours, agreement = time_steps(scan, loaded.single_shell, args, folder)
    chain = Cost(*(sum(getattr(c, part) for c in theirs.values()) for part in ("wall", "cpu")))
    first, *later = (time_command(folder, args, cache) for _ in range(6))
    fastest, _, median, _, slowest = sorted(later, key=lambda cost: cost.wall)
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
        ("Whole command, first run", "all four", chain, first),
        ("Whole command", "all four", chain, median),
    ]
    print(f"{len(scan.signal):,} voxels, {scan.signal.shape[1]} volumes, {args.nprocs} threads.")
    print("Wall seconds, with CPU seconds in brackets. The first run compiles its kernels.")
    print(f"The whole command is the median of five, {fastest.wall:.1f} to {slowest.wall:.1f}.\n")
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


def write_raw_dataset(
    root: Path, args: argparse.Namespace, voxels: int = 1, repeats: int = 1
) -> Path:
    """A BIDS dataset of the scan, with so many times its voxels and its volumes."""
    describe_dataset(root / "bids", "speed")
    stem = root / "bids/sub-01/dwi/sub-01_dwi"
    stem.parent.mkdir(parents=True)
    for table, ending in ((args.bval, "bval"), (args.bvec, "bvec")):
        np.savetxt(f"{stem}.{ending}", np.tile(np.loadtxt(table, ndmin=2), repeats), "%.8g")
    if sidecar_of(args.dwi).exists():
        shutil.copy(sidecar_of(args.dwi), f"{stem}.json")
    data, affine = load_image(args.dwi)
    if voxels > 1:
        zoom = np.cbrt(voxels)
        data = np.stack([ndimage.zoom(volume, zoom, order=1) for volume in data.T]).T
        affine = affine @ np.diag([1 / zoom] * 3 + [1])
    if repeats > 1:  # exact copies would predict each other perfectly
        jitter = np.random.default_rng(0).normal(1, 0.03, (repeats, *data.shape[:3], 1))
        data = np.concatenate([data * copy for copy in jitter.astype(np.float32)], axis=3)
    save_image(Path(f"{stem}.nii.gz"), data.round(), affine)
    return root


def time_peer(args: argparse.Namespace, folder: Path) -> tuple[str, Cost, Cost]:
    """The peer's name and cost, and that of `fodbids.correct`, which always does every step."""
    from dipy.align import motion_correction

    logging.getLogger("dipy").disabled = True  # it would log into the table
    from dipy.core.gradients import gradient_table

    def own(**more: Any) -> Cost:
        call = partial(fodbids.correct, args.dwi, args.bval, args.bvec, nprocs=args.nprocs, **more)
        call()  # loads or compiles its kernels
        return timed(call)[1]

    image, bvals = nib.load(args.dwi), np.loadtxt(args.bval)
    if not args.reverse:
        table = gradient_table(bvals, bvecs=np.loadtxt(args.bvec).T)
        return "DIPY `motion_correction`", timed(motion_correction, image, table)[1], own()
    import unpile

    series = read_series(Given(args.dwi, args.bval, args.bvec))
    reverse, _ = load_image(args.reverse)
    images = {
        "b0.nii": series.data[..., series.gradients.is_b0].mean(3),
        "mask.nii": series.mask,
        "reverse.nii": reverse.reshape(*reverse.shape[:3], -1).mean(3),
    }
    for name, values in images.items():
        save_image(folder / name, values, series.affine)
    b0, mask, opposed = (folder / name for name in images)
    options = {"sidecar": sidecar_of(args.dwi), "reverse_epi": opposed, "threads": args.nprocs}
    theirs = timed(partial(unpile.fit, b0, mask, folder / "unpile", **options))[1]
    return "`unpile`, the field only", theirs, own(reverse=args.reverse)


def compare_correction(args: argparse.Namespace, folder: Path) -> None:
    """Time the correction and print its table."""
    print(f"{args.nprocs} threads. Wall seconds, with CPU seconds in brackets.\n")
    print("| Run | Beside | Theirs | fodbids | fodbids over theirs | Peak memory |")
    print("|---|---|---|---|---|---|")

    def row(name: str, beside: str, other: Cost, own: Cost) -> None:
        memory = f"{own.memory:.2f} GB" if own.memory else ""
        ratio = f"{own.wall / other.wall:.3g}"
        print(f"| {name} | {beside} | {other} | {own} | {ratio} | {memory} |", flush=True)

    if args.correction == "peer":
        return row("`fodbids.correct`", *time_peer(args, folder))
    cache, root = folder / "numba", write_raw_dataset(folder, args)
    time_command(root, args, cache, True)  # compiles the kernels
    whole = time_command(root, args, cache, True)
    row("Whole command", "`--no-correction`", time_command(root, args, cache), whole)
    for what, sizes in (("voxels", (args.tile, 1)), ("volumes", (1, args.tile))) * (args.tile > 1):
        own = time_command(write_raw_dataset(folder / what, args, *sizes), args, cache, True)
        row(f"{args.tile} times the {what}", "the scan itself", whole, own)


def compare_bundles(args: argparse.Namespace, folder: Path) -> None:
    """Time what --bundles adds to the default command, registration and report included."""
    run = partial(time_command, write_raw_dataset(folder, args), args, folder / "numba", True)
    run("--bundles")  # compiles the kernels

    def median(*flags: str) -> Cost:
        return sorted((run(*flags) for _ in range(3)), key=lambda cost: cost.wall)[1]

    plain, named = median(), median("--bundles")
    added = Cost(named.wall - plain.wall, named.cpu - plain.cpu)
    print(f"{args.nprocs} threads. Medians of three: wall seconds, with CPU seconds in brackets.\n")
    print("| Default command | With `--bundles` | Added | Peak memory |\n|---|---|---|---|")
    print(f"| {plain} | {named} | {added} | {named.memory:.2f} GB |")
    if args.atlas:
        whole = median("--bundles", "--atlases", args.atlas)
        print(f"\nWith a connectome of {args.atlas} too: {whole}, in {whole.memory:.2f} GB.")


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
    parser.add_argument("--correction", choices=("peer", "command"), help="time the correction")
    parser.add_argument("--bundles", action="store_true", help="time the named bundles")
    parser.add_argument("--atlas", help="with --bundles, also time the whole job with this atlas")
    file("--reverse", help="b=0 volumes of opposite phase encoding, on the scan's grid")
    args = parser.parse_args()
    stem = str(args.dwi).removesuffix(".gz").removesuffix(".nii")
    args.bval, args.bvec = args.bval or Path(f"{stem}.bval"), args.bvec or Path(f"{stem}.bvec")
    args.fodbids = shutil.which("fodbids", path=Path(sys.executable).parent) or "fodbids"
    measure = (
        compare_correction if args.correction else compare_bundles if args.bundles else compare
    )
    for program in [args.fodbids] + ["dwi2fod"] * (measure is compare):
        if not shutil.which(program):
            parser.error(f"{program} is not on the PATH")
    with tempfile.TemporaryDirectory() as folder:
        try:
            measure(args, Path(folder))
        except InputError as error:
            sys.exit(str(error))


if __name__ == "__main__":
    main()
