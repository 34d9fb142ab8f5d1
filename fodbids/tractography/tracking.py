"""Streamlines in batches, under rules of length and amplitude. `stepping` follows the fibres."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fodbids.core import harmonics, sphere
from fodbids.core.ascent import sh_to_tensor
from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.kernels import njit
from fodbids.tractography.seeding import pick, seed_odds
from fodbids.tractography.stepping import FATES, follow, in_world
from fodbids.tractography.tissues import Limits, Tissues

_ANGLES = {"eudx": 30.0, "det": 45.0, "prob": 20.0}
METHODS = tuple(_ANGLES)
DEFAULT_CUTOFF = 0.1

_SEEDS_PER_CHUNK = 512
_SEEDS_PER_BATCH = 32_768
_SEEDS_PER_STREAMLINE = 100
_SEEDS_BEFORE_JUDGING = 16_384
_TRIAL_SEEDS, _TRIAL_BATCH = 4096, 2**31  # a number that no tractogram reaches
_BLOCK = 6  # voxels along the edge of a block whose seeds are followed together
_PROB_DIRECTIONS = 512


@dataclass(frozen=True)
class Rules:
    """Step and lengths in mm, the largest turn per step in degrees, and the lowest amplitude."""

    step: float
    angle: float
    cutoff: float
    min_length: float
    max_length: float

    def sidecar(self) -> dict[str, Any]:
        """The rules as JSON-ready metadata."""
        return {
            "StepSize": self.step,
            "AnglePerStep": self.angle,
            "AmplitudeCutoff": self.cutoff,
            "MinimumLength": self.min_length,
            "MaximumLength": self.max_length,
        }


def default_rules(
    mask: np.ndarray, affine: np.ndarray, cutoff: float = DEFAULT_CUTOFF, method: str = "det"
) -> Rules:
    """Rules that scale with the grid, so that they suit a mouse as well as a human."""
    _require_known(method)
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    extent = sizes * [mask.any(axis=others).sum() for others in ((1, 2), (0, 2), (0, 1))]
    return Rules(
        step=float(sizes.min() / 2),
        angle=_ANGLES[method],
        cutoff=cutoff,
        min_length=float(min(10 * sizes.min(), extent.max() / 2)),
        max_length=float(2 * extent.max()),
    )


def track(
    sh: np.ndarray,
    peaks: np.ndarray,
    mask: np.ndarray,
    affine: np.ndarray,
    *,
    method: str,
    count: int,
    seed: int,
    workers: Workers,
    rules: Rules | None = None,
    seeds: np.ndarray | None = None,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield `count` streamlines as batches of (P, 3) float32 world points and (S,) point counts.

    `sh` (V, C) and `peaks` (V, K, 3) describe the mask's voxels, and every point lies in one of
    them. Streamlines start on peaks, strong ones most often, in all voxels or in those that
    (V,) `seeds` marks. There are fewer streamlines, perhaps none, if under one seed in 100
    gives one.
    """
    rules = rules or default_rules(mask, affine, method=method)
    tracker = Tracker(sh, peaks, mask, affine, method, rules)
    yield from tracker.batches(seed_odds(peaks, rules.cutoff, seeds), count, seed, workers)


