"""Examples for the networks of `deep`, from scans whose fODFs are known or labelled."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fodbids.core.calibration import Calibration, calibrate
from fodbids.core.parallel import ONE_THREAD
from fodbids.core.peaks import find_peaks
from fodbids.core.scan import Scan
from fodbids.core.sphere import axis_angle
from fodbids.estimators.deep.cones import TYPICAL, cone_inputs
from fodbids.estimators.deep.estimator import finished
from fodbids.estimators.deep.evidence import DEGREE, Y00, gather_evidence, order_sizes
from fodbids.estimators.deep.stages import Neighbourhood, expected_fod
from fodbids.estimators.deep.tissues import tissue_inputs
from fodbids.simulation.anatomy import random_anatomy
from fodbids.simulation.protocols import USUAL, Chances
from fodbids.simulation.tissue import Block, scan_anatomy

Arrays = Mapping[str, np.ndarray]
Labelled = tuple[Scan, np.ndarray]
Examples = tuple[np.ndarray, np.ndarray]
SCANS_PER_ANATOMY = 3
_MOST = 200_000  # examples from one scan
# Inputs that are constant within a scan name it, and a network would learn each one by heart.
_JITTER = 0.1
_CONE_JITTER = 0.3  # with less, the cones' widths follow a scan's quirks, and fail if denoised
_SHADED = 0.6  # chance that the response comes from a part of the head that the coil sees otherwise
_SURPLUS = 0.4  # of white voxels, which the tissues skip: a brain has as much grey matter as white
_CHANCES = {
    # Cones must hold for each kind of scan, so they see many small ones, and more of the rare
    # kinds. They cannot know of a wrong table or of motion; allowing for those would widen all.
    "cones": Chances(
        smooth=0.2, upsampled=0.15, holes=0.2, misplayed=0, moved=0, denoised=0.5, sparse=0.12
    ),
}
_TAPER = np.exp(-0.005 * DEGREE * (DEGREE + 1)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class _Case:
    """A scan with the estimate so far and the (V, 45) truth.

    A simulation has more that is `known`: the fractions or, for the cones, the fibres. `woven` is
    its anatomy's `order`.
    """

    scan: Scan
    calibration: Calibration
    context: Neighbourhood
    truth: np.ndarray
    known: np.ndarray | None = None
    woven: float = 0.0

    @classmethod
    def of(cls, earlier: Arrays, scan: Scan, calibration: Calibration, truth: np.ndarray) -> Self:
        evidence = gather_evidence(scan, calibration, ONE_THREAD)
        context = Neighbourhood.of(
            evidence, expected_fod(evidence, earlier, ONE_THREAD), ONE_THREAD
        )
        return cls(scan, calibration, context, truth)

    def fibre_share(self, rows: np.ndarray) -> np.ndarray:
        """(B,) how much of some voxels is fibres, or is taken for them."""
        most = np.maximum(self.truth[rows, 0], self.context.fod[rows, 0])
        return most / self.context.unit(rows)[:, 0]


def rescans(
    name: str, earlier: Arrays, given: Labelled | None, rng: np.random.Generator
) -> Examples:
    """float16 (B, scans, inputs) and (B, scans, targets) for a network that follows the `earlier`.

    They are B voxels of the `given` scan, or else of several scans of one simulated anatomy. An
    fODF's 45 targets are followed by its frame's 3 angles and 45 signs, and by how brain-like the
    anatomy is. The scans share no peaks, so the cones get each as a row of its own.
    """
    if given:
        scan, truth = given
        cases, rows = [_Case.of(earlier, scan, calibrate(scan), truth)], np.arange(len(truth))[None]
    else:
        cases, rows = _simulated(name, earlier, rng)
    share = np.mean([case.fibre_share(own) for case, own in zip(cases, rows, strict=True)], 0)
    wanted = 1 - _SURPLUS * share.clip(0, 1) if name == "tissues" else np.clip(2 * share, 0.2, 1)
    chance = wanted * min(_MOST / len(share), 1)
    chosen = np.union1d(np.flatnonzero(rng.random(len(share)) < chance), [share.argmax()])
    drawn = [
        _from_scan(name, earlier, case, own[chosen], rng)
        for case, own in zip(cases, rows, strict=True)
    ]
    inputs, targets = (
        np.concatenate(side)[:, None] if name == "cones" else np.stack(side, 1)
        for side in zip(*drawn, strict=True)
    )
    return inputs, targets


def examples(
    name: str, earlier: Arrays, given: Labelled | None, rng: np.random.Generator
) -> Examples:
    """The `rescans` as plain rows of inputs and of targets, without their frames."""
    inputs, targets = (np.concatenate(side) for side in rescans(name, earlier, given, rng))
    return inputs, targets[:, :45]


def _simulated(
    name: str, earlier: Arrays, rng: np.random.Generator
) -> tuple[list[_Case], np.ndarray]:
    """Scans of one anatomy, and the (scans, B) rows of the voxels that are in every mask."""
    edge, chances = 11 if name == "cones" else 15, _CHANCES.get(name, USUAL)
    anatomy, cases, masks = random_anatomy(rng, edge, chances), [], []
    fibres = anatomy.fibres() if name == "cones" else None
    for _ in range(SCANS_PER_ANATOMY):
        block = scan_anatomy(anatomy, rng, chances)
        masks.append(block.scan.mask.ravel())
        known = block.fractions if fibres is None else fibres[masks[-1]]
        cases.append(replace(_in_own_units(earlier, block, rng), known=known, woven=anatomy.order))
    return cases, np.cumsum(masks, 1)[:, np.all(masks, 0)] - 1


def _in_own_units(earlier: Arrays, block: Block, rng: np.random.Generator) -> _Case:
    """A block with its truth in units of the estimated response."""
    calibration = calibrate(replace(block.scan, signal=block.scan.signal[::2]))
    if rng.random() < _SHADED:
        shade = np.exp(rng.normal(0.05, 0.25))
        responses = {n: shade * getattr(calibration, n) for n in ("white", "grey", "fluid")}
        noise = calibration.noise * shade ** rng.uniform(0, 0.5)
        calibration = replace(calibration, **responses, noise=noise)
    case = _Case.of(earlier, block.scan, calibration, block.fod)
    evidence = case.context.evidence
    expected, level = (block.fod @ evidence.own.blur)[:, 1:6], calibration.white[0, 0] * Y00
    gain = np.vdot(expected, evidence.own.sh[:, 1:6]) / (np.vdot(expected, expected) + 1e-20)
    return replace(case, truth=block.fod * np.float32(np.clip(gain * level, 0.5, 2) / level))


def _from_scan(
    name: str, earlier: Arrays, case: _Case, rows: np.ndarray, rng: np.random.Generator
) -> Examples:
    if name == "tissues" and case.known is not None:
        seen = tissue_inputs(case.context.evidence, order_sizes(case.context.fod), rows).T
        wanted = case.known[rows]
    elif name == "cones":
        seen, wanted = _errors(case, earlier, rows)
    else:
        pairs = [_corrections(case, part) for part in np.array_split(rows, len(rows) // 512 + 1)]
        seen, wanted = map(np.concatenate, zip(*pairs, strict=True))
    constant = np.flatnonzero((seen == seen[:1]).all(0))
    jitter = _CONE_JITTER if name == "cones" else _JITTER
    seen[:, constant] += jitter * rng.standard_normal((len(seen), len(constant)), np.float32)
    return seen.astype(np.float16, order="C"), wanted.astype(np.float16, order="C")


def _corrections(case: _Case, part: np.ndarray) -> Examples:
    seen, frames = case.context.inputs(part)
    wanted = frames.to_local([case.truth[part] / case.context.unit(part)])[0]
    woven = np.full(len(part), case.woven, np.float32)
    return seen.T, np.vstack([wanted - seen[:45], frames.angles, frames.signs, woven]).T


def _errors(case: _Case, earlier: Arrays, rows: np.ndarray) -> Examples:
    """Inputs for each peak that a user would get, and the logarithm of its angle to a fibre."""
    share = case.truth[rows, 0] / case.context.unit(rows)[:, 0]
    part = rows[share >= min(0.3, share.max())]
    if case.known is None:  # the peaks of even a true fODF lie a little off its fibres
        true = find_peaks(case.truth[part] * _TAPER, ONE_THREAD, 4, 0.15)
    else:
        true = case.known[part]
    evidence, fod = case.context.evidence, case.context.fod
    sh, _ = finished(case.scan, case.calibration, evidence, fod, earlier, ONE_THREAD)
    peaks = find_peaks(sh[part], ONE_THREAD, threshold=0.2)
    errors = axis_angle(peaks[:, :, None], true[:, None]).min(2)[peaks.any(2)]
    logs = np.log(np.maximum(errors, 0.1) / TYPICAL)
    return cone_inputs(case.context, peaks, part).T, logs[:, None]
