"""Fit each model to some volumes of a scan, and score its prediction of the others.

Nothing about the held-out volumes reaches a fit. The prediction needs no model as its reference;
the peaks are compared with those of MSMT-CSD of the held-out volumes.
"""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import PurePath

import numpy as np
from scipy import ndimage
from scipy.optimize import nnls

from fodbids.benchmark.bench import Bench
from fodbids.benchmark.table import Cell, Results
from fodbids.core import harmonics
from fodbids.core.calibration import calibrate
from fodbids.core.metrics import largest_peak_angle
from fodbids.core.peaks import find_peaks
from fodbids.core.scan import Gradients, Scan, unmask
from fodbids.core.shells import MIN_DIRECTIONS, TENSOR_DIRECTIONS, distinct_axes
from fodbids.core.sphere import axis_angle, lengths, spread_subset
from fodbids.core.tensor import fit_tensors
from fodbids.errors import InputError
from fodbids.estimators.support import given_to
from fodbids.settings import PeakSettings
from fodbids.training.cohort import Recording

logger = logging.getLogger(__name__)

SLAB = 50_000
"""About how many voxels of a scan are fitted, unless the user says otherwise."""

_COMPARED = ("deep", "csd", "msmt", "csa", "dti")
_WITHOUT_SHELLS = ("deep", "gqi", "msmt", "dti")
_FEWEST_HELD = 3
_FEWEST_VALUES = 800  # voxels times held-out volumes
_FEWEST_VOXELS = 20  # for a share of them to mean anything
_FEWEST_FOR_REFERENCE = 15  # directions, which determine order 4
_FALSE_RATE = 0.15
_SAME_FIBRE = 20  # degrees


def table(
    bench: Bench,
    recordings: Iterable[Recording],
    *,
    given: int | None = None,
    alone: bool = False,
    slab: int = SLAB,
) -> Results:
    """One row per scan and model.

    Models see `given` directions of each shell, or of the recording's own shell `alone`.
    """
    rows = [row for one in recordings for row in _rows(bench, one, given, alone, slab)]
    return Results(
        "Share of the held-out volumes' variation with direction that each fODF explains in white "
        "matter: all of it (Signal), and that beyond SH order 2 (Detail). Noise keeps both below "
        f"1. Peaks are counted down to {PeakSettings.threshold:g} of a voxel's largest. Against "
        "MSMT-CSD of the held-out volumes: degrees between the largest peaks (Angle), the share of "
        "its one-fibre voxels that get a second (False peaks), and the share of its crossings that "
        f"are found while that rate is held to {_FALSE_RATE:g} (Crossings).",
        rows,
    )


