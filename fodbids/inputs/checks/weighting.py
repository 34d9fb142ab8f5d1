"""Checks on stored b-values and vectors, before they are grouped into shells."""

import numpy as np

from fodbids.core.shells import TENSOR_DIRECTIONS, distinct_axes
from fodbids.core.sphere import unit
from fodbids.errors import InputError

SCALINGS = ("auto", "yes", "no")
MAX_BVALUE = 200_000

_LENGTH_TOLERANCE = 0.05
_NULL_LENGTH = 1e-3


def check_weighting(
    bvals: np.ndarray, vectors: np.ndarray, b0_threshold: float, scaling: str = "auto"
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """True (N,) b-values, (N, 3) unit vectors and warnings.

    Vectors are null on b=0 volumes, and stay null on scanner-computed trace images.
    `scaling` says whether to multiply each b-value by the squared length of its vector.
    """
    if (bad := ~np.isfinite(bvals) | (bvals < 0)).any():
        raise InputError(f"volume {bad.argmax()} (from 0) has the b-value {bvals[bad][0]:g}")
    weighted = bvals > b0_threshold
    finite = np.isfinite(vectors).all(1)
    if (bad := weighted & ~finite).any():
        raise InputError(
            f"volume {bad.argmax()} (from 0) has b={bvals[bad][0]:g} but no finite direction"
        )
    vectors = np.where(finite[:, None], vectors, 0.0)
    lengths = np.hypot.reduce(vectors, axis=1)
    directed = lengths > _NULL_LENGTH
    _check_units(bvals, unit(vectors), directed)
    if weighted.sum() >= TENSOR_DIRECTIONS and not directed[weighted].any():
        raise InputError("every diffusion-weighted volume has a null vector")
    used, warnings = weighted & directed, []
    if scaling == "yes":
        bvals = np.where(used, bvals * lengths**2, bvals)
        _check_units(bvals, unit(vectors), directed)
    elif scaling == "auto" and (np.abs(lengths[used] - 1) > _LENGTH_TOLERANCE).any():
        warnings.append(_explain_lengths(bvals[used], lengths[used]))
    return bvals, unit(vectors) * (directed & (bvals > b0_threshold))[:, None], warnings


def _check_units(bvals: np.ndarray, axes: np.ndarray, directed: np.ndarray) -> None:
    """A run of b=0 volumes may have small b-values too, but not a whole scheme of them."""
    top = bvals.max()
    scheme = axes[directed & (bvals > top / 10)]
    if top > MAX_BVALUE:
        remedy = "if they are in s/m^2, divide them by a million"
    elif 0.1 <= top < 30 and bvals.min() < top / 10 and len(distinct_axes(scheme)) >= 6:
        remedy = "if they are in ms/um^2, multiply them by 1000"
    else:
        return
    raise InputError(f"the largest b-value is {top:g}, which is implausible in s/mm^2; {remedy}")


def _explain_lengths(bvals: np.ndarray, lengths: np.ndarray) -> str:
    """Say why vectors of other than unit length can be normalised, or refuse to guess."""
    span = f"{lengths.min():.2f} to {lengths.max():.2f}"
    spread = bvals.max() / bvals.min()
    one_value = spread < 1.1
    # Preclinical scanners add the imaging gradients to each b-value, but not to its vector.
    scatter = min(ratio.max() / ratio.min() for ratio in (bvals / lengths**2, bvals / lengths))
    effective = len(np.unique(bvals)) > len(bvals) / 2 and spread > 1.02
    one_length = lengths.max() < 1.02 * lengths.min()
    allowed = min(1.6, np.sqrt(spread)) if effective else 1.1
    if (not one_value and scatter < max(allowed, 1.1)) or (effective and one_length):
        return (
            f"The gradient vectors have lengths of {span} that follow the b-values. "
            "They were normalised and the b-values kept."
        )
    scaled = bvals * lengths**2
    finding = (
        f"there is one b-value, {np.median(bvals):g}, but vector lengths of {span} suggest shells"
        if one_value and lengths.max() > (1 + _LENGTH_TOLERANCE) * lengths.min()
        else f"the vectors have lengths of {span}, which the b-values do not explain"
    )
    raise InputError(
        f"{finding}. Pass --bvalue-scaling yes to use b times length squared "
        f"(b={scaled.min():.0f} to {scaled.max():.0f}), or no to keep the b-values"
    )
