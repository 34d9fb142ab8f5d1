"""How much angular detail a gradient table can hold."""

from dataclasses import replace

import numpy as np

from fodbids.core import harmonics
from fodbids.core.scan import Gradients
from fodbids.core.shells import describe_shells
from fodbids.errors import InputError


def supported_order(gradients: Gradients) -> int:
    """The highest SH order, 8 at most, that the directions of all shells together determine."""
    pooled = describe_shells(replace(gradients, shells=np.sign(gradients.shells)))
    if not pooled or not pooled[0].order:
        raise InputError("the gradient directions are too few or too alike to fit even a tensor")
    return pooled[0].order


def underdetermined(gradients: Gradients, unknowns: int) -> tuple[str, ...]:
    """A warning if there are fewer independent directions than `unknowns`, else nothing."""
    design = harmonics.basis(gradients.directions[~gradients.is_b0])
    directions = int(np.linalg.matrix_rank(design, rtol=0.01))  # Repeats and opposites add none.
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
