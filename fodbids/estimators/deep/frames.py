"""Turn each voxel to a frame of its own, so the networks need not learn every orientation.

A rotation is three turns about z, joined by a fixed quarter turn that carries z to y. Turning SH
about z only mixes the phases m and -m, and the quarter turn is one matrix for all voxels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from fodbids.core import harmonics
from fodbids.core.eigen import eigh3
from fodbids.estimators.deep.evidence import DEGREE
from fodbids.estimators.deep.neighbours import AXES
from fodbids.kernels import inner, lanes, njit

PHASE = np.arange(45) - DEGREE * (DEGREE + 1) // 2
_TERMS = 5
_MULTIPLES = np.arange(9, dtype=np.float32)[:, None]
_OUTER = (AXES[:, :, None] * AXES[:, None]).reshape(-1, 9).astype(np.float32)
# Which coefficients change sign when x, or y, is mirrored.
_ODD_IN_X = ((PHASE % 2 == 1) != (PHASE < 0))[:, None]
_ODD_IN_Y = (PHASE < 0)[:, None]
_SIGNS = np.float32(1) - np.float32(2) * (_ODD_IN_X * [0, 0, 1, 1] != _ODD_IN_Y * [0, 1, 0, 1])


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
        turned = cls(cos, sin, np.ones((45, len(sh)), np.float32)).to_local([sh])[0]
        mirrored = 2 * (turned[11] < 0) + (turned[9] < 0)
        return cls(cos, sin, _SIGNS.take(mirrored, axis=1))

    def to_local(self, views: Sequence[np.ndarray], out: np.ndarray | None = None) -> np.ndarray:
        """K arrays of (B, 45) world-frame coefficients as (K, 45, B) in each voxel's frame."""
        local = np.empty((len(views), *self.signs.shape), np.float32) if out is None else out
        for turned, view in zip(local, views, strict=True):
            _to_local(np.ascontiguousarray(view, np.float32), self._turns, turned)
        return local

    def to_world(self, local: np.ndarray) -> np.ndarray:
        """(45, B) coefficients in each voxel's frame as (B, 45) in the world's."""
        world = np.empty(local.shape[::-1], np.float32)
        _to_world(np.ascontiguousarray(local, np.float32), self._turns, world)
        return world

    @property
    def angles(self) -> np.ndarray:
        """(3, B) the Euler angles."""
        return np.arctan2(self.sin[:, 1], self.cos[:, 1])

    @cached_property
    def _turns(self) -> tuple:
        matrices = self.cos.reshape(27, -1), self.sin.reshape(27, -1), self.signs
        return *(np.ascontiguousarray(matrix, np.float32) for matrix in matrices), _sparse_turns()


def quarter_turn() -> np.ndarray:
    """(45, 45) the change to axes in which y plays the part of z."""
    return harmonics.fit_matrix(AXES, 8) @ harmonics.basis(AXES[:, [1, 2, 0]])


@cache
def _sparse_turns() -> tuple[np.ndarray, np.ndarray]:
    """The quarter turn, and the way back.

    Each coefficient is a sum of a few others: these are their (2, 45, `_TERMS`) rows and factors.
    """
    matrix = quarter_turn()
    both = np.stack([matrix, matrix.T])
    rows = np.argsort(-np.abs(both))[..., :_TERMS]
    return rows.astype(np.uint32), np.take_along_axis(both, rows, -1).astype(np.float32)


@njit(cache=True, nogil=True)
def _to_local(sh: np.ndarray, turns: tuple, out: np.ndarray) -> None:
    cos, sin, signs, quarter = turns
    room = np.empty((2, 45, lanes.COUNT), np.float32)
    for start in range(0, len(sh), lanes.COUNT):
        for row in range(0, 45, lanes.COUNT):
            lanes.transpose(sh, (start, row), room[0], (row, 0))
        _turn(room, cos, sin, start, 1, quarter)
        for row in range(45):
            lanes.store(
                out, row, start, lanes.load(room[0], row, 0) * lanes.load(signs, row, start)
            )


@njit(cache=True, nogil=True)
def _to_world(sh: np.ndarray, turns: tuple, out: np.ndarray) -> None:
    cos, sin, signs, quarter = turns
    room = np.empty((2, 45, lanes.COUNT), np.float32)
    for start in range(0, len(out), lanes.COUNT):
        for row in range(45):
            lanes.store(room[0], row, 0, lanes.load(sh, row, start) * lanes.load(signs, row, start))
        _turn(room, cos, sin, start, -1, quarter)
        for row in range(0, 45, lanes.COUNT):
            lanes.transpose(room[0], (row, 0), out, (start, row))


@inner
def _turn(
    room: np.ndarray, cos: np.ndarray, sin: np.ndarray, start: int, sign: int, quarter: tuple
) -> None:
    """Make `room[0]` the coefficients of u -> f(Rz Ry Rz u), or undo that if `sign` is -1."""
    sh, spare, (rows, factors) = lanes.by_row(room[0]), lanes.by_row(room[1]), quarter
    for turn in range(3):
        angle = 1 + sign * (turn - 1)
        for m in range(1, 9):
            c, s = (
                lanes.load(cos, 9 * angle + m, start),
                sign * lanes.load(sin, 9 * angle + m, start),
            )
            for order in range(m + m % 2, 9, 2):
                even, odd = order * (order + 1) // 2 + m, order * (order + 1) // 2 - m
                sh[even], sh[odd] = sh[even] * c + sh[odd] * s, sh[odd] * c - sh[even] * s
        if turn < 2:
            for row in range(45):
                total: lanes.Lanes = 0.0
                for term in range(_TERMS):
                    total += factors[turn, row, term] * sh[rows[turn, row, term]]
                spare[row] = total
            sh, spare = spare, sh
