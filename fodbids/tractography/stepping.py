"""Compiled streamline propagation: steps, ends and retries, in the coordinates of `directions`."""

from math import cos, sin, sqrt

import numpy as np

from fodbids.core.ascent import Vector, climb, compiled, turned
from fodbids.kernels import njit
from fodbids.tractography.directions import (
    anticipate,
    blend_peaks,
    draw,
    glide,
    interpolate,
    locate,
)
from fodbids.tractography.tissues import FLUID, SHORE, WHITE, Limits

KEPT, RETRIED, TOO_SHORT, TOO_LONG, IN_FLUID, IN_WHITE = FATES = range(6)
"""What becomes of a seed. The first two give a streamline."""

_POSITION, _DIRECTION, _BEND = 0, 3, 6  # where a row of the trail has each vector
_NO_TURN = (0.0, 0.0, 0.0)
# A Newton step of so many radians ends within a degree or two of the maximum, and the next point
# makes up for that. The time saved pays for the streamlines that tissue rules drop.
_TOLERANCE = 0.15
_AHEAD = 2.5  # steps
_PAST = 4  # steps for which a retry goes on sideways beyond the place where it failed


@compiled
def _get(rows: np.ndarray, row: int, at: int) -> Vector:
    return rows[row, at], rows[row, at + 1], rows[row, at + 2]


@compiled
def _put(rows: np.ndarray, row: int, at: int, vector: Vector) -> None:
    rows[row, at], rows[row, at + 1], rows[row, at + 2] = vector


@compiled
def _plus(a: Vector, factor: float, b: Vector) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@compiled
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled
def _unit(a: Vector) -> Vector:
    return _plus(_NO_TURN, 1 / sqrt(_dot(a, a)), a)


@compiled
def _sample(tissues: np.ndarray, column: int, corners: np.ndarray, shares: np.ndarray) -> float:
    total = 0.0
    for n in range(8):
        total += shares[n] * tissues[corners[n], column]
    return total


