"""One refinement: show a network each voxel's estimate, its misfit and its surroundings."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.estimators.deep.consensus import Consensus
from fodbids.estimators.deep.crowding import Crowding
from fodbids.estimators.deep.evidence import Y00, Evidence, cleanness, crispness, order_sizes
from fodbids.estimators.deep.frames import Frames
from fodbids.estimators.deep.neighbours import AXES
from fodbids.estimators.deep.network import Layers, forward, layers_of

STAGES = ("coarse", "fine")
_CHUNK = 1200  # voxels; rows of inputs a power of two long would compete for one place in the cache


@dataclass(frozen=True, eq=False)
class Context:
    """A scan's evidence with the (V, 45) estimate so far, its power and its values at AXES.

    `again` tells a network that the estimate is its own. `summits` holds the amplitudes to the
    fourth power, for the crisp network alone.
    """

    evidence: Evidence
    fod: np.ndarray
    power: np.ndarray
    amplitudes: np.ndarray
    from_axes: np.ndarray
    again: bool = False
    summits: np.ndarray | None = None

    @classmethod
    def of(
        cls, evidence: Evidence, fod: np.ndarray, workers: Workers, again: bool = False
    ) -> "Context":
        """Sample an estimate on the axes."""
        to_axes = harmonics.basis(AXES).T.astype(np.float32)
        amplitudes = np.empty((len(fod), len(AXES)), np.float32)
        workers.map(lambda part: np.matmul(fod[part], to_axes, out=amplitudes[part]), len(fod))
        from_axes = harmonics.fit_matrix(AXES, 8).T.astype(np.float32)
        plain = cls.unsampled(evidence, fod)
        return replace(plain, amplitudes=amplitudes, from_axes=from_axes, again=again)

    @classmethod
    def unsampled(cls, evidence: Evidence, fod: np.ndarray) -> "Context":
        """One that serves for `surroundings` alone."""
        return cls(evidence, fod, np.einsum("ij,ij->i", fod, fod), np.empty(0), np.empty(0))

    def with_summits(self) -> "Context":
        """This with each bundle's height where it is alone, which tells its share elsewhere."""
        return replace(self, summits=np.square(np.square(np.maximum(self.amplitudes, 0))))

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
        rows = [scalars.T, np.full((1, len(scalars)), self.again, np.float32)]
        if texture := self.evidence.texture:
            sampling = np.tile(texture.sampling, (len(scalars), 1))
            rows.append(frames.to_local([sampling])[0, 1:15])
        if self.summits is not None:
            highest = neighbours.along(self.summits, part, neighbours.far) ** 0.25
            rows.append(frames.to_local([highest @ self.from_axes])[0] / self.unit(part).T)
            misfits = [order_sizes(view / self.unit(part))[:, 1:].T for view in views[1:3]]
            rows.append(np.log(np.vstack(misfits) + 0.02) + 1.5)
        inputs = np.empty((45 * len(views) + sum(map(len, rows)), len(scalars)), np.float32)
        scaled = replace(frames, signs=frames.signs / self.unit(part).T)
        scaled.to_local(views, inputs[: 45 * len(views)].reshape(len(views), 45, -1))
        np.concatenate(rows, out=inputs[45 * len(views) :])
        return np.clip(inputs, -12, 12, out=inputs), frames


def first_guess(evidence: Evidence, workers: Workers) -> np.ndarray:
    """The linear estimate, lightly smoothed."""
    own, neighbours = evidence.own.sh, evidence.neighbours
    guess = np.empty_like(own)

    def smooth(part: slice) -> None:
        guess[part] = 0.4 * own[part] + 0.6 * neighbours.mean(own, part)

    workers.map(smooth, len(own))
    return guess


def refine(
    evidence: Evidence, fod: np.ndarray, layers: Layers, workers: Workers, again: bool = False
) -> np.ndarray:
    """Add one network's correction to every voxel.

    If it runs `again`, it takes only crisp fibres: elsewhere, more context gains nothing.
    """
    context = Context.of(evidence, fod, Workers(workers.threads), again)
    chosen = evidence.fibrous(fod) & (crispness(fod) > 0.3) if again else None
    return _corrected(context, layers, workers, chosen)


def polish(
    evidence: Evidence, fod: np.ndarray, layers: Layers, workers: Workers, again: bool
) -> np.ndarray:
    """Add the crisp network's correction to the fibres of a clean scan."""
    context = Context.of(evidence, fod, workers, again).with_summits()
    return _corrected(context, layers, workers, evidence.fibrous(fod))


def _corrected(
    context: Context, layers: Layers, workers: Workers, chosen: np.ndarray | None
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


def posterior(evidence: Evidence, arrays: Mapping[str, np.ndarray], workers: Workers) -> np.ndarray:
    """The (V, 45) expected fODF, after those of the steps that `arrays` has.

    After the stages, a rough scan takes the `consensus` and a clean one `polishes` and `crowding`.
    """
    quiet = Workers(workers.threads)
    fod = first_guess(evidence, quiet)
    names = STAGES + STAGES[-1:] * int(arrays.get("repeats", 0))
    for index, name in enumerate(names):
        if layers := layers_of(arrays, name):
            share = workers.part(index, len(names))
            fod = refine(evidence, fod, layers, share, index >= len(STAGES))
    clean, rough = cleanness(fod) if "polishes" in arrays else 0.0, fod
    if "consensus" in arrays and clean < 1:
        rough = Consensus(*arrays["consensus"].tolist()).apply(evidence, fod, quiet)
    if not clean:
        return rough
    for index in range(int(arrays["polishes"])):
        fod = polish(evidence, fod, layers_of(arrays, "crisp"), quiet, index > 0)
    if "crowding" in arrays:
        fod = Crowding(*arrays["crowding"].tolist()).apply(evidence, fod)
    return rough + clean * (fod - rough)
