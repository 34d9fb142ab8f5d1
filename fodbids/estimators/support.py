"""Which volumes of a scan a model takes, and how much angular detail they can hold."""

from dataclasses import replace

import numpy as np

from fodbids.core import harmonics
from fodbids.core.scan import Gradients, Scan
from fodbids.core.shells import MIN_DIRECTIONS, describe_shells, group_shells
from fodbids.core.tensor import tensor_shells
from fodbids.errors import InputError
from fodbids.estimators.registry import MODELS


def given_to(model: str, scan: Scan, single_shell: int) -> Scan:
    """The volumes that a model is fitted to. Raises `InputError` if it needs a shell in vain."""
    gradients = scan.gradients
    if MODELS[model].shells == "all":
        return scan
    if not gradients.shelled and model != "dti":
        raise InputError(_lack_of_shells(model, gradients))
    shells = (single_shell,) if gradients.shelled else tensor_shells(gradients)
    volumes = np.isin(gradients.shells, (0, *shells))
    return scan if volumes.all() else scan.take(volumes)


def _lack_of_shells(model: str, gradients: Gradients) -> str:
    bvals = gradients.bvals[~gradients.is_b0]
    exact = describe_shells(group_shells(bvals, gradients.directions[~gradients.is_b0], 0, 0))
    best = max(exact, key=lambda shell: shell.directions)
    worthwhile = best.directions >= max(MIN_DIRECTIONS, len(bvals) / 4)
    return (
        f"{model} needs a shell, but the b-values ({bvals.min():g} to {bvals.max():g}) do not form "
        "shells, as in DSI or other q-space sampling. Use deep, gqi, msmt or dti"
        + f", or pass --shell {best.b} to fit those {best.directions} directions alone"
        * worthwhile
    )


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