@compiled
def _extend(
    field: np.ndarray,
    order: int | None,
    table: tuple[np.ndarray, np.ndarray] | None,
    tissues: np.ndarray | None,
    shared: tuple,
    trail: np.ndarray,
    start: int,
    settled: bool,
    detour: int,
    aside: Vector,
    gliding: bool,
) -> tuple[int, int]:
    """Fill `trail` from its row `start`; return how many rows count, and the streamline's fate.

    `settled` keeps that row's direction as it is. Before the row `detour`, steps lean `aside`.
    """
    rows, stride, cosine, cutoff, limits, (corners, shares, local, work) = shared
    at, last = _get(trail, start, _POSITION), _get(trail, start, _DIRECTION)
    bend, may_end, depth = _get(trail, start, _BEND), False, 0
    white = fluid = shore = 0.0
    tolerance = 0.03 if tissues is None else _TOLERANCE
    for n in range(start, len(trail)):
        if not locate(rows, at[0], at[1], at[2], corners, shares):
            # A sidestep out of the mask is no way for a bundle to leave it.
            sound = may_end or (fluid < limits.wet and n >= detour)
            return n, KEPT if sound else IN_FLUID
        _put(trail, n, _POSITION, at)
        if tissues is not None:
            fluid = _sample(tissues, FLUID, corners, shares)
            white = _sample(tissues, WHITE, corners, shares) / max(1 - fluid, 1e-6)
            if fluid >= (limits.wet if may_end else limits.fluid):
                return n, KEPT if may_end else IN_FLUID
            shore = _sample(tissues, SHORE, corners, shares)
            may_end = (white < limits.may_end or shore > 1) and fluid < limits.wet
            depth = depth + 1 if white < limits.grey else 0
            if may_end and depth >= limits.depth:
                return n + 1, KEPT

        x, y, z = last
        if order is not None:
            interpolate(field, corners, shares, local)
            expected = _unit(_plus(last, 1.0, bend))
            if tissues is not None and gliding and white > limits.deep and n:
                x, y, z = expected
                x, y, z, height = glide(local, order, x, y, z, work, limits.inertia)
            else:
                x, y, z, height = climb(local, order, x, y, z, tolerance, work)
            if n > start:
                bend = _plus(bend, limits.memory, _plus((x, y, z), -1.0, expected))
        elif table is not None:
            interpolate(field, corners, shares, local)
            x, y, z, height = draw(local, table, x, y, z, cosine, cutoff, work)
        else:
            x, y, z, height = blend_peaks(field, corners, shares, x, y, z, cosine, cutoff)
        heading = last if settled and n == start else (x, y, z)
        if (height <= cutoff or _dot(heading, last) < cosine) and not (settled and n == start):
            if tissues is None:
                return n, KEPT
            if fluid >= limits.wet:
                return n, IN_FLUID
            # One that glides and loses its lobe has more often left its bundle than ended.
            if may_end or (shore > limits.shore and not gliding):
                return n + 1, KEPT
            return n, IN_WHITE
        _put(trail, n, _DIRECTION, heading)
        _put(trail, n, _BEND, bend)

        # Carrying on half of the last turn (Adams-Bashforth) stops the outward drift of straight
        # steps on a bend, at no further look-up.
        lead = 0.5 if table is None and n > start else 0.0
        step = _plus(heading, lead, _plus(heading, -1.0, last))
        step = _unit(_plus(step, 1.0 if n < detour else 0.0, aside))
        step = (
            _dot(_get(stride, 0, 0), step),
            _dot(_get(stride, 1, 0), step),
            _dot(_get(stride, 2, 0), step),
        )
        at = _plus(at, 1.0, step)
        if n & 1:  # two steps make a voxel
            anticipate(rows, field, tissues, *_plus(at, _AHEAD, step))
        last = heading
    return len(trail), TOO_LONG


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def follow(
    field: np.ndarray,
    order: int | None,
    table: tuple[np.ndarray, np.ndarray] | None,
    rows: np.ndarray,
    stride: np.ndarray,
    cosine: float,
    cutoff: float,
    longest: int,
    shortest: int,
    seed: int,
    starts: np.ndarray,
    headings: np.ndarray,
    points: np.ndarray,
    lengths: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    tissues: np.ndarray | None = None,
    limits: Limits = Limits(),  # noqa: B008
) -> np.ndarray:
    """Track both ways from each start, pack those that are kept into `points`, and return `FATES`.

    With an `order`, `field` holds tensors to climb. With a `table` of axes and their basis, it
    holds SH to draw from. With neither, it holds unit peaks and their amplitudes. Choosing by
    None lets numba compile only the rule in use. `stride` turns a direction into one step in
    voxels. `longest` and `shortest` count points. `tissues` is the field of a `Tissues`.
    """
    np.random.seed(seed)  # numba keeps one generator per thread
    shared = (rows, stride, cosine, cutoff, limits, scratch)
    trail, fates, end = np.empty((longest + 1, 9)), np.empty(len(starts), np.uint8), 0
    for s in range(len(starts)):
        heading, count, retried = _get(headings, s, 0), 0, False
        gliding = s < limits.gliding * len(starts)
        for side in range(2):
            _put(trail, 0, _POSITION, _get(starts, s, 0))
            _put(trail, 0, _DIRECTION, heading)
            _put(trail, 0, _BEND, _NO_TURN)
            start, detour, aside, cause = 0, 0, _NO_TURN, KEPT
            for attempt in range(limits.retries + 1):
                settled = side + attempt > 0
                size, fate = _extend(
                    field,
                    order,
                    table,
                    tissues,
                    shared,
                    trail,
                    start,
                    settled,
                    detour,
                    aside,
                    gliding,
                )
                if fate not in (IN_FLUID, IN_WHITE) or not size:
                    break
                fate = cause = cause if attempt else fate
                start, detour, retried = max(size - limits.back, 0), size + _PAST, True
                (x, y, z), angle = _get(trail, start, _DIRECTION), 2 * np.pi * np.random.random()
                aside = turned(x, y, z, limits.drift * cos(angle), limits.drift * sin(angle))
                aside = _plus(aside, -1.0, (x, y, z))
            if count + size - side > longest:
                fate = TOO_LONG
            if fate != KEPT or not size:
                break
            for n in range(side, size):  # the first half runs towards the seed, which it holds
                _put(points, end + (count + n - 1 if side else size - 1 - n), 0, _get(trail, n, 0))
            count += size - side
            heading = _plus(_NO_TURN, -1.0, _get(trail, 0, _DIRECTION))
        if fate == KEPT and count < shortest:
            fate = TOO_SHORT
        if fate == KEPT:
            lengths[s], end = count, end + count
        fates[s] = RETRIED if fate == KEPT and retried else fate
    return fates


@njit(cache=True, nogil=True)
def in_world(points: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """(P, 3) voxel coordinates as float32 world points."""
    world = np.empty(points.shape, np.float32)
    x, y, z, shift = _get(affine, 0, 0), _get(affine, 1, 0), _get(affine, 2, 0), affine[:3, 3]
    for n in range(len(points)):
        at = _get(points, n, 0)
        _put(world, n, 0, (_dot(x, at) + shift[0], _dot(y, at) + shift[1], _dot(z, at) + shift[2]))
    return world