def split(gradients: Gradients, given: int | None, rng: np.random.Generator) -> np.ndarray:
    """(N,) True on b=0 volumes and on `given` well-spread directions of each shell.

    The default is half of them, or 12 if that is more. Three directions at least are held out
    of a shell, and the repeats of a direction stay together.
    """
    kept = gradients.is_b0
    for shell in gradients.weighted_shells:
        volumes = np.flatnonzero(gradients.shells == shell)
        directions = gradients.directions[volumes]
        axes = directions[distinct_axes(directions)]
        count = min(given or max(-(-len(axes) // 2), MIN_DIRECTIONS), len(axes) - _FEWEST_HELD)
        chosen = spread_subset(axes, max(count, 1), int(rng.integers(len(axes))))
        kept[volumes] = np.isin(np.abs(directions @ axes.T).argmax(1), chosen)
    return kept


def explained(sh: np.ndarray, signal: np.ndarray, gradients: Gradients, lowest: int) -> float:
    """The share of the (V, N) signals' power from SH order `lowest` up that (V, C) fODFs predict.

    NaN if no shell has directions to spare beyond the lower orders.
    """
    measured, predicted = _predict(sh, signal, gradients, lowest)
    power = np.square(measured).sum()
    return float(1 - np.square(measured - predicted).sum() / power) if power else np.nan


def resized(sh: np.ndarray, signal: np.ndarray, gradients: Gradients) -> np.ndarray:
    """Each fODF at the size that suits its voxel's signal, whatever its model means by size."""
    for _ in range(2):  # The response and the sizes depend on each other, slightly.
        measured, predicted = _predict(sh, signal, gradients, 2)
        power = np.maximum(np.square(predicted).sum(1), 1e-30)
        sh = sh * np.maximum((measured * predicted).sum(1) / power, 0)[:, None]
    return sh


def agreement(reference: np.ndarray, peaks: np.ndarray) -> dict[str, float]:
    """How (V, K, 3) peaks, faint ones included, agree with the reference's; NaN where unknown.

    Any fODF finds more crossings as its threshold falls, and more false peaks. So crossings are
    counted at the threshold that gives each the same rate of those.
    """
    known = reference[:, 0].any(1)
    reference, peaks = reference[known], peaks[known]
    heights = lengths(peaks) / np.maximum(lengths(peaks[:, :1]), 1e-30)
    single = lengths(reference[:, 1]) < PeakSettings.threshold * lengths(reference[:, 0])
    false, found = heights[single, 1], np.empty(0)
    if len(false) >= _FEWEST_VOXELS:
        kept = peaks * (heights > np.quantile(false, 1 - _FALSE_RATE))[..., None]
        angles = axis_angle(reference[~single, :2, None], kept[~single, None])
        found = (angles.min(2) < _SAME_FIBRE).all(1) & (np.ptp(angles.argmin(2), axis=1) > 0)
    scores = {
        "Angle": largest_peak_angle(reference, peaks),
        "False peaks": false >= PeakSettings.threshold,
        "Crossings": found,
    }
    return {
        name: round(float(values.mean()), 3) if len(values) >= _FEWEST_VOXELS else np.nan
        for name, values in scores.items()
    }


def _reference_peaks(bench: Bench, held: Scan, white: np.ndarray) -> np.ndarray:
    """(white voxels, 3, 3) peaks of the held-out volumes; none if they cannot show a crossing."""
    gradients = held.gradients
    if len(distinct_axes(gradients.directions[~gradients.is_b0])) < _FEWEST_FOR_REFERENCE:
        return np.zeros((white.sum(), 3, 3), np.float32)
    scored = replace(held, signal=held.signal[white], mask=unmask(white, held.mask))
    return find_peaks(bench.fit("msmt", scored, calibrate(held)), bench.workers)


def _predict(
    sh: np.ndarray, signal: np.ndarray, gradients: Gradients, lowest: int
) -> tuple[np.ndarray, np.ndarray]:
    """The (V, N) signals without their SH orders below `lowest`, and what the fODFs make of them.

    Convolving an fODF with any response multiplies each of its orders by one number per shell.
    Those are fitted here, for all voxels together, so sharp and blunt fODFs predict alike. They
    keep the sign that a fibre gives them, so an fODF gets nothing for lying across the fibres.
    """
    order = harmonics.order_of(sh.shape[1])
    degree, (measured, predicted) = harmonics.orders(order), np.zeros((2, *signal.shape))
    for shell in gradients.weighted_shells:
        volumes = gradients.shells == shell
        directions, offsets = gradients.directions[volumes], gradients.offsets[volumes, None]
        basis = harmonics.basis(directions, order)
        lower = basis[:, degree < lowest]
        if not gradients.shelled:
            lower = np.hstack([lower, offsets * lower, offsets**2])
        if len(distinct_axes(directions)) < lower.shape[1] + 2:
            continue
        beyond = np.eye(len(basis)) - lower @ np.linalg.pinv(lower)
        kernel = (-1.0) ** (degree // 2)[:, None] * basis.T @ beyond
        terms = np.stack(
            [sh[:, degree == n] @ kernel[degree == n] for n in range(lowest, order + 1, 2)], -1
        )
        measured[:, volumes] = target = signal[:, volumes] @ beyond
        predicted[:, volumes] = terms @ nnls(terms.reshape(target.size, -1), target.ravel())[0]
    return measured, predicted


def _rows(
    bench: Bench, recording: Recording, count: int | None, alone: bool, slab: int
) -> Iterator[dict[str, Cell]]:
    logger.info("Predicting held-out volumes of %s", recording.name)
    shells = recording.scan.gradients.shells
    kept = split(recording.scan.gradients, count, np.random.default_rng(bench.seed))
    if alone:
        kept &= np.isin(shells, (0, recording.shell))
    scan = _middle_slices(recording.scan, slab)
    given, held = scan.take(kept), scan.take(~kept)
    if len(distinct_axes(scan.gradients.directions[kept & (shells > 0)])) < TENSOR_DIRECTIONS:
        raise InputError(
            f"{recording.name}: has too few directions to hold out {_FEWEST_HELD} "
            f"and fit {TENSOR_DIRECTIONS}"
        )
    calibration, white = calibrate(recording.scan.take(kept)), _white_matter(given)
    if white.sum() * (~kept).sum() < _FEWEST_VALUES:
        raise InputError(
            f"{recording.name}: has only {white.sum()} voxels of white matter to score; "
            "give a larger --mask or --slab-voxels"
        )
    reference = _reference_peaks(bench, scan.take(~kept | (shells == 0)), white)
    for model in bench.models or (_COMPARED if scan.gradients.shelled else _WITHOUT_SHELLS):
        try:
            seen = given_to(model, given, recording.shell)
        except InputError as error:
            logger.warning("%s: %s", recording.name, error)
            continue
        sh = bench.fit(model, seen, calibration, bench.simulated_for(model, seen, calibration))
        peaks = find_peaks(sh[white], bench.workers, threshold=0)
        counted = lengths(peaks) > PeakSettings.threshold * lengths(peaks[:, :1])
        sh = resized(sh[white], seen.signal[white], seen.gradients)
        yield {
            "Scan": PurePath(recording.name).name.split("_dwi.")[0],
            "Voxels": int(white.sum()),
            "Model": model,
            "Given": int((~seen.gradients.is_b0).sum()),
            "Held out": int((~kept).sum()),
            "Signal": round(explained(sh, held.signal[white], held.gradients, 2), 4),
            "Detail": round(explained(sh, held.signal[white], held.gradients, 4), 4),
            "Peaks": round(float(counted.sum(1).mean()), 2),
            **agreement(reference, peaks),
        }


def _middle_slices(scan: Scan, voxels: int) -> Scan:
    """Whole slices about the middle of the mask with about so many voxels, so neighbours stay."""
    slices = np.nonzero(scan.mask)[2]
    distance = np.abs(slices - np.median(slices) - 0.25)
    kept = distance <= np.sort(distance)[min(voxels, len(distance)) - 1]
    return replace(scan, signal=scan.signal[kept], mask=unmask(kept, scan.mask))


def _white_matter(scan: Scan) -> np.ndarray:
    """(V,) True off each slice's rim, where FA is over 0.4 of the highest (0.3 in adults)."""
    inner = ndimage.binary_erosion(scan.mask, np.ones((3, 3, 1)), border_value=1)[scan.mask]
    fa = fit_tensors(scan.signal, scan.gradients).fa
    return inner & (fa > 0.4 * np.percentile(fa[inner], 99)) if inner.any() else inner
