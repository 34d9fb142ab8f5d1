"""Find flipped or swapped axes in a gradient table from the coherence of the fibres.

Fibres continue along their own direction. With a wrong table each voxel's tensor is mirrored
or turned while its neighbours stay where they are, so a step along the principal axis leaves
the bundle. All 24 distinct flips and swaps act on the fitted axes, so one fit serves them all.
"""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import sparse

from fodbids.core.frames import image_axes
from fodbids.core.scan import Scan
from fodbids.core.sphere import unit
from fodbids.core.tensor import fit_tensors
from fodbids.inputs.masking.brain import THIN

_SIGNS = ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
CHANGES = tuple(np.diag(s) @ np.eye(3)[list(p)] for p in permutations(range(3)) for s in _SIGNS)
"""Every flip and swap of the stored components, the identity first."""

_VOXELS = 60_000
_SEEDS = 8_000
_STEPS = (-6, -4, -2, 2, 4, 6)
_BLOCK = 3
_MIN_BLOCKS = 12
_BEATEN = 3.0
"""Standard errors by which the best change must lead another to rule it out."""
_VERDICTS = (("failed", 4.5, 1.05), ("doubtful", 2.5, 1.15))
"""The lead over the table as given, in standard errors and as a ratio, that each needs."""


@dataclass(frozen=True, eq=False)
class GradientCheck:
    """The verdict on a table.

    Attributes
    ----------
    status : `passed` if the table beats every change, `failed` if a change clearly beats it,
        `doubtful` if one does so on weak evidence, else `inconclusive`.
    change : the best of `CHANGES` if the check failed or is doubtful, else the identity.
    scores : coherence under each change, by its `describe`d name, relative to the table's own.
    rivals : the changes that the data cannot tell from `change`.
    """

    status: str
    change: np.ndarray
    scores: dict[str, float]
    rivals: tuple[str, ...]

    def message(self, corrected: bool = False) -> str:
        """The verdict for the user; `corrected` if the change has been applied."""
        rivals = " or ".join(f"({name})" for name in self.rivals[:3])
        rivals += " or other changes" * (len(self.rivals) > 3)
        if self.status == "passed":
            return "Fibres are more coherent with the table as given than with any flip or swap."
        if self.status == "inconclusive":
            return (
                f"The gradient check is inconclusive: this scan cannot tell the table from "
                f"{rivals}. Compare the fibres with known anatomy."
            )
        name = describe(self.change)
        finding = (
            f"fibres are {self.scores[name] - 1:.0%} more coherent if the .bvec rows (x,y,z) "
            f"become ({name})."
        )
        if self.status == "doubtful":
            return (
                f"The gradient table may be wrong: {finding} The evidence is too weak to correct "
                "it. Compare the fibres with known anatomy."
            )
        if self.rivals:
            finding += f" The scan cannot tell that from {rivals}."
        if corrected:
            return f"The gradient table was corrected as requested: {finding}"
        return (
            f"THE GRADIENT TABLE LOOKS WRONG: {finding} The table was used as given, so fibres "
            "are probably mirrored or turned. Fix the file or pass --correct-gradients."
        )


def describe(change: np.ndarray) -> str:
    """The new components in terms of the stored ones, such as `x,-y,z`."""
    return ",".join("-" * int(row.sum() < 0) + "xyz"[np.abs(row).argmax()] for row in change)


def check_gradients(scan: Scan, frame: np.ndarray) -> GradientCheck:
    """Score the scan's table. `frame` takes its stored components to the world."""
    blocks = _block_scores(scan, frame)
    totals = blocks.sum(1)
    best = int(np.flatnonzero(totals >= totals.max() * (1 - 1e-6))[0])
    close = np.flatnonzero(_significance(blocks[best] - blocks) <= _BEATEN)
    status, chosen = "passed" if list(close) == [0] else "inconclusive", 0
    lead = _significance(blocks - blocks[0])
    for verdict, errors, ratio in _VERDICTS:
        if ((lead > errors) & (totals > ratio * totals[0])).any():
            status, chosen = verdict, best
            break
    names = [describe(change) for change in CHANGES]
    relative = totals / totals[0] if totals[0] > 0 else np.ones(len(totals))
    return GradientCheck(
        status,
        CHANGES[chosen],
        {name: round(float(score), 4) for name, score in zip(names, relative, strict=True)},
        tuple(names[index] for index in close if index != chosen),
    )


def _significance(differences: np.ndarray) -> np.ndarray:
    """The mean of each row of (24, B) paired differences, in standard errors."""
    if differences.shape[1] < _MIN_BLOCKS:
        return np.zeros(len(differences))
    error = differences.std(1, ddof=1) / np.sqrt(differences.shape[1])
    return differences.mean(1) / np.maximum(error, 1e-9)


def _block_scores(scan: Scan, frame: np.ndarray) -> np.ndarray:
    """(24, B) coherence under each change, summed in B blocks that are nearly independent."""
    thick = np.array(scan.mask.shape) >= THIN
    places, signal, sizes = _coarsened(scan, thick)
    tensors = fit_tensors(signal, scan.gradients)
    first, second, _ = tensors.eigenvalues.T
    level = signal[:, ~scan.gradients.is_b0].mean(1)
    strength = (first - second) / np.maximum(first, 1e-30)
    strength *= np.clip(level / max(np.median(level), 1e-30), 0, 1) ** 2
    seeds = np.argsort(-strength, kind="stable")[: max(len(strength) // 3, 1)]
    seeds = np.sort(seeds[:: -(-len(seeds) // _SEEDS)])

    stride = sizes[thick].prod() ** (1 / max(thick.sum(), 1)) / sizes
    border = places.max(0) + 2
    field = np.zeros((*(border + 1), 3), np.float32)
    # Dot products are raised to the eighth power below, which undoes this root.
    field[tuple((places + 1).T)] = tensors.axis * strength[:, None] ** 0.125
    axes, start = tensors.axis[seeds], places[seeds] + 1
    _, block = np.unique(places[seeds] // _BLOCK, axis=0, return_inverse=True)
    to_image = image_axes(scan.affine).T
    scores = []
    for change in CHANGES:
        heading = unit(axes @ (to_image @ frame @ change @ frame.T).T * thick) * stride
        score = np.zeros(len(seeds))
        for step in _STEPS:
            there = field[tuple(np.rint(start + step * heading).clip(0, border).astype(int).T)]
            score += np.einsum("ij,ij->i", there, axes) ** 8
        scores.append(np.bincount(block, score * strength[seeds]))
    return np.array(scores)


def _coarsened(scan: Scan, thick: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Indices, signal and size of voxels, pooled in a large scan to bound the time."""
    sizes, factors = voxel_sizes(scan.affine), np.ones(3, int)
    while len(scan.signal) > _VOXELS * factors.prod() and thick.any():
        factors[np.where(thick, sizes * factors, np.inf).argmin()] += 1
    places = np.argwhere(scan.mask) // factors
    cells, cell = np.unique(np.ravel_multi_index(places.T, scan.mask.shape), return_inverse=True)
    weights = np.full(len(cell), 1 / factors.prod(), np.float32)
    pool = sparse.csr_array((weights, (cell, np.arange(len(cell)))))
    pooled = np.column_stack(np.unravel_index(cells, scan.mask.shape))
    return pooled, pool @ scan.signal, sizes * factors
