"""Yao's intra-subject augmentation: subsets of a shell that keep the whole shell's labels."""

import numpy as np

from fodbids.core import harmonics, sphere
from fodbids.core.scan import Gradients

TOLERANCES = (0, 5, 10, 20)
_SHARES = (2 / 3, 5 / 6)  # The paper's 60 and 75 of 90 directions.
_FEWEST = 12
_MOST_UNEVEN = 2.5  # Condition number of an order-2 fit; 1 for evenly spread directions.


def spread_subsets(directions: np.ndarray) -> list[np.ndarray]:
    """Indices of well-spread smaller tables, if there are directions to spare."""
    counts = [round(share * len(directions)) for share in _SHARES]
    return [sphere.spread_subset(directions, count) for count in counts if count >= _FEWEST]


def shell_subsets(gradients: Gradients) -> tuple[list[np.ndarray], str]:
    """Smaller tables of a single shell, as indices of its directions, and how they were made.

    A subset holds the volumes whose b-value is within a tolerance of the nominal one. It is
    used if it covers the sphere with 45 directions, or with half of a shell of under 90.
    """
    shell = gradients.take(~gradients.is_b0)
    total = len(shell.bvals)
    found: dict[int, tuple[int, np.ndarray]] = {}
    for tolerance in TOLERANCES:
        kept = np.flatnonzero(np.abs(shell.bvals - shell.shells) <= tolerance)
        enough = max(min(45, total // 2), _FEWEST) <= len(kept) < total
        if enough and np.linalg.cond(harmonics.basis(shell.directions[kept], 2)) < _MOST_UNEVEN:
            found.setdefault(len(kept), (tolerance, kept))
    if found:
        sizes = ", ".join(f"{size} within {found[size][0]}" for size in found)
        note = f"of {total} directions, {sizes} s/mm² of b={shell.shells[0]}"
        return [kept for _, kept in found.values()], note
    subsets = spread_subsets(shell.directions)
    if not subsets:
        return [], f"none, as {total} directions are too few"
    sizes = " and ".join(str(len(kept)) for kept in subsets)
    return subsets, (
        f"well-spread subsets of {sizes} of {total} directions, "
        "as the b-values have no jitter that gives a usable subset"
    )
