"""Diffusion kurtosis (Jensen et al. 2005), by weighted linear least squares with constraints.

Along an axis, log S = log S0 - b D + b^2 D^2 K / 6. Both D and D^2 K are polynomials on the
sphere, so they are fitted as spherical harmonics of orders 2 and 4. As in Tabesh et al. (2011),
K may not be negative along any axis.
"""

import numpy as np

from fodbids.core import harmonics, sphere
from fodbids.core.eigen import eigh3
from fodbids.core.scan import Gradients
from fodbids.core.tensor import Tensors
from fodbids.errors import InputError
from fodbids.microstructure.settings import MicrostructureSettings

# What tissue can have. The constraints are stiff springs, which give a little along single axes.
_PLAUSIBLE = {"mk": (-1e-3, 3), "ak": (-0.05, 10), "rk": (-0.05, 10)}
_D, _V = slice(1, 7), slice(7, 22)  # the coefficients of D and of D^2 K, after that of log S0
_AXES = sphere.hemisphere(300)
_AROUND = np.linspace(0, np.pi, 16, endpoint=False)
_CONSTRAINED = sphere.hemisphere(60)
_STIFFNESS = 10.0  # a broken constraint costs as much as this many unweighted volumes
_ROUNDS = 10
_WORST_CONDITION = 2000


class Kurtosis:
    """`mk`, `ak`, `rk`, `md` and `fa`."""

    def __init__(self, gradients: Gradients, settings: MicrostructureSettings) -> None:
        self._scale = gradients.bvals.max()
        b = np.where(gradients.is_b0, 0, gradients.bvals)[:, None] / self._scale
        basis = harmonics.basis(gradients.directions, 4)
        self._design = np.hstack([np.ones_like(b), -b * basis[:, :6], b**2 / 6 * basis])
        if len(b) < _V.stop or np.linalg.cond(self._design) > _WORST_CONDITION:
            raise InputError("it needs at least 15 directions that are spread all around")
        self._limits = np.zeros((len(_CONSTRAINED), _V.stop))
        self._limits[:, _V] = harmonics.basis(_CONSTRAINED, 4) / 6
        self._basis = harmonics.basis(_AXES, 4).T
        squares = (_AXES[:, :, None] * _AXES[:, None]).reshape(-1, 9)
        self._to_tensor = self._basis[:6] @ np.linalg.pinv(squares).T

    def __call__(self, signal: np.ndarray) -> dict[str, np.ndarray]:
        found = self._solve(np.log(signal))
        values, vectors = eigh3((found[:, _D] @ self._to_tensor).reshape(-1, 3, 3))
        turns = np.array([np.cos(_AROUND), np.sin(_AROUND), 0 * _AROUND])
        own = harmonics.basis((vectors @ np.c_[[0, 0, 1], turns]).mT, 4)
        along = _apparent(found[:, None], own.mT)[:, 0]
        mean = _apparent(found, self._basis).mean(1)
        tensors = Tensors(values[:, ::-1] / self._scale, vectors[..., 2])
        maps = {"mk": mean, "ak": along[:, 0], "rk": along[:, 1:].mean(1)}
        maps |= {"md": tensors.md, "fa": tensors.fa}
        sound = values[:, 0] > 0
        for param, (low, high) in _PLAUSIBLE.items():
            sound &= (low < maps[param]) & (maps[param] < high)
        return {param: np.where(sound, each, np.nan) for param, each in maps.items()}

    def _solve(self, logs: np.ndarray) -> np.ndarray:
        design, limits = self._design, self._limits
        weights = np.exp(2 * np.minimum(logs @ np.linalg.pinv(design).T @ design.T, 1))
        normal = _normal(weights, design) + 1e-12 * np.eye(_V.stop)
        side = ((weights * logs) @ design)[..., None]
        found = np.linalg.solve(normal, side)[..., 0]
        held = np.zeros((len(found), len(limits)), bool)
        for _ in range(_ROUNDS):
            broken = found @ limits.T < 0
            voxels = np.flatnonzero((broken != held).any(1))
            held = broken
            stiff = normal[voxels] + _normal(_STIFFNESS * held[voxels], limits)
            found[voxels] = np.linalg.solve(stiff, side[voxels])[..., 0]
        return found


def _normal(weights: np.ndarray, design: np.ndarray) -> np.ndarray:
    """The (B, P, P) normal matrices of an (N, P) design with (B, N) weights."""
    return np.tensordot(weights, design[:, :, None] * design[:, None], 1)


def _apparent(found: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The kurtosis along the axes at which the (..., 15, A) `basis` was taken."""
    return found[..., _V] @ basis / np.maximum(found[..., _D] @ basis[..., :6, :], 1e-9) ** 2
