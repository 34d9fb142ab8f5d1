"""How well named bundles are found and measured, in brains from fodbids' own simulator.

    python workflows/bundle_accuracy.py [--brains 3] [--model deep] [--myelin 1] [--size 1]

The simulator lays its fibres along the built-in definitions, so this tests the fit, the
registration, the tracker and the profiles. It cannot show that a definition is right.

  found      the share of the bundles with that status
  dice       the overlap of a bundle's mask with the voxels that it fills a fifth of
  seen       with scars in four bundles: the greatest fall in each one's FA profile, over the mean
             fall in its true voxels inside the scar
  cut        the share of those four that are `interrupted`
  made up    the share of random courses through white matter that are `found`
"""

import argparse
import logging
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from dipy.tracking.streamline import set_number_of_points

import fodbids
from fodbids.bundles.files.definitions import read_definitions
from fodbids.core.scan import Scan, unmask
from fodbids.io.raw_dataset import write_scan
from fodbids.io.templates import OFFLINE_SPACE, find_template
from fodbids.simulation.brain import Brain, simulate_brain
from fodbids.spaces.sampling import grid_points, pull

SCARRED, SCAR_RADIUS = ("CST_L", "AF_R", "OR_R", "ATR_L"), 8  # mm
MADE_UP = 25  # pairs


def made_up(white: np.ndarray, grid: np.ndarray, rng: np.random.Generator) -> Iterator[str]:
    """Entries for bent courses of 50 to 110 mm that keep to the right side's white matter."""
    places = grid_points(white.shape, grid)[white > 0.9]
    places, count = places[places[:, 0] > 8], 0
    while count < MADE_UP:
        start, end = rng.choice(places, 2)
        course = np.array([start, (start + end) / 2 + rng.normal(0, 10, 3), end])
        inside = pull(white, grid, set_number_of_points(course, 50)) > 0.5
        if 50 < np.linalg.norm(end - start) < 110 and inside.mean() > 0.85:
            count += 1
            yield f"[Made{count}]\ncourse = {np.column_stack([course, [7] * 3]).tolist()}\n"


def with_scars(brain: Brain, rng: np.random.Generator) -> Scan:
    """Balls of isotropic tissue on the middles of some bundles."""
    scan, signal = brain.scan, brain.scan.signal.copy()
    for one in read_definitions():
        if one.name in SCARRED:
            centre = one.node_points[rng.integers(45, 56)]
            ball = np.linalg.norm(brain.template_points - centre, axis=1) < SCAR_RADIUS
            b0 = np.median(scan.b0[ball])
            real, imaginary = rng.normal(0, b0 / 25, (2, *signal[ball].shape))
            signal[ball] = np.hypot(
                1.3 * b0 * np.exp(-1.1e-3 * scan.gradients.bvals) + real, imaginary
            )
    return replace(scan, signal=signal)


def fitted(scan: Scan, folder: Path, options: argparse.Namespace) -> fodbids.FitResult:
    """The scan's fit, with its voxels declared `size` times as large."""
    scan = replace(scan, affine=np.diag([*[options.size] * 3, 1]) @ scan.affine)
    dwi = write_scan(folder, "sub-01", scan)
    table = (dwi.with_name(f"sub-01_dwi.{ending}") for ending in ("bval", "bvec"))
    return fodbids.fit(dwi, *table, model=options.model, nprocs=options.nprocs)


def named(table: pd.DataFrame) -> pd.DataFrame:
    """A table by names such as AF_L."""
    return table.set_index((table.tract + "_" + table.hemi).str.rstrip("_"))


def figures(seed: int, folder: Path, options: argparse.Namespace) -> dict[str, list[float]]:
    """One brain's values of each figure."""
    template, rng = find_template(OFFLINE_SPACE).load(), np.random.default_rng(seed)
    brain = simulate_brain(
        template, read_definitions(), voxel_size=2.5, seed=seed, myelin=options.myelin
    )
    white = template[0][..., 1] / template[0][..., 1].max()
    (own := folder / "own.toml").write_text(
        'include = "built-in"\n' + "".join(made_up(white, template[2], rng))
    )
    ill = with_scars(brain, rng)
    fits = [fitted(scan, folder, options) for scan in (brain.scan, ill)]
    sound, scarred = fits[0].bundles(definitions=own), fits[1].bundles(SCARRED)
    sound.save(folder, masks=True)

    def dice(name: str) -> float:
        tract, _, hemi = name.partition("_")
        paths = folder.glob(f"*{hemi and f'_hemi-{hemi}'}_tract-{tract}_mask.nii.gz")
        ours = sum(nib.load(path).get_fdata() for path in paths) > 0
        true = unmask(brain.bundles[name] > 0.2, brain.scan.mask)
        return 2 * (ours & true).sum() / (np.sum(ours) + true.sum())

    def seen(name: str) -> float:
        before, after = (fit.maps["fa"].get_fdata()[brain.scan.mask] for fit in fits)
        in_scar = (ill.signal != brain.scan.signal).any(1)
        true = np.average(before - after, weights=brain.bundles[name] * in_scar)
        profiles = [named(one.profiles).fa[name].to_numpy() for one in (sound, scarred)]
        return np.nanmax(np.subtract(*profiles)) / true

    found = named(sound.table).status == "found"
    return {
        "found": [*found[list(brain.bundles)]],
        "dice": [*map(dice, brain.bundles)],
        "seen": [*map(seen, SCARRED)],
        "cut": list(scarred.table.status == "interrupted"),
        "made up": [*found.drop(list(brain.bundles))],
    }


def main() -> None:
    """Print each figure over all the brains."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--brains", type=int, default=3)
    parser.add_argument("--model", default="deep")
    parser.add_argument("--myelin", type=float, default=1, help="0 for a newborn's tissue")
    parser.add_argument("--size", type=float, default=1, help="the brain's length; 1 is an adult's")
    parser.add_argument("--nprocs", type=int, default=2)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    brains = []
    for seed in range(1, options.brains + 1):
        with tempfile.TemporaryDirectory() as folder:
            brains.append(figures(seed, Path(folder), options))
    for name in brains[0]:
        values = np.concatenate([one[name] for one in brains])
        if values.dtype == bool:
            print(f"{name}: {values.mean():.0%} of {len(values)}")
        else:
            print(f"{name}: median {np.median(values):.2f}, least {values.min():.2f}")


if __name__ == "__main__":
    main()
