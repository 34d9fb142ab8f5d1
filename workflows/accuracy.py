"""How well fibres are found in the demo's simulated brain, whose truth is known.

    python workflows/accuracy.py [protocols] [correction] [cleaning] [--model-file deep.npz]

  protocols   four protocols, and each model that can take them
  correction  the brain at rest; with motion, eddy currents, dropout and drift; and corrected
  cleaning    denoising and unringing, of a brain that has no ringing

In voxels that are mostly white matter:

  error       degrees from each true fibre to the nearest peak, weighted by the fibres' shares
  false       peaks a voxel that lie over 20 degrees from every true fibre
  crossings   of the voxels whose second fibre is a third of the first, the share with both found
  cones       the share of peaks whose 90 % cone holds a true fibre
  fd          the mean normalised fibre density, which should not depend on the protocol
  FA error    the root-mean-square difference from the FA of a scan without noise
"""

import argparse
import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import fodbids
from fodbids.bundles.files.definitions import read_definitions
from fodbids.core.metrics import waae
from fodbids.core.scan import Gradients, Scan, unmask
from fodbids.core.shells import group_volumes
from fodbids.core.sphere import axis_angle, hemisphere
from fodbids.io.raw_dataset import write_scan
from fodbids.io.templates import OFFLINE_SPACE, find_template
from fodbids.simulation.artefacts import Artefacts, head_motion, spoil
from fodbids.simulation.brain import Brain, simulate_brain

PROTOCOLS = [({1000: 6}, 20), ({1000: 32}, 20), ({3000: 64}, 20), ({1000: 30, 2000: 60}, 30)]
NEAR = 20  # degrees
NOISE = 50.0  # an SNR of 20 in white matter

Row = dict[str, object]


def table(shells: dict[int, int]) -> Gradients:
    """Two b=0 volumes, and evenly spread directions on each shell."""
    bvals = np.repeat([0.0, *shells], [2, *shells.values()])
    directions = np.vstack([np.zeros((2, 3)), *map(hemisphere, shells.values())])
    return group_volumes(bvals, directions, 50, 80)


class Trial:
    """Simulates one person's brain, and scores fits of it."""

    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self.options, self.folder = options, folder

    def brain(self, shells: dict[int, int], snr: float) -> Brain:
        template = find_template(OFFLINE_SPACE).load()
        return simulate_brain(
            template, read_definitions(), gradients=table(shells), snr=snr, seed=self.options.seed
        )

    def files(self, scan: Scan) -> list[str]:
        stem = str(write_scan(self.folder, "sub-1", scan)).removesuffix("nii.gz")
        return [stem + extension for extension in ("nii.gz", "bval", "bvec")]

    def fit(self, brain: Brain, inputs: list, model: str = "deep") -> fodbids.FitResult:
        weights = self.options.model_file if model == "deep" else None
        return fodbids.fit(*inputs, brain.scan.mask, model, model_file=weights, peak_threshold=0.2)

    def corrected(self, scan: Scan, **steps: object) -> list:
        result = fodbids.correct(*self.files(scan), phase_encoding="j", **steps)
        return [result.dwi, result.bvals, result.bvecs]

    def protocols(self) -> Iterator[Row]:
        for shells, snr in PROTOCOLS:
            brain = self.brain(shells, snr)
            name = ", ".join(f"{count} at b={b}" for b, count in shells.items())
            for model in ("deep", "csd", "msmt") if min(shells.values()) > 6 else ("deep", "dti"):
                result = self.fit(brain, self.files(brain.scan), model)
                yield {"protocol": name, "SNR": snr, "model": model} | scores(brain, result)

    def correction(self) -> Iterator[Row]:
        brain, rng = self.brain({1000: 32}, np.inf), np.random.default_rng(self.options.seed)
        count, slices = len(brain.scan.gradients.bvals), brain.scan.mask.shape[2]
        dropouts = rng.integers([2, slices // 3], [count, 2 * slices // 3], (10, 2)).tolist()
        artefacts = Artefacts(
            motion=head_motion(rng, count, 2.0),
            eddy=rng.normal(0, [[0.01], [0.01], [0.01], [0.7]], (4, 3)),
            dropouts={(volume, index): 0.4 for volume, index in dropouts},
            gains=np.linspace(1, 0.95, count),
        )
        still, spoilt = (spoil(brain.scan, some, NOISE) for some in (Artefacts(), artefacts))
        yield {"scan": "at rest"} | scores(brain, self.fit(brain, self.files(still)))
        yield {"scan": "spoilt"} | scores(brain, self.fit(brain, self.files(spoilt)))
        yield {"scan": "corrected"} | scores(brain, self.fit(brain, self.corrected(spoilt)))

    def cleaning(self) -> Iterator[Row]:
        brain = self.brain({1000: 32}, np.inf)
        true_fa = self.fit(brain, self.files(brain.scan), "dti").fa.get_fdata()
        noisy = spoil(brain.scan, Artefacts(), NOISE)
        for steps in ({}, {"denoise_method": "mppca"}, {"unringing_method": "gibbs"}):
            inputs = self.corrected(noisy, **steps)
            for model in ("deep", "csd"):
                result = self.fit(brain, inputs, model)
                wrong = (result.fa.get_fdata() - true_fa)[white_matter(brain)]
                row = {"step": next(iter(steps.values()), "neither"), "model": model}
                yield row | scores(brain, result) | {"FA error": np.sqrt(np.mean(wrong**2))}


def white_matter(brain: Brain) -> np.ndarray:
    return unmask(brain.tissues[:, 0], brain.scan.mask) > 0.7


def scores(brain: Brain, result: fodbids.FitResult) -> Row:
    white = white_matter(brain)
    true = brain.peaks[white[brain.scan.mask]]
    peaks = result.peaks.get_fdata()[white].reshape(len(true), -1, 3)
    angles, present = axis_angle(true[:, :, None], peaks[:, None]), peaks.any(2)
    sizes = np.linalg.norm(true, axis=2)
    row: Row = {
        "error": waae(true, peaks).mean(),
        "false": (present & (angles.min(1) > NEAR)).sum(1).mean(),
        "crossings": (angles[:, :2].min(2) < NEAR).all(1)[sizes[:, 1] > sizes[:, 0] / 3].mean(),
    }
    if "uncertainty" in result.maps:
        row["cones"] = (angles.min(1) <= result.uncertainty.get_fdata()[white])[present].mean()
    if "fdnorm" in result.maps:
        row["fd"] = result.fdnorm.get_fdata()[white].mean()
    return row


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    tables = ["protocols", "correction", "cleaning"]
    parser.add_argument("tables", nargs="*", default=tables, metavar="TABLE")
    parser.add_argument("--model-file", type=Path, help="other weights for deep")
    parser.add_argument("--seed", type=int, default=0, help="draws the brain and its noise")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(tables):
        parser.error(f"there is no table {min(unknown)}; choose from {', '.join(tables)}")
    logging.getLogger("fodbids").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        for name in options.tables:
            rows = pd.DataFrame(getattr(Trial(options, Path(folder)), name)())
            print(rows.round(3).to_string(index=False, na_rep=""), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
