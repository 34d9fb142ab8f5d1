"""How much angular detail a gradient table can hold."""

import numpy as np

from fodbids.core import harmonics
from fodbids.core.scan import Gradients
from fodbids.errors import InputError


def _rank(gradients: Gradients, order: int) -> int:
    """Independent SH terms that the directions measure. Repeats and opposites add none."""
    design = harmonics.basis(gradients.directions[~gradients.is_b0], order)
    return int(np.linalg.matrix_rank(design, rtol=0.01))


def supported_order(gradients: Gradients) -> int:
    """The highest SH order, 8 at most, that the directions determine."""
    for order in range(harmonics.DEFAULT_ORDER, 0, -2):
        if _rank(gradients, order) == harmonics.coefficient_count(order):
            return order
    raise InputError("the gradient directions are too few or too alike to fit even a tensor")


def underdetermined(gradients: Gradients, unknowns: int) -> tuple[str, ...]:
    """A warning if there are fewer independent directions than `unknowns`, else nothing."""
    directions = _rank(gradients, harmonics.DEFAULT_ORDER)
    if directions >= unknowns:
        return ()
    return (
        f"The fit is under-determined: {directions} independent directions for {unknowns} "
        "unknowns. Main directions hold, but small peaks and narrow crossings are less reliable.",
    )


def only_shell(gradients: Gradients) -> int:
    """The b-value of a single-shell table."""
    shells = gradients.weighted_shells
    if len(shells) != 1:
        raise InputError(f"this model takes one shell, but was given b = {list(shells)}")
    return shells[0]
