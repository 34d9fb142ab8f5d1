"""One refinement: show a network each voxel's estimate, its misfit and its surroundings."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.estimators.deep.evidence import Y00, Evidence
from fodbids.estimators.deep.frames import Frames
from fodbids.estimators.deep.neighbours import AXES
from fodbids.estimators.deep.network import Layers, forward, layers_of

STAGES = ("coarse", "fine")
_CHUNK = 512  # keeps a network's activations in the processor's cache


@dataclass(frozen=True, eq=False)
class Context:
    """A scan's evidence with the (V, 45) estimate so far and its (V, 64) values at AXES."""

    evidence: Evidence
    fod: np.ndarray
    amplitudes: np.ndarray
    from_axes: np.ndarray

    @classmethod
    def of(cls, evidence: Evidence, fod: np.ndarray, workers: Workers) -> "Context":
        """Sample an estimate on the axes."""
        to_axes = harmonics.basis(AXES).T.astype(np.float32)
        amplitudes = np.empty((len(fod), len(AXES)), np.float32)
        workers.map(lambda part: np.matmul(fod[part], to_axes, out=amplitudes[part]), len(fod))
        return cls(evidence, fod, amplitudes, harmonics.fit_matrix(AXES, 8).T.astype(np.float32))

    def unit(self, part: slice | np.ndarray) -> np.ndarray:
        """(B, 1) the size of coefficient that the networks see as 1."""
        return self.evidence.scale[part, None] * Y00

    def inputs(self, part: slice | np.ndarray) -> tuple[np.ndarray, Frames]:
        """(inputs, B) for some voxels, the estimate so far coming first, and their frames."""
        evidence, neighbours, fod = self.evidence, self.evidence.neighbours, self.fod[part]
        pooled, likeness = neighbours.alike(evidence.pooled.sh, self.fod, part)
        views = np.stack(
            [
                fod,
                2 * evidence.own.residual(evidence.own.sh[part], fod),
                evidence.pooled.residual(pooled, fod),
                neighbours.mean(self.fod, part),
                neighbours.along(self.amplitudes, part, neighbours.near) @ self.from_axes,
                neighbours.along(self.amplitudes, part, neighbours.far) @ self.from_axes,
            ]
        )
        views /= self.unit(part)
        frames = Frames.of(fod, self.amplitudes[part])
        local = frames.to_local(views).reshape(-1, len(fod))
        inputs = np.vstack([local, likeness.T, evidence.scalars(part).T])
        return np.clip(inputs, -12, 12, out=inputs), frames


def first_guess(evidence: Evidence, workers: Workers) -> np.ndarray:
    """The linear estimate, lightly smoothed."""
    own, neighbours = evidence.own.sh, evidence.neighbours
    parts = workers.map(lambda part: 0.4 * own[part] + 0.6 * neighbours.mean(own, part), len(own))
    return np.concatenate(parts)


def refine(evidence: Evidence, fod: np.ndarray, layers: Layers, workers: Workers) -> np.ndarray:
    """Add one network's correction to every voxel."""
    context, refined = Context.of(evidence, fod, workers), np.empty_like(fod)

    def correct(part: slice) -> None:
        inputs, frames = context.inputs(part)
        refined[part] = frames.to_world(inputs[:45] + forward(layers, inputs)) * context.unit(part)

    workers.map(correct, len(fod), _CHUNK)
    return refined


def posterior(evidence: Evidence, arrays: Mapping[str, np.ndarray], workers: Workers) -> np.ndarray:
    """The (V, 45) expected fODF, after whichever stages `arrays` holds."""
    fod = first_guess(evidence, Workers(workers.threads))
    for index, name in enumerate(STAGES):
        if layers := layers_of(arrays, name):
            fod = refine(evidence, fod, layers, workers.part(index, len(STAGES)))
    return fod
