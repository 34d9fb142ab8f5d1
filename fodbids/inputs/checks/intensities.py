"""Checks on the measured signal: usable voxels, attenuation with b, sign, gains of runs."""

import numpy as np

from fodbids.core.scan import Scan
from fodbids.core.sphere import unit
from fodbids.errors import InputError

_WEAK, _STRONG = 0.8, 0.04


def check_attenuation(scan: Scan, volumes: np.ndarray) -> tuple[dict[int, float], list[str]]:
    """Each shell's median signal as a share of b=0, and warnings.

    `volumes` holds the number that each of the scan's volumes has in its file.
    """
    gradients = scan.gradients
    sample = _sample(scan)
    sample /= np.maximum(sample[:, gradients.is_b0].mean(1, keepdims=True), 1e-30)
    shares = {
        b: float(np.median(sample[:, gradients.shells == b].mean(1)))
        for b in gradients.weighted_shells
    }
    warnings = []
    low, high = min(shares), max(shares)
    if shares[high] > _WEAK:
        warnings.append(
            f"The signal at b={high} is still {shares[high]:.0%} of that at b=0, so it says "
            "little about direction. Fixed tissue needs higher b-values; otherwise check the "
            ".bval file and the mask."
        )
    if shares[low] < _STRONG:
        warnings.append(
            f"The signal at b={low} is only {shares[low]:.1%} of that at b=0 and may be mostly "
            "noise or free water. Check the .bval file and the mask."
        )
    levels, weights = np.median(sample, axis=0), gradients.interpolation()
    levels /= np.maximum(weights @ np.linalg.lstsq(weights, levels, rcond=None)[0], 1e-30)
    for b in shares:
        members = np.flatnonzero(gradients.shells == b)
        ratio = levels[members] / max(np.median(levels[members]), 1e-30)
        # In one straight bundle, such as a spinal cord, the levels differ widely by direction.
        apart = np.abs(ratio - 1) > 6 * np.median(np.abs(ratio - 1))
        odd = volumes[members[apart & ((ratio < 0.6) | (ratio > 1.8))]]
        if 0 < len(odd) <= max(3, len(members) / 10):  # more are a step in gain
            warnings.append(
                f"Volume(s) {', '.join(map(str, odd))} (from 0) are much darker or brighter than "
                f"the others at b={b}. Check them for dropout, and the order of the b-values."
            )
    return shares, warnings


def require_magnitude(values: np.ndarray) -> None:
    """Raise `InputError` if an image's values are as often negative as a magnitude's cannot be.

    Phase-corrected real data pass, since only their noise is negative.
    """
    squares = np.square(values, dtype=float)
    if 0.25 * squares.sum() < squares.sum(where=values < 0) < squares.sum():
        raise InputError(
            f"its values run from {values.min():.3g} to {values.max():.3g} and are often negative, "
            "as in a phase image or complex data whose phase was not corrected. A magnitude is "
            "needed; name this image part-phase or part-imag to have it skipped"
        )


def usable_voxels(signal: np.ndarray, is_b0: np.ndarray) -> np.ndarray:
    """(V,) True where every value is finite and both b=0 and weighted volumes hold signal."""
    with np.errstate(invalid="ignore", over="ignore"):
        finite = np.isfinite(signal.sum(1))
        weighted = signal.max(1, where=~is_b0, initial=0)
        return finite & (signal[:, is_b0].mean(1) > 0) & (weighted > 0)


def relative_gains(scan: Scan, part: np.ndarray) -> list[float | None]:
    """How bright each merged run is beside the first that has b=0 volumes; None if unknown.

    `part` holds the run number of each volume. Runs are compared on their lowest common shell.
    """
    shells = scan.gradients.shells
    reference = part == part[scan.gradients.is_b0][0]
    gains: list[float | None] = []
    for number in range(part.max() + 1):
        common = np.intersect1d(shells[reference], shells[part == number])
        if not len(common):
            gains.append(None)
            continue
        own, other = (
            float(np.median(scan.signal[:, run & (shells == common[0])].mean(1)))
            for run in (part == number, reference)
        )
        gains.append(own / other if min(own, other) > 0 else None)
    return gains


def neighbour_correlation(scan: Scan, shell: int) -> float:
    """Mean correlation of each volume of a shell with its nearest in direction.

    Motion, dropout and noise lower it (Yeh et al., NeuroImage 2019).
    """
    volumes = scan.gradients.shells == shell
    axes = scan.gradients.directions[volumes]
    nearest = (np.abs(axes @ axes.T) - 2 * np.eye(len(axes))).argmax(1)
    sample = _sample(scan)[:, volumes]
    centred = unit((sample - sample.mean(0)).T)
    return float((centred * centred[nearest]).sum(1).mean())


def _sample(scan: Scan) -> np.ndarray:
    return scan.signal[:: -(-len(scan.signal) // 20_000)].astype(np.float64)
