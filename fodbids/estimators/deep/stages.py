"""One refinement: show a network each voxel's estimate, its misfit and its surroundings."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.estimators.deep.evidence import Y00, Evidence
from fodbids.estimators.deep.frames import Frames
from fodbids.estimators.deep.geometry import measure_geometry
from fodbids.estimators.deep.neighbours import AXES, Stencil
from fodbids.estimators.deep.network import Layers, forward, layers_of

STAGES = ("coarse", "fine")
_CHUNK = 1200  # voxels; rows of inputs a power of two long would compete for one place in the cache


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """A scan's evidence with the (V, 45) estimate so far, its power and its values at AXES."""

    evidence: Evidence
    fod: np.ndarray
    power: np.ndarray
    amplitudes: np.ndarray
    from_axes: np.ndarray

    @classmethod
    def of(cls, evidence: Evidence, fod: np.ndarray, workers: Workers) -> Self:
        """Sample an estimate on the axes."""
        to_axes = harmonics.basis(AXES).T.astype(np.float32)
        amplitudes = np.empty((len(fod), len(AXES)), np.float32)
        workers.map(lambda part: np.matmul(fod[part], to_axes, out=amplitudes[part]), len(fod))
        from_axes = harmonics.fit_matrix(AXES, 8).T.astype(np.float32)
        return replace(cls.unsampled(evidence, fod), amplitudes=amplitudes, from_axes=from_axes)

    @classmethod
    def unsampled(cls, evidence: Evidence, fod: np.ndarray) -> Self:
        """One that serves for `surroundings` alone."""
        return cls(evidence, fod, np.einsum("ij,ij->i", fod, fod), np.empty(0), np.empty(0))

    @cached_property
    def geometry(self) -> np.ndarray:
        """What `measure_geometry` finds in the estimate so far."""
        return measure_geometry(self.evidence, self.fod)

    def unit(self, part: slice | np.ndarray) -> np.ndarray:
        """(B, 1) the size of coefficient that the networks see as 1."""
        return self.evidence.scale[part, None] * Y00

    def surroundings(self, part: slice | np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Four (B, 45) views of some voxels, and (B, S) numbers that no rotation changes.

        The views are the estimate, its misfit to the voxel's own signal, its misfit to that of
        similar neighbours, and the neighbours' mean estimate.
        """
        evidence, neighbours, fod = self.evidence, self.evidence.neighbours, self.fod[part]
        pooled, likeness = neighbours.alike(evidence.pooled.sh, self.fod, self.power, part)
        views = [
            fod,
            2 * evidence.own.residual(evidence.own.sh[part], fod),
            evidence.pooled.residual(pooled, fod),
            neighbours.mean(self.fod, part),
        ]
        return views, np.hstack([likeness, evidence.scalars(part)])

    def along(self, part: slice | np.ndarray, way: Stencil) -> np.ndarray:
        """(B, 45) fODFs that have, on each axis, the mean of the neighbours that lie that way."""
        return self.evidence.neighbours.along(self.amplitudes, part, way) @ self.from_axes

    def inputs(self, part: slice | np.ndarray) -> tuple[np.ndarray, Frames]:
        """(inputs, B) for some voxels, the estimate so far coming first, and their frames."""
        neighbours = self.evidence.neighbours
        views, scalars = self.surroundings(part)
        views += [self.along(part, stencil) for stencil in (neighbours.near, neighbours.far)]
        frames = Frames.of(views[0], self.amplitudes[part])
        rows = [scalars.T, *self._further(part, views, frames)]
        inputs = np.empty((45 * len(views) + sum(map(len, rows)), len(scalars)), np.float32)
        scaled = replace(frames, signs=frames.signs / self.unit(part).T)
        scaled.to_local(views, inputs[: 45 * len(views)].reshape(len(views), 45, -1))
        np.concatenate(rows, out=inputs[45 * len(views) :])
        return np.clip(inputs, -12, 12, out=inputs), frames

    def _further(
        self, part: slice | np.ndarray, views: list[np.ndarray], frames: Frames
    ) -> list[np.ndarray]:
        """The last (K, B) rows of the inputs."""
        return [*self._sampling(frames), self.geometry[:, None].repeat(len(views[0]), 1)]

    def _sampling(self, frames: Frames) -> list[np.ndarray]:
        """How the gradient directions lie in each voxel's frame."""
        if not (texture := self.evidence.texture):
            return []
        return [frames.to_local([np.tile(texture.sampling, (frames.signs.shape[1], 1))])[0, 1:15]]


def first_guess(evidence: Evidence, workers: Workers) -> np.ndarray:
    """The linear estimate, lightly smoothed."""
    own, neighbours = evidence.own.sh, evidence.neighbours
    guess = np.empty_like(own)

    def smooth(part: slice) -> None:
        guess[part] = 0.4 * own[part] + 0.6 * neighbours.mean(own, part)

    workers.map(smooth, len(own))
    return guess


def corrected(
    context: Neighbourhood, layers: Layers, workers: Workers, chosen: np.ndarray | None = None
) -> np.ndarray:
    """The estimate after a network has seen the (V,) `chosen` voxels, or all."""
    rows = None if chosen is None else np.flatnonzero(chosen)
    refined = np.empty_like(context.fod) if rows is None else context.fod.copy()

    def correct(some: slice) -> None:
        part = some if rows is None else rows[some]
        inputs, frames = context.inputs(part)
        refined[part] = frames.to_world(inputs[:45] + forward(layers, inputs)) * context.unit(part)

    workers.map(correct, len(refined if rows is None else rows), _CHUNK)
    return refined


def expected_fod(
    evidence: Evidence, arrays: Mapping[str, np.ndarray], workers: Workers
) -> np.ndarray:
    """The (V, 45) expected fODF, after those of the stages that `arrays` has.

    The networks err differently on tissue that they were not taught. So the result keeps the
    share `blend` of the coarse estimate.
    """
    quiet = Workers(workers.threads)
    before = fod = first_guess(evidence, quiet)
    for index, name in enumerate(STAGES):
        if layers := layers_of(arrays, name):
            context = Neighbourhood.of(evidence, fod, quiet)
            before, fod = fod, corrected(context, layers, workers.part(index, len(STAGES)))
    if blend := float(arrays.get("blend", 0)):

        def mix(part: slice) -> None:
            fod[part] += blend * (before[part] - fod[part])

        quiet.map(mix, len(fod))
    return fod
