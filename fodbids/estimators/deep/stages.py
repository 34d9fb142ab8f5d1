"""One refinement: show a network each voxel's estimate, its misfit and its surroundings."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.estimators.deep.consensus import Consensus
from fodbids.estimators.deep.evidence import Y00, Evidence, crispness
from fodbids.estimators.deep.frames import Frames
from fodbids.estimators.deep.neighbours import AXES
from fodbids.estimators.deep.network import Layers, forward, layers_of

STAGES = ("coarse", "fine")


@dataclass(frozen=True, eq=False)
class Context:
    """A scan's evidence with the (V, 45) estimate so far, its power and its values at AXES.

    `again` tells a network that the estimate is its own.
    """

    evidence: Evidence
    fod: np.ndarray
    power: np.ndarray
    amplitudes: np.ndarray
    from_axes: np.ndarray
    again: bool = False

    @classmethod
    def of(
        cls, evidence: Evidence, fod: np.ndarray, workers: Workers, again: bool = False
    ) -> "Context":
        """Sample an estimate on the axes."""
        to_axes = harmonics.basis(AXES).T.astype(np.float32)
        amplitudes = np.empty((len(fod), len(AXES)), np.float32)
        workers.map(lambda part: np.matmul(fod[part], to_axes, out=amplitudes[part]), len(fod))
        from_axes = harmonics.fit_matrix(AXES, 8).T.astype(np.float32)
        return cls(evidence, fod, np.einsum("ij,ij->i", fod, fod), amplitudes, from_axes, again)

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

    def inputs(self, part: slice | np.ndarray) -> tuple[np.ndarray, Frames]:
        """(inputs, B) for some voxels, the estimate so far coming first, and their frames."""
        neighbours = self.evidence.neighbours
        views, scalars = self.surroundings(part)
        for way in (neighbours.near, neighbours.far):
            views.append(neighbours.along(self.amplitudes, part, way) @ self.from_axes)
        frames = Frames.of(views[0], self.amplitudes[part])
        local = frames.to_local(views).reshape(-1, len(scalars))
        local *= 1 / self.unit(part).T
        rows = [local, scalars.T, np.full((1, len(scalars)), self.again, np.float32)]
        if texture := self.evidence.texture:
            sampling = np.broadcast_to(texture.sampling, views[0].shape)
            rows.append(frames.to_local([sampling])[0, 1:15])
        inputs = np.vstack(rows)
        return np.clip(inputs, -12, 12, out=inputs), frames


def first_guess(evidence: Evidence, workers: Workers) -> np.ndarray:
    """The linear estimate, lightly smoothed."""
    own, neighbours = evidence.own.sh, evidence.neighbours
    parts = workers.map(lambda part: 0.4 * own[part] + 0.6 * neighbours.mean(own, part), len(own))
    return np.concatenate(parts)


def refine(
    evidence: Evidence, fod: np.ndarray, layers: Layers, workers: Workers, again: bool = False
) -> np.ndarray:
    """Add one network's correction to every voxel.

    If it runs `again`, it takes only crisp fibres: elsewhere, more context gains nothing.
    """
    context, refined = Context.of(evidence, fod, Workers(workers.threads), again), fod.copy()
    chosen = np.arange(len(fod))
    if again:
        chosen = chosen[evidence.fibrous(fod) & (crispness(fod) > 0.3)]

    def correct(some: slice) -> None:
        part = chosen[some] if again else some
        inputs, frames = context.inputs(part)
        refined[part] = frames.to_world(inputs[:45] + forward(layers, inputs)) * context.unit(part)

    workers.map(correct, len(chosen))
    return refined


def posterior(evidence: Evidence, arrays: Mapping[str, np.ndarray], workers: Workers) -> np.ndarray:
    """The (V, 45) expected fODF, after the stages, `repeats` and `consensus` that `arrays` has."""
    fod = first_guess(evidence, Workers(workers.threads))
    names = STAGES + STAGES[-1:] * int(arrays.get("repeats", 0))
    for index, name in enumerate(names):
        if layers := layers_of(arrays, name):
            share = workers.part(index, len(names))
            fod = refine(evidence, fod, layers, share, index >= len(STAGES))
    if "consensus" in arrays:
        fod = Consensus(*arrays["consensus"].tolist()).apply(
            evidence, fod, Workers(workers.threads)
        )
    return fod
