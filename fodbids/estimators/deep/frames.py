"""Turn each voxel to a frame of its own, so the networks need not learn every orientation.

A rotation is three turns about z, joined by a fixed quarter turn that carries z to y. Turning SH
about z only mixes the phases m and -m, and the quarter turn is one matrix for all voxels.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numba import njit

from fodbids.core import harmonics
from fodbids.estimators.deep.neighbours import AXES

_DEGREE = harmonics.orders(8)
_PHASE = np.arange(45) - _DEGREE * (_DEGREE + 1) // 2
_OUTER = (AXES[:, :, None] * AXES[:, None]).reshape(-1, 9).astype(np.float32)
# Which coefficients change sign when x, or y, is mirrored.
_ODD_IN_X = ((_PHASE % 2 == 1) != (_PHASE < 0))[:, None]
_ODD_IN_Y = (_PHASE < 0)[:, None]


@dataclass(frozen=True, eq=False)
class Frames:
    """One frame for each of B voxels: (3, B) z-y-z Euler angles, then (45, B) mirror signs."""

    angles: np.ndarray
    signs: np.ndarray

    @classmethod
    def of(cls, sh: np.ndarray, amplitudes: np.ndarray) -> "Frames":
        """Put z on the main fibre and x towards the next, given an fODF and its values at AXES."""
        scatter = (np.maximum(amplitudes, 0) ** 2 @ _OUTER).reshape(-1, 3, 3)
        vectors = np.linalg.eigh(scatter)[1]
        x, z = vectors[:, :, 1].T, vectors[:, :, 2].T
        azimuth, polar = np.arctan2(z[1], z[0]), np.arctan2(np.hypot(z[0], z[1]), z[2])
        outward = x[0] * np.cos(azimuth) + x[1] * np.sin(azimuth)
        spin = np.arctan2(
            x[1] * np.cos(azimuth) - x[0] * np.sin(azimuth),
            outward * np.cos(polar) - x[2] * np.sin(polar),
        )
        angles = np.stack([azimuth, polar, spin])
        turned = cls(angles, np.ones((45, 1), np.float32)).to_local(sh[None])[0]
        mirrored = (_ODD_IN_X & (turned[11] < 0)) != (_ODD_IN_Y & (turned[9] < 0))
        return cls(angles, 1 - 2 * mirrored.astype(np.float32))

    def to_local(self, sh: np.ndarray) -> np.ndarray:
        """(K, B, 45) world-frame coefficients as (K, 45, B) in each voxel's frame."""
        return _turn(sh.transpose(0, 2, 1).copy(), self.angles) * self.signs

    def to_world(self, local: np.ndarray) -> np.ndarray:
        """(45, B) coefficients in each voxel's frame as (B, 45) in the world's."""
        return _turn((local * self.signs)[None], -self.angles[::-1])[0].T


@cache
def _quarter_turn() -> np.ndarray:
    """The change of basis to axes in which y plays the part of z."""
    return (harmonics.fit_matrix(AXES, 8) @ harmonics.basis(AXES[:, [1, 2, 0]])).astype(np.float32)


def _turn(sh: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Coefficients of u -> f(Rz Ry Rz u). Overwrites `sh`."""
    multiples = angles[:, None] * np.arange(9, dtype=np.float32)[:, None]
    cos, sin = np.cos(multiples, order="C"), np.sin(multiples, order="C")
    _about_z(sh, cos[0], sin[0])
    sh = _quarter_turn() @ sh
    _about_z(sh, cos[1], sin[1])
    sh = _quarter_turn().T @ sh
    _about_z(sh, cos[2], sin[2])
    return sh


@njit(cache=True, nogil=True, fastmath=True)
def _about_z(sh: np.ndarray, cos: np.ndarray, sin: np.ndarray) -> None:
    for k in range(len(sh)):
        for order in range(2, 9, 2):
            centre = order * (order + 1) // 2
            for m in range(1, order + 1):
                even, odd = sh[k, centre + m], sh[k, centre - m]
                for i in range(len(even)):
                    a, b = even[i], odd[i]
                    even[i] = a * cos[m, i] + b * sin[m, i]
                    odd[i] = b * cos[m, i] - a * sin[m, i]