class Tracker:
    """The arrays that all seeds share. With `tissues`, streamlines obey their limits too.

    Attributes
    ----------
    fates : how many seeds of the latest `batches` have met each of `stepping.FATES` so far.
    """

    def __init__(
        self,
        sh: np.ndarray,
        peaks: np.ndarray,
        mask: np.ndarray,
        affine: np.ndarray,
        method: str,
        rules: Rules,
        tissues: Tissues | None = None,
    ) -> None:
        _require_known(method)
        self.affine, self.rules, self.tissues = np.array(affine, float, order="C"), rules, tissues
        self.fates = np.zeros(len(FATES), int)
        self.voxels = np.argwhere(mask)
        self.rows = np.full(np.add(mask.shape, 2), -1, np.int32)
        self.rows[1:-1, 1:-1, 1:-1][mask] = np.arange(len(sh))
        self.peaks = peaks.reshape(-1, 3)
        self.order, self.table = None, None
        if method == "eudx":
            amplitudes = np.linalg.norm(peaks, axis=-1, keepdims=True)
            field = np.concatenate([sphere.unit(peaks), amplitudes], axis=2)
        elif method == "det":
            self.order = harmonics.order_of(sh.shape[1])
            field, change = np.empty(sh.shape, np.float32), sh_to_tensor(self.order).astype("f4")
            Workers().map(lambda part: np.matmul(sh[part], change, field[part]), len(sh), 16_384)
        else:
            axes = sphere.hemisphere(_PROB_DIRECTIONS).astype(np.float32)
            sampling = harmonics.basis(axes, harmonics.order_of(sh.shape[1]))
            field, self.table = sh, (axes.T.copy(), sampling.copy())
        self.field = np.ascontiguousarray(field.reshape(len(sh), -1), np.float32)

    def batches(
        self, odds: np.ndarray, count: int, seed: int, workers: Workers
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """What `track` yields, from peaks that are seeded with these (V, K) odds."""
        self.fates[:] = 0
        if count <= 0 or not odds.any():
            return
        totals, kept, tried = np.cumsum(odds, dtype=np.float64), 0, 0
        for number in itertools.count():
            wanted = (count - kept) * (tried + 1) / (kept + 1)
            size = int(np.clip(1.02 * wanted, _SEEDS_PER_CHUNK, _SEEDS_PER_BATCH))
            points, lengths, fates = self._batch(totals, size, [seed, number], workers)
            needed = np.searchsorted(np.cumsum(lengths > 0), count - kept) + 1
            self.fates += np.bincount(fates[:needed], minlength=len(FATES))
            lengths = lengths[lengths > 0][: count - kept]
            kept, tried = kept + len(lengths), tried + size
            ends = kept == count or tried >= max(
                _SEEDS_BEFORE_JUDGING, _SEEDS_PER_STREAMLINE * kept
            )
            if workers.progress:
                workers.progress(1.0 if ends else kept / count)
            if len(lengths):
                yield points[: lengths.sum()], lengths
            if ends:
                return

    def trial(self, odds: np.ndarray, seed: int, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
        """The world points that a few thousand seeds of their own give, and their count by fate."""
        totals = np.cumsum(odds, dtype=np.float64)
        points, _, fates = self._batch(totals, _TRIAL_SEEDS, [seed, _TRIAL_BATCH], workers)
        return points, np.bincount(fates, minlength=len(FATES))

    def _batch(
        self, totals: np.ndarray, size: int, seed: list[int], workers: Workers
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points that `size` random seeds give, and each seed's point count and fate.

        Seeds that lie together pass the same voxels, so following them together spares half the
        time. They are then put back in the order drawn: the start of a file is a fair sample.
        """
        rng, workers = np.random.default_rng(seed), Workers(workers.threads)
        chosen = pick(totals, rng.random(size))
        voxels = self.voxels[chosen // (len(self.peaks) // len(self.voxels))]
        order = np.lexsort((voxels // _BLOCK).astype(np.int16).T[::-1])
        starts = voxels[order] + rng.uniform(-0.49, 0.49, voxels.shape)
        headings = sphere.unit(self.peaks[chosen[order]].astype(np.float64))
        draws = rng.integers(2**32, size=size)
        lengths, fates = np.empty(size, np.int64), np.empty(size, np.uint8)

        def trace(part: slice) -> np.ndarray:
            points, lengths[order[part]], fates[order[part]] = self._chunk(
                starts[part], headings[part], int(draws[part.start])
            )
            return points

        def place(part: slice) -> None:
            seeds = order[part]
            _scatter(chunks[part.start // _SEEDS_PER_CHUNK], lengths[seeds], ends[seeds], points)

        chunks, ends = workers.map(trace, size, _SEEDS_PER_CHUNK), np.cumsum(lengths)
        points = np.empty((ends[-1], 3), np.float32)
        workers.map(place, size, _SEEDS_PER_CHUNK)
        return points, lengths, fates

    def _chunk(
        self, starts: np.ndarray, headings: np.ndarray, seed: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same for some given seeds, on one thread."""
        rules, width = self.rules, self.field.shape[1]
        longest = int(rules.max_length / rules.step) + 1
        points = np.empty((len(starts) * longest, 3), np.float32)
        lengths = np.zeros(len(starts), np.int64)
        fates = follow(
            self.field,
            self.order,
            self.table,
            self.rows,
            np.linalg.inv(self.affine[:3, :3]) * rules.step,
            float(np.cos(np.radians(rules.angle))),
            float(rules.cutoff),
            longest,
            max(int(np.ceil(rules.min_length / rules.step)) + 1, 2),
            seed,
            starts,
            headings,
            points,
            lengths,
            (
                np.empty(8, "u4"),
                np.empty(8, "f4"),
                np.empty(width, "f4"),
                np.empty(width + _PROB_DIRECTIONS),
            ),
            self.tissues.field if self.tissues else None,
            self.tissues.limits if self.tissues else Limits(),
        )
        return in_world(points[: lengths.sum()], self.affine), lengths, fates


@njit(cache=True, nogil=True)
def _scatter(points: np.ndarray, lengths: np.ndarray, ends: np.ndarray, out: np.ndarray) -> None:
    """Copy consecutive streamlines to where they end in `out`."""
    source, target, first = points.ravel(), out.reshape(-1), 0
    for s in range(len(lengths)):
        line, place = source[first:], target[3 * (ends[s] - lengths[s]) :]
        for n in range(3 * lengths[s]):
            place[n] = line[n]
        first += 3 * lengths[s]


def _require_known(method: str) -> None:
    if method not in METHODS:
        raise InputError(f"unknown tracking method {method!r}; choose from {', '.join(METHODS)}")
