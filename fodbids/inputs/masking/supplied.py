"""What the values of a supplied mask mean, and whether it lies on the brain."""

import numpy as np
from scipy import ndimage

from fodbids.errors import InputError
from fodbids.inputs.masking.brain import THIN
from fodbids.inputs.masking.shapes import grow, shrink


def binarise(values: np.ndarray) -> tuple[np.ndarray, str | None]:
    """The voxels that an image means, and how they were chosen unless it is plainly binary."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    mask = values > 0
    if not mask.any():
        raise InputError("the mask is empty")
    inside = values[mask]
    low, top = inside.min(), inside.max()
    if low == top:
        return mask, None
    if mask.all() and np.isin(inside, (low, top)).all():
        return values == top, f"has the values {low:g} and {top:g}; the higher was taken as inside"
    plateau = np.median(inside[inside > top / 2])
    if top > 1.001 and _holds_labels(values, mask & (values != plateau)):
        how = "holds several labels; all positive ones were taken as inside"
    elif top < 1.001 or (np.abs(inside[inside > top / 2] / plateau - 1) < 0.05).mean() > 0.4:
        level = (top if top < 1.001 else plateau) / 2
        mask, how = values > level, f"is not binary; values above {level:.3g} were taken as inside"
    else:
        how = f"is not binary (values up to {top:g}); its positive voxels were taken as inside"
    if top > 2 and len(inside) > 0.95 * values.size:
        raise InputError(
            f"is not a mask: nearly every voxel is positive, with values from {low:g} to {top:g}. "
            "Give an image that is 1 in the brain and 0 elsewhere"
        )
    return mask, how


def misfit(mask: np.ndarray, brain: np.ndarray, signal: np.ndarray) -> str | None:
    """How a mask fails to cover the estimated `brain`, if it does, on a grid coarse enough.

    Only voxels with `signal` count, since the others are removed anyway. Raises `InputError` for
    a mask that lies beside the brain.
    """
    mask = mask & signal
    if not mask.any() or brain.sum() > 0.95 * signal.size or brain.sum() < 100:
        return None
    margin = (np.array(mask.shape) >= THIN).astype(int)
    covered = mask[brain].mean()
    missed = (shrink(brain, margin) & ~mask).sum() / brain.sum()
    outside = (mask & ~grow(brain, margin)).sum() / mask.sum()
    finding = (
        f"covers {covered:.0%} of the tissue in the scan, and {outside:.0%} of it lies outside"
    )
    if covered < 0.2 and outside > 0.7:
        raise InputError(
            f"{finding}. It may be inverted or belong to another scan; mend it, or do without it "
            "so that a mask is estimated"
        )
    if outside > 0.25 or missed > 0.2 or min(missed, outside) > 0.04:
        return finding
    offset = np.rint(np.argwhere(brain).mean(0) - np.argwhere(mask).mean(0)) * margin
    moved = ndimage.shift(mask, offset, order=0, mode="nearest")
    if offset.any() and (moved ^ brain).sum() < 0.7 * (mask ^ brain).sum():
        return f"{finding}; it would fit much better if it were shifted"
    return None


def _holds_labels(values: np.ndarray, minor: np.ndarray) -> bool:
    """Labels are whole numbers that fill regions; the rim of an interpolated mask does not."""
    if (values != np.rint(values)).any():
        return False
    alike = [(values == np.roll(values, 1, axis))[minor].mean() for axis in range(3)]
    return values.max() < 10 or np.mean(alike) > 0.55
