"""Turn each voxel to a frame of its own, so the networks need not learn every orientation.

A rotation is three turns about z, joined by a fixed quarter turn that carries z to y. Turning SH
about z only mixes the phases m and -m, and the quarter turn is one matrix for all voxels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from fodbids.core import harmonics
from fodbids.core.eigen import eigh3
from fodbids.estimators.deep.evidence import DEGREE
from fodbids.estimators.deep.neighbours import AXES
from fodbids.kernels import njit

_PHASE = np.arange(45) - DEGREE * (DEGREE + 1) // 2
_LANES = 128  # voxels that are turned together, in the processor's fastest cache
_MULTIPLES = np.arange(9, dtype=np.float32)[:, None]
_OUTER = (AXES[:, :, None] * AXES[:, None]).reshape(-1, 9).astype(np.float32)
# Which coefficients change sign when x, or y, is mirrored.
_ODD_IN_X = ((_PHASE % 2 == 1) != (_PHASE < 0))[:, None]
_ODD_IN_Y = (_PHASE < 0)[:, None]


@dataclass(frozen=True, eq=False)
class Frames:
    """One frame for each of B voxels.

    `cos` and `sin` are (3, 9, B), of 0 to 8 times each z-y-z Euler angle. The (45, B) `signs`
    choose among the mirror images that fit a voxel equally well.
    """

    cos: np.ndarray
    sin: np.ndarray
    signs: np.ndarray

    @classmethod
    def of(cls, sh: np.ndarray, amplitudes: np.ndarray) -> "Frames":
        """Put z on the main fibre and x towards the next, given an fODF and its values at AXES."""
        scatter = (np.maximum(amplitudes, 0) ** 2 @ _OUTER).reshape(-1, 3, 3)
        vectors = eigh3(scatter)[1].astype(np.float32)
        x, z = vectors[:, :, 1].T, vectors[:, :, 2].T
        azimuth, polar = np.arctan2(z[1], z[0]), np.arctan2(np.hypot(z[0], z[1]), z[2])
        outward = x[0] * np.cos(azimuth) + x[1] * np.sin(azimuth)
        spin = np.arctan2(
            x[1] * np.cos(azimuth) - x[0] * np.sin(azimuth),
            outward * np.cos(polar) - x[2] * np.sin(polar),
        )
        multiples = np.stack([azimuth, polar, spin])[:, None] * _MULTIPLES
        cos, sin = np.cos(multiples, order="C"), np.sin(multiples, order="C")
        turned = _turned(sh.T, cos, sin)
        mirrored = (_ODD_IN_X & (turned[11] < 0)) != (_ODD_IN_Y & (turned[9] < 0))
        return cls(cos, sin, 1 - 2 * mirrored.astype(np.float32))

    def to_local(self, views: Sequence[np.ndarray]) -> np.ndarray:
        """K arrays of (B, 45) world-frame coefficients as (K, 45, B) in each voxel's frame."""
        local = np.empty((len(views), *self.signs.shape), np.float32)
        for turned, view in zip(local, views, strict=True):
            np.multiply(_turned(view.T, self.cos, self.sin), self.signs, out=turned)
        return local

    def to_world(self, local: np.ndarray) -> np.ndarray:
        """(45, B) coefficients in each voxel's frame as (B, 45) in the world's."""
        return _turned(local * self.signs, self.cos[::-1].copy(), -self.sin[::-1]).T


@cache
def _quarter_turn() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of the sparse change to axes in which y plays the part of z."""
    matrix = harmonics.fit_matrix(AXES, 8) @ harmonics.basis(AXES[:, [1, 2, 0]])
    rows, columns = np.nonzero(np.abs(matrix) > 1e-6)
    return rows.copy(), columns.copy(), matrix[rows, columns].astype(np.float32)


def _turned(sh: np.ndarray, cos: np.ndarray, sin: np.ndarray) -> np.ndarray:
    """(45, B) coefficients of u -> f(Rz Ry Rz u)."""
    out = np.empty(sh.shape, np.float32)
    _turn(sh, cos, sin, *_quarter_turn(), out)
    return out


@njit(cache=True, nogil=True, fastmath=True)
def _turn(
    sh: np.ndarray,
    cos: np.ndarray,
    sin: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    first, second = np.zeros((45, _LANES), np.float32), np.zeros((45, _LANES), np.float32)
    for start in range(0, sh.shape[1], _LANES):
        count = min(_LANES, sh.shape[1] - start)
        for row in range(45):
            source = sh[row, start:]
            for i in range(count):
                first[row, i] = source[i]
        _about_z(first, cos[0], sin[0], start, count)
        _multiply(first, rows, columns, values, second)
        _about_z(second, cos[1], sin[1], start, count)
        _multiply(second, columns, rows, values, first)
        _about_z(first, cos[2], sin[2], start, count)
        for row in range(45):
            target = out[row, start:]
            for i in range(count):
                target[i] = first[row, i]


@njit(cache=True, nogil=True, fastmath=True, _nrt=False)
def _multiply(
    sh: np.ndarray, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    for row in range(45):
        for i in range(_LANES):
            out[row, i] = 0
    for entry in range(len(values)):
        target, source, value = out[rows[entry]], sh[columns[entry]], values[entry]
        for i in range(_LANES):
            target[i] += value * source[i]


@njit(cache=True, nogil=True, fastmath=True, _nrt=False)
def _about_z(sh: np.ndarray, cos: np.ndarray, sin: np.ndarray, start: int, count: int) -> None:
    for order in range(2, 9, 2):
        centre = order * (order + 1) // 2
        for m in range(1, order + 1):
            even, odd, c, s = sh[centre + m], sh[centre - m], cos[m, start:], sin[m, start:]
            for i in range(count):
                even[i], odd[i] = even[i] * c[i] + odd[i] * s[i], odd[i] * c[i] - even[i] * s[i]
