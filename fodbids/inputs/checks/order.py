"""Whether the directions of a table are those of the volumes, in their order.

In any fibrous tissue most of the signal's variation with direction has spherical-harmonic
order 2. Flips and rotations keep that so, but another order of the directions does not.
"""

import numpy as np

from fodbids.core import harmonics
from fodbids.core.scan import Gradients
from fodbids.core.shells import MIN_DIRECTIONS
from fodbids.core.sphere import unit
from fodbids.errors import InputError

_MIN_VOXELS = 200
_CHANCE = 1.6
"""Shuffled directions explain less than this, per degree of freedom, beside what they leave."""
_REORDERINGS = {
    "moved one volume later": lambda axes: np.roll(axes, 1, 0),
    "moved one volume earlier": lambda axes: np.roll(axes, -1, 0),
    "reversed": lambda axes: axes[::-1],
}


def order_warnings(sample: np.ndarray, gradients: Gradients) -> list[str]:
    """Judge each shell from (V, N) values. Raises `InputError` where the evidence is plain."""
    warnings = []
    for b in gradients.weighted_shells if len(sample) >= _MIN_VOXELS else ():
        member = gradients.shells == b
        if member.sum() < MIN_DIRECTIONS:
            continue
        axes, signal = gradients.directions[member], sample[:, member].astype(float)
        signal /= np.maximum(signal.mean(0), 1e-30)
        isotropic = np.vander(gradients.offsets[member], 2)
        shapes = unit(signal - signal @ isotropic @ np.linalg.pinv(isotropic))
        products = shapes.T @ shapes
        spectrum = np.maximum(np.linalg.eigvalsh(products)[:0:-1], 1e-9)
        given, best = _explained(products, axes), spectrum[:5].mean() / spectrum[5:].mean()
        finding = f"at b={b} the signal does not vary with direction as the table says"
        advice = "Check that the .bvec file belongs to this image and follows its order"
        for name, reorder in _REORDERINGS.items():
            if _explained(products, reorder(axes)) > max(1.5 * given, 2, best / 3):
                raise InputError(f"{finding}, but does if the directions are {name}. {advice}")
        if given < _CHANCE and best > 2.5 * given:
            # Five components that stand clear of the rest are a tensor's, not an artefact's.
            if spectrum[4] > 1.5 * spectrum[5] and spectrum[0] < 5 * spectrum[4]:
                raise InputError(f"{finding}, though it does vary as in fibres. {advice}")
            warnings.append(
                f"THE GRADIENT TABLE MAY NOT BE THIS IMAGE'S: {finding}. Unless the object has no "
                f"fibres or moved severely, they are wrong. {advice}."
            )
    return warnings[:1]


def _explained(products: np.ndarray, axes: np.ndarray) -> float:
    """Variance of order 2 over that of higher orders, each per degree of freedom."""
    basis = np.linalg.qr(harmonics.basis(axes, 2))[0][:, 1:]
    within = np.trace(basis.T @ products @ basis)
    return float(within / 5 / max((np.trace(products) - within) / (len(axes) - 6), 1e-9))
