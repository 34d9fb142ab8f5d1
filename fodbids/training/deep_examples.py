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
from fodbids.estimators.deep.evidence import DEGREE, Y00, gather_evidence
from fodbids.estimators.deep.sharpening import finish
from fodbids.estimators.deep.stages import Context, posterior
from fodbids.simulation.tissue import random_block

Labelled = tuple[Scan, np.ndarray]
Examples = tuple[np.ndarray, np.ndarray]
_MOST = 200_000  # examples from one scan
# The last inputs (noise and protocol) are nearly constant within a scan. Left exact, they
# name the scan, and a network learns each one by heart.
_SCAN_WIDE = 17
_JITTER = 0.2
_TAPER = np.exp(-0.005 * DEGREE * (DEGREE + 1)).astype(np.float32)


def examples(
    name: str, earlier: Mapping[str, np.ndarray], given: Labelled | None, rng: np.random.Generator
) -> Examples:
    """float16 (inputs, targets) for network `name`, which runs after the `earlier` ones.

    They come from the `given` scan, or else from a simulated block.
    """
    workers = Workers()
    scan, truth = given or random_block(rng)
    calibration = calibrate(scan if given else replace(scan, signal=scan.signal[::2]))
    evidence = gather_evidence(scan, calibration, workers)
    if not given:  # put the truth in units of the estimated response, as deconvolution would
        expected = (truth @ evidence.own.blur)[:, 1:6]
        gain = np.vdot(expected, evidence.own.sh[:, 1:6]) / np.vdot(expected, expected)
        truth = truth * np.clip(gain * calibration.white[0, 0] * Y00, 0.5, 1.5)
        truth = (truth / (calibration.white[0, 0] * Y00)).astype(np.float32)
    context = Context.of(evidence, posterior(evidence, earlier, workers), workers)
    fibre_share = truth[:, 0] / context.unit(slice(None))[:, 0]
    chance = np.clip(2 * fibre_share, 0.15, 1) * min(_MOST / len(truth), 1)
    chosen = np.flatnonzero(rng.random(len(truth)) < chance)
    inputs, targets = [], []
    if name == "cones":
        part = chosen[fibre_share[chosen] >= min(0.3, fibre_share[chosen].max())]
        peaks = find_peaks(finish(context.fod[part], earlier, workers), workers)
        true = find_peaks(truth[part] * _TAPER, workers, 4, 0.15)
        errors = axis_angle(peaks[:, :, None], true[:, None]).min(2)[peaks.any(2)]
        inputs.append(cone_inputs(context, peaks, part).T)
        targets.append(np.log(np.maximum(errors, 0.1) / TYPICAL)[:, None])
    else:
        for part in np.array_split(chosen, len(chosen) // 512 + 1):
            seen, frames = context.inputs(part)
            wanted = frames.to_local([truth[part] / context.unit(part)])[0]
            inputs.append(seen.T)
            targets.append((wanted - seen[:45]).T)
    seen = np.concatenate(inputs)
    seen[:, -_SCAN_WIDE:] += _JITTER * rng.standard_normal((len(seen), _SCAN_WIDE), np.float32)
    return seen.astype(np.float16), np.concatenate(targets, dtype=np.float16)
