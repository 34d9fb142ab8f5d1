"""Streamlines in batches, under rules of length and amplitude. `stepping` follows the fibres."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fodbids.core import harmonics, sphere
from fodbids.core.ascent import sh_to_tensor
from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.tractography.directions import roundness
from fodbids.tractography.seeding import pick, seed_odds
from fodbids.tractography.stepping import FATES, follow, in_world
from fodbids.tractography.tissues import Limits, Tissues

_ANGLES = {"eudx": 30.0, "det": 45.0, "prob": 20.0}
METHODS = tuple(_ANGLES)
DEFAULT_CUTOFF = 0.1

_SEEDS_PER_CHUNK = 256
_CHUNKS_PER_BATCH = 128
_SEEDS_PER_STREAMLINE = 100
_SEEDS_BEFORE_JUDGING = 16_384
_TRIAL_CHUNKS = range(2**31, 2**31 + 16)  # numbers that no tractogram reaches
_PROB_DIRECTIONS = 512
_LOBES = 2000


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
            field = np.empty(sh.shape, np.float32)
            change = sh_to_tensor(self.order)
            Workers().map(lambda part: np.copyto(field[part], sh[part] @ change), len(sh), 16_384)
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
        if not odds.any():
            return
        trace = partial(self._chunk, np.cumsum(odds, dtype=np.float64), seed)
        quiet, kept, chunks = replace(workers, progress=None), 0, 0
        while kept < count:
            # A chunk depends on its number alone, so the size of a batch cannot change the result.
            wanted = (count - kept) * (chunks / kept if kept else 1 / _SEEDS_PER_CHUNK)
            size = int(np.clip(np.ceil(wanted), workers.threads, _CHUNKS_PER_BATCH))
            batch, hopeless = [], False
            for points, lengths, fates in quiet.map(partial(trace, chunks), size, 1):
                needed = np.searchsorted(np.cumsum(lengths > 0), count - kept) + 1
                self.fates += np.bincount(fates[:needed], minlength=len(FATES))
                lengths = lengths[lengths > 0][: count - kept]
                batch.append((points[: lengths.sum()], lengths))
                kept, chunks = kept + len(lengths), chunks + 1
                tried = chunks * _SEEDS_PER_CHUNK
                hopeless = tried >= max(_SEEDS_BEFORE_JUDGING, _SEEDS_PER_STREAMLINE * kept)
                if hopeless or kept == count:
                    break
            points, lengths = (np.concatenate(parts) for parts in zip(*batch, strict=True))
            if workers.progress:
                workers.progress(1.0 if hopeless else kept / count)
            if len(lengths):
                yield points, lengths
            if hopeless:
                return

    def trial(self, odds: np.ndarray, seed: int, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
        """The world points that a few thousand seeds of their own give, and their count by fate."""
        trace = partial(self._chunk, np.cumsum(odds, dtype=np.float64), seed, _TRIAL_CHUNKS.start)
        chunks = replace(workers, progress=None).map(trace, len(_TRIAL_CHUNKS), 1)
        points, _, fates = (np.concatenate(parts) for parts in zip(*chunks, strict=True))
        return points, np.bincount(fates, minlength=len(FATES))

    def usual_roundness(self, odds: np.ndarray) -> float:
        """The median `directions.roundness` of the lobes that are seeded; 0 unless with `det`."""
        if self.order is None:
            return 0.0
        total = np.cumsum(odds, dtype=np.float64)
        chosen = pick(total, (np.arange(_LOBES) + 0.5) / _LOBES)
        tensors, found = self.field[chosen // odds.shape[1]], np.empty(_LOBES)
        axes = sphere.unit(self.peaks[chosen].astype(np.float64))
        roundness(tensors, self.order, axes, np.empty(tensors.shape[1]), found)
        return float(np.median(found))

    def _chunk(
        self, odds: np.ndarray, seed: int, first: int, part: slice
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points of chunk number `first + part.start`, and each seed's point count and fate."""
        rules, rng = self.rules, np.random.default_rng([seed, first + part.start])
        chosen = pick(odds, rng.random(_SEEDS_PER_CHUNK))
        voxels = self.voxels[chosen // (len(self.peaks) // len(self.voxels))]
        starts = voxels + rng.uniform(-0.49, 0.49, voxels.shape)
        longest = int(rules.max_length / rules.step) + 1
        points = np.empty((len(starts) * (longest + 1), 3))
        lengths = np.zeros(len(starts), np.int64)
        width = self.field.shape[1]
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
            int(rng.integers(2**32)),
            starts,
            sphere.unit(self.peaks[chosen].astype(np.float64)),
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


def _require_known(method: str) -> None:
    if method not in METHODS:
        raise InputError(f"unknown tracking method {method!r}; choose from {', '.join(METHODS)}")
