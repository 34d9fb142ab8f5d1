"""Examples for the networks of `deep`, from scans whose fODFs are known or labelled."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fodbids.core.calibration import calibrate
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.scan import Scan
from fodbids.core.sphere import axis_angle
from fodbids.estimators.deep.cones import TYPICAL, cone_inputs
from fodbids.estimators.deep.evidence import DEGREE, Y00, Evidence, gather_evidence, order_sizes
from fodbids.estimators.deep.sharpening import sharpened
from fodbids.estimators.deep.stages import Neighbourhood, expected_fod
from fodbids.estimators.deep.tissues import tissue_inputs
from fodbids.simulation.anatomy import random_anatomy
from fodbids.simulation.protocols import USUAL, Chances
from fodbids.simulation.tissue import Block, scan_anatomy

Labelled = tuple[Scan, np.ndarray]
Examples = tuple[np.ndarray, np.ndarray]
SCANS_PER_ANATOMY = 3
_MOST = 200_000  # examples from one scan
# Inputs that are constant within a scan name it, and a network would learn each one by heart.
_JITTER = 0.1
_SHADED = 0.6  # chance that the response comes from a part of the head that the coil sees otherwise
_CHANCES = {
    # Cones must hold for each kind of scan, so they see many small ones, and more of the rare
    # kinds. They cannot know of a wrong table or of motion; allowing for those would widen all.
    "cones": Chances(
        smooth=0.2, upsampled=0.15, holes=0.2, misplayed=0, moved=0, denoised=0.3, sparse=0.12
    ),
}
_TAPER = np.exp(-0.005 * DEGREE * (DEGREE + 1)).astype(np.float32)


def examples(
    name: str, earlier: Mapping[str, np.ndarray], given: Labelled | None, rng: np.random.Generator
) -> Examples:
    """float16 (inputs, targets) for network `name`, which runs after the `earlier` ones.

    They come from the `given` scan, or else from a few scans of one simulated anatomy.
    """
    if given:
        evidence = gather_evidence(given[0], calibrate(given[0]), Workers())
        return _from_scan(name, earlier, evidence, given[1], None, rng)
    edge, chances = 11 if name == "cones" else 15, _CHANCES.get(name, USUAL)
    anatomy, drawn = random_anatomy(rng, edge, chances), []
    fibres = anatomy.fibres() if name == "cones" else None
    for _ in range(SCANS_PER_ANATOMY):
        block = scan_anatomy(anatomy, rng, chances)
        known = block.fractions if fibres is None else fibres[block.scan.mask.ravel()]
        drawn.append(_from_scan(name, earlier, *_in_own_units(block, rng), known, rng))
    inputs, targets = map(np.concatenate, zip(*drawn, strict=True))
    return inputs, targets


def _in_own_units(block: Block, rng: np.random.Generator) -> tuple[Evidence, np.ndarray]:
    """A block's evidence, and its truth in units of the estimated response."""
    calibration = calibrate(replace(block.scan, signal=block.scan.signal[::2]))
    if rng.random() < _SHADED:
        shade = np.exp(rng.normal(0.05, 0.25))
        responses = {n: shade * getattr(calibration, n) for n in ("white", "grey", "fluid")}
        noise = calibration.noise * shade ** rng.uniform(0, 0.5)
        calibration = replace(calibration, **responses, noise=noise)
    evidence = gather_evidence(block.scan, calibration, Workers())
    expected, level = (block.fod @ evidence.own.blur)[:, 1:6], calibration.white[0, 0] * Y00
    gain = np.vdot(expected, evidence.own.sh[:, 1:6]) / (np.vdot(expected, expected) + 1e-20)
    return evidence, (block.fod * (np.clip(gain * level, 0.5, 2) / level)).astype(np.float32)


def _from_scan(
    name: str,
    earlier: Mapping[str, np.ndarray],
    evidence: Evidence,
    truth: np.ndarray,
    known: np.ndarray | None,
    rng: np.random.Generator,
) -> Examples:
    """A simulation gives more than its fODF: the fractions or, for the cones, the fibres."""
    workers = Workers()
    context = Neighbourhood.of(evidence, expected_fod(evidence, earlier, workers), workers)
    share = np.maximum(truth[:, 0], context.fod[:, 0]) / context.unit(slice(None))[:, 0]
    chance = np.clip(2 * share, 0.6 if name == "tissues" else 0.2, 1) * min(_MOST / len(truth), 1)
    chosen = np.union1d(np.flatnonzero(rng.random(len(truth)) < chance), [share.argmax()])
    if name == "tissues" and known is not None:
        seen, wanted = (
            tissue_inputs(evidence, order_sizes(context.fod), chosen).T,
            known[chosen],
        )
    elif name == "cones":
        true_share = truth[chosen, 0] / context.unit(chosen)[:, 0]
        part = chosen[true_share >= min(0.3, true_share.max())]
        # The peaks of even a true fODF lie a little off its fibres, so they are second best.
        true = find_peaks(truth[part] * _TAPER, workers, 4, 0.15) if known is None else known[part]
        seen, wanted = _errors(context, sharpened(context.fod[part], earlier, workers), true, part)
    else:
        parts = np.array_split(chosen, len(chosen) // 512 + 1)
        pairs = [_corrections(context, truth, part) for part in parts]
        seen, wanted = map(np.concatenate, zip(*pairs, strict=True))
    constant = np.flatnonzero((seen == seen[:1]).all(0))
    seen[:, constant] += _JITTER * rng.standard_normal((len(seen), len(constant)), np.float32)
    return seen.astype(np.float16, order="C"), wanted.astype(np.float16, order="C")


def _corrections(context: Neighbourhood, truth: np.ndarray, part: np.ndarray) -> Examples:
    seen, frames = context.inputs(part)
    wanted = frames.to_local([truth[part] / context.unit(part)])[0]
    return seen.T, (wanted - seen[:45]).T


def _errors(
    context: Neighbourhood, fod: np.ndarray, true: np.ndarray, part: np.ndarray
) -> Examples:
    """Inputs for each peak of the finished `fod`, and the logarithm of its angle to the `true`."""
    peaks = find_peaks(fod, Workers(), threshold=0.2)
    errors = axis_angle(peaks[:, :, None], true[:, None]).min(2)[peaks.any(2)]
    return cone_inputs(context, peaks, part).T, np.log(np.maximum(errors, 0.1) / TYPICAL)[:, None]
