"""All that only model files of formats 1 to 3 need, so that they keep their results.

Format 1 has no tissue network. Format 2 runs `fine` again on crisp voxels, and steadies the others
by a consensus. Format 3 sends a scan that is crisp throughout to a third network instead.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.estimators.deep.evidence import DEGREE, Evidence, order_sizes
from fodbids.estimators.deep.frames import Frames
from fodbids.estimators.deep.neighbours import AXES
from fodbids.estimators.deep.network import Layers, layers_of
from fodbids.estimators.deep.sharpening import Sharpening, fading, sharpen, sharpened
from fodbids.estimators.deep.sizes import is_current
from fodbids.estimators.deep.stages import (
    STAGES,
    Neighbourhood,
    corrected,
    expected_fod,
    first_guess,
)

_CLEAN = (0.45, 0.7)  # mean crispness; a brain has up to 0.1, a cord 0.4, a digital phantom 0.9
_SAMPLE = 20_000
_SECOND, _FOURTH, _DETAIL = slice(1, 6), slice(6, 15), slice(6, 45)
_AGAIN = 334  # the input that tells a network that the estimate is its own


def posterior(evidence: Evidence, arrays: Mapping[str, np.ndarray], workers: Workers) -> np.ndarray:
    """What `expected_fod` gives, in any model format.

    After the stages, a rough scan takes the `consensus` and a clean one `polishes` and `crowding`.
    """
    if is_current(arrays):
        return expected_fod(evidence, arrays, workers)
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


def finish(
    fod: np.ndarray,
    arrays: Mapping[str, np.ndarray],
    workers: Workers,
    brightness: np.ndarray | float = 1.0,
) -> np.ndarray:
    """What `sharpened` gives, in any model format."""
    if is_current(arrays) or "sharpening" not in arrays:
        return sharpened(fod, arrays, workers, brightness)
    sharp = sharpen(fod, Sharpening(*arrays["sharpening"].tolist()), workers)
    if "restraint" not in arrays:
        return sharp
    restraint = Restraint(*arrays["restraint"].tolist())
    bright = np.broadcast_to(brightness, len(fod)).astype(np.float32)
    clean = cleanness(fod) if "polishes" in arrays else 0.0

    def restrain(part: slice) -> None:
        sharp[part] = restraint.apply(fod[part], sharp[part], bright[part], clean)

    workers.map(restrain, len(fod))
    return sharp


def upgraded(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays of any format, with the stages' inputs in today's order, to be trained further."""
    changed = {
        name: np.delete(arrays[name], _AGAIN, 1)
        for name in (f"{stage}.0" for stage in STAGES)
        if not is_current(arrays) and name in arrays and arrays[name].shape[1] > _AGAIN
    }
    return {**arrays, **changed}


def crispness(fod: np.ndarray) -> np.ndarray:
    """(V,) from 0 for an estimate smeared by doubt or dispersion to 1 for one of thin fibres."""
    sizes = order_sizes(fod)
    return np.clip((sizes[:, 4] / (sizes[:, 2] + 1e-20) - 0.55) / 0.35, 0, 1)


