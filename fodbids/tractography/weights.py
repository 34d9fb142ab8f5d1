"""A weight for each streamline, so that together they explain the fibre density.

This is the model of SIFT2 (Smith et al. 2015). A weight is the cross-section of the fibres that a
streamline stands for. Times its length in a fixel, and summed over the streamlines there, it should
give the fixel's volume of fibres.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from fodbids.kernels import njit
from fodbids.statistics.fixels import Fixels
from fodbids.tractography.tissues import fibre_density

_STEPS = 50
# The pull towards the mean weight, over the fibre density's pull on an average streamline. With
# none, the few streamlines that reach a thinly traced place would outweigh thousands of others.
_PULL = 0.003
_SAMPLES = 2  # in each step of a streamline


@dataclass(frozen=True, eq=False)
class Weights:
    """(S,) float32 cross-sections in mm^2, and `facts` for the QC file and the sidecar.

    Those are the shares of the fixels' variance in density that the streamlines explain, with these
    weights and with equal ones.
    """

    values: np.ndarray
    facts: dict[str, float]


class WeightFit:
    """Gathers streamlines' lengths in the fixels of (V, C) fODFs, batch by batch, and weighs them.

    An fODF's integral is taken as the share of its voxel that is fibres.
    """

    def __init__(
        self, sh: np.ndarray, peaks: np.ndarray, mask: np.ndarray, affine: np.ndarray
    ) -> None:
        fixels = Fixels.of_peaks(peaks)
        lobes = np.zeros(fixels.kept.shape)
        lobes[fixels.kept] = fixels.density(sh, fixels.cells())
        # The ripples of a sharp fODF add to its positive part, and are no fibres.
        lobes *= (fibre_density(sh) / lobes.sum(1).clip(1e-9)).clip(0, 1)[:, None]
        self._volumes = (lobes[fixels.kept] * abs(np.linalg.det(affine))).astype(np.float32)
        self._axes, self._to_voxels = fixels.axes.astype(np.float32), np.linalg.inv(affine)
        self._columns = np.where(fixels.kept, fixels.kept.cumsum().reshape(lobes.shape) - 1, -1)
        self._rows = np.full(mask.shape, -1, np.int32)
        self._rows[mask] = np.arange(len(sh))
        self._blocks: list[csr_array] = []

    def add(self, points: np.ndarray, lengths: np.ndarray) -> None:
        """Take in (P, 3) world points and (S,) point counts."""
        block = _lengths(points, lengths, self._to_voxels, self._rows, self._axes, self._columns)
        self._blocks.append(csr_array(block, shape=(len(lengths), len(self._volumes))))

    def solve(self) -> Weights:
        """The weights, by multiplicative steps of least squares, which keep them positive."""
        blocks, volumes = self._blocks, self._volumes

        def traced(weights: list[np.ndarray]) -> np.ndarray:
            parts = (block.T @ own for block, own in zip(blocks, weights, strict=True))
            return sum(parts, np.zeros_like(volumes))

        weights = [np.ones(block.shape[0], np.float32) for block in blocks]
        plain, count = traced(weights), sum(map(len, weights))
        if not plain.any():
            return Weights(np.zeros(count, np.float32), {})
        mean = float(volumes[plain > 0].sum() / plain.sum())
        weights = [mean * own for own in weights]
        pull = _PULL * float(plain @ plain) / count
        wanted = [block @ volumes + pull * mean for block in blocks]
        for _ in range(_STEPS):
            found = traced(weights)
            for block, own, want in zip(blocks, weights, wanted, strict=True):
                own *= want / (block @ found + pull * own)
        with np.errstate(invalid="ignore", divide="ignore"):  # A phantom's density may not vary.
            shares = np.corrcoef([volumes, traced(weights), plain])[0, 1:] ** 2
        facts = zip(("Explained", "ExplainedUnweighted"), shares.round(4).tolist(), strict=True)
        return Weights(np.concatenate(weights), dict(facts))


@njit(cache=True, nogil=True)
def _lengths(
    points: np.ndarray,
    counts: np.ndarray,
    to_voxels: np.ndarray,
    rows: np.ndarray,
    axes: np.ndarray,
    columns: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each streamline's mm in the fixels that it follows, as the arrays of a sparse matrix."""
    most = _SAMPLES * len(points)
    mm, fixels = np.zeros(most, np.float32), np.empty(most, np.int32)
    starts, place, step = np.zeros(len(counts) + 1, np.int32), np.empty(3, np.int64), np.empty(3)
    size = first = 0
    for s in range(len(counts)):
        for p in range(first, first + counts[s] - 1):
            for c in range(3):
                step[c] = (points[p + 1, c] - points[p, c]) / _SAMPLES
            for sample in range(_SAMPLES):
                for a in range(3):
                    at = to_voxels[a, 3] + 0.5
                    for c in range(3):
                        at += to_voxels[a, c] * (points[p, c] + (sample + 0.5) * step[c])
                    place[a] = min(max(int(at), 0), rows.shape[a] - 1)
                row, fixel, best = rows[place[0], place[1], place[2]], -1, 0.0
                if row < 0:
                    continue
                for k in range(axes.shape[1]):
                    x, y, z = axes[row, k, 0], axes[row, k, 1], axes[row, k, 2]
                    along = abs(x * step[0] + y * step[1] + z * step[2])
                    if along > best:
                        fixel, best = columns[row, k], along
                if fixel >= 0:
                    if size == starts[s] or fixels[size - 1] != fixel:
                        fixels[size], size = fixel, size + 1
                    mm[size - 1] += np.sqrt(step[0] ** 2 + step[1] ** 2 + step[2] ** 2)
        starts[s + 1], first = size, first + counts[s]
    return mm[:size].copy(), fixels[:size].copy(), starts