def cleanness(fod: np.ndarray) -> float:
    """From 0 for a scan as rough as a living brain to 1 for one made of crisp fibres throughout."""
    some = fod[:: len(fod) // _SAMPLE + 1]
    weights = np.maximum(some[:, 0], 0) ** 2
    return float(np.interp(weights @ crispness(some) / (weights.sum() + 1e-30), _CLEAN, (0, 1)))


@dataclass(frozen=True, eq=False)
class Context(Neighbourhood):
    """The inputs of the earlier networks.

    `again` tells a network that the estimate is its own. `summits` holds the amplitudes to the
    fourth power, for the crisp network alone.
    """

    again: bool = False
    summits: np.ndarray | None = None

    @classmethod
    def of(
        cls, evidence: Evidence, fod: np.ndarray, workers: Workers, again: bool = False
    ) -> "Context":
        """Sample an estimate on the axes."""
        return replace(super().of(evidence, fod, workers), again=again)

    def with_summits(self) -> "Context":
        """This with each bundle's height where it is alone, which tells its share elsewhere."""
        return replace(self, summits=np.square(np.square(np.maximum(self.amplitudes, 0))))

    def _further(
        self, part: slice | np.ndarray, views: list[np.ndarray], frames: Frames
    ) -> list[np.ndarray]:
        neighbours, unit = self.evidence.neighbours, self.unit(part)
        rows = [np.full((1, len(unit)), self.again, np.float32), *self._sampling(frames)]
        if self.summits is not None:
            highest = neighbours.along(self.summits, part, neighbours.far) ** 0.25
            rows.append(frames.to_local([highest @ self.from_axes])[0] / unit.T)
            misfits = [order_sizes(view / unit)[:, 1:].T for view in views[1:3]]
            rows.append(np.log(np.vstack(misfits) + 0.02) + 1.5)
        return rows


def refine(
    evidence: Evidence, fod: np.ndarray, layers: Layers, workers: Workers, again: bool = False
) -> np.ndarray:
    """Add one network's correction to every voxel.

    If it runs `again`, it takes only crisp fibres: elsewhere, more context gains nothing.
    """
    context = Context.of(evidence, fod, Workers(workers.threads), again)
    chosen = evidence.fibrous(fod) & (crispness(fod) > 0.3) if again else None
    return corrected(context, layers, workers, chosen)


def polish(
    evidence: Evidence, fod: np.ndarray, layers: Layers, workers: Workers, again: bool
) -> np.ndarray:
    """Add the crisp network's correction to the fibres of a clean scan."""
    context = Context.of(evidence, fod, workers, again).with_summits()
    return corrected(context, layers, workers, evidence.fibrous(fod))


@dataclass(frozen=True)
class Consensus:
    """Steadies the fine detail of a doubtful fODF by its neighbours and by its own order 2.

    A crisp fODF is left as it is, and so is a faint one, which may be all of a thin bundle.

    Attributes
    ----------
    pooled : the share of orders 4 to 8 that is taken from the neighbours' mean.
    implied : the gain with which the square of order 2 is added to order 4.
    """

    pooled: float
    implied: float

    def apply(self, evidence: Evidence, fod: np.ndarray, workers: Workers) -> np.ndarray:
        """(V, 45) steadied fODFs, with the same integral and order 2."""
        sample, fit = _squaring()
        out, fibrous = np.empty_like(fod), evidence.fibrous(fod)

        def work(part: slice) -> None:
            change = self.pooled * (evidence.neighbours.mean(fod, part) - fod[part])
            square = (fod[part, _SECOND] @ sample) ** 2 @ fit
            change[:, _FOURTH] += self.implied * square / evidence.scale[part, None]
            doubt = (1 - crispness(fod[part])) * fibrous[part]
            out[part] = fod[part]
            out[part, _DETAIL] += doubt[:, None] * change[:, _DETAIL]

        workers.map(work, len(fod))
        return out


@cache
def _squaring() -> tuple[np.ndarray, np.ndarray]:
    """Matrices from order 2 to values at `AXES`, and from such values to order 4."""
    sample, fit = harmonics.basis(AXES, 2)[:, _SECOND], harmonics.fit_matrix(AXES, 4)[_FOURTH]
    return sample.T.astype(np.float32), fit.T.astype(np.float32)


@dataclass(frozen=True)
class Crowding:
    """Lets a voxel's own signal overrule the networks where many fibres meet.

    Where three or four bundles cross, the neighbours are a poor guide, yet the networks lean on
    them. That leaves more misfit than noise would, and a linear step takes it up.

    Attributes
    ----------
    crowded, plain : the size of order 2 over order 0 below which the step is whole, and above
        which there is none. One fibre has 1, and two equal ones at right angles have 0.5.
    usual, excessive : likewise from none to whole, the misfit's power over its median in the scan.
    """

    crowded: float
    plain: float
    usual: float
    excessive: float

    def apply(self, evidence: Evidence, fod: np.ndarray) -> np.ndarray:
        """(V, 45) fODFs with the same integrals."""
        rows, out = np.flatnonzero(evidence.fibrous(fod)), fod.copy()
        if not len(rows):
            return out
        misfit = evidence.own.residual(evidence.own.sh[rows], fod[rows])
        power, sizes = np.square(misfit[:, 1:15]).sum(1), order_sizes(fod[rows])
        share = np.interp(sizes[:, 1] / sizes[:, 0], [self.crowded, self.plain], [1, 0])
        share *= np.interp(power / (np.median(power) + 1e-30), [self.usual, self.excessive], [0, 1])
        out[rows, 1:] += share[:, None] * misfit[:, 1:]
        return out


@dataclass(frozen=True)
class Restraint:
    """Limits on sharpening, in model formats 2 and 3.

    Attributes
    ----------
    taper : the smoothing that is all that an fODF gets if it is crisp already.
    kept : how much of orders 2 and 4, which the signal measures best, gets no more in any fODF.
    faint : as for `fading`.
    """

    taper: float
    kept: float
    faint: float

    def apply(
        self, fod: np.ndarray, sharp: np.ndarray, brightness: np.ndarray, clean: float = 0.0
    ) -> np.ndarray:
        """Choose between (B, 45) fODFs, at least as crisp as `clean`, and their sharp forms."""
        tapered = fod * np.exp(-self.taper * DEGREE * (DEGREE + 1), dtype=np.float32)
        sharp[:, 1:15] += self.kept * (tapered - sharp)[:, 1:15]
        sharp += np.maximum(crispness(fod), clean)[:, None] * (tapered - sharp)
        return sharp * fading(fod, brightness, self.faint)
