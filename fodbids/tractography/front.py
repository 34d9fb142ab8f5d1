"""One step of several streamlines at once, in the coordinates of `directions`.

A step waits for memory and for its own square roots, which leaves a processor idle unless it has
others to do. The front is a (`FIELDS`, `lanes.COUNT`) float32 array, with a column for the tip of
each streamline. `stepping` starts them and deals with their ends.
"""

from math import sqrt

import numpy as np

from fodbids.core.ascent import Vector, climb
from fodbids.kernels import inner, lanes, njit
from fodbids.kernels.lanes import Lanes, where
from fodbids.tractography.directions import blend_peaks, draw, interpolate, locate
from fodbids.tractography.tissues import FLUID, SHORE, WHITE, Limits

KEPT, RETRIED, TOO_SHORT, TOO_LONG, IN_FLUID, IN_WHITE = FATES = range(6)
"""What becomes of a seed. The first two give a streamline."""
GOING, IDLE = -1, -2

POSITION, DIRECTION, ASIDE, _FOUND = range(0, 12, 3)
"""Fields of three numbers. Steps lean `ASIDE` until the streamline has `DETOUR` points."""
FATE, POINTS, START, SETTLED, DETOUR = range(12, 17)
"""A tip has `POINTS` behind it, `START` of them from an earlier try. `SETTLED` keeps its first
direction as it is."""
_INSIDE, _HEIGHT, _MAY_END, _DEPTH, _TISSUES = range(17, 22)
FIELDS = _TISSUES + 3

_stage = njit(nogil=True, fastmath=True, error_model="numpy", _nrt=False)


@inner
def _get(fields: np.ndarray, at: int) -> Vector:
    return fields[at], fields[at + 1], fields[at + 2]


@inner
def _put(fields: np.ndarray, at: int, vector: Vector) -> None:
    fields[at], fields[at + 1], fields[at + 2] = vector


@inner
def _plus(a: Vector, factor: Lanes, b: Vector) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inner
def _dot(a: Vector, b: Vector) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner
def _unit(a: Vector) -> Vector:
    scale = 1 / sqrt(_dot(a, a))
    return a[0] * scale, a[1] * scale, a[2] * scale


@inner
def _either(condition: Lanes, a: Vector, b: Vector) -> Vector:
    return where(condition, a[0], b[0]), where(condition, a[1], b[1]), where(condition, a[2], b[2])


@inner
def _blended(values: np.ndarray, column: int, corners: np.ndarray, shares: np.ndarray) -> Lanes:
    total: Lanes = 0.0
    for n in range(8):
        total += shares[n] * lanes.load(values, corners[n], column)
    return total


@_stage
def sense(
    front: np.ndarray,
    field: np.ndarray,
    order: int | None,
    table: tuple[np.ndarray, np.ndarray] | None,
    tissues: np.ndarray,
    rows: np.ndarray,
    cosine: float,
    cutoff: float,
    scratch: tuple[np.ndarray, ...],
    samples: np.ndarray,
) -> None:
    """Look up each tip's tissues, and its next direction or else the tensor that `steer` climbs.

    `samples` has a row for each tip, with the tensor and then the tissues, each in whole lanes.
    `tissues` may be empty.
    """
    (corners, shares, local, work), width = scratch, samples.shape[1] - lanes.COUNT
    for lane in range(lanes.COUNT):
        i, j, k = front[POSITION, lane], front[POSITION + 1, lane], front[POSITION + 2, lane]
        inside = front[FATE, lane] == GOING and locate(rows, i, j, k, corners, shares)
        front[_INSIDE, lane] = inside
        if not inside:
            continue
        if len(tissues):
            lanes.store(samples, lane, width, _blended(tissues, 0, corners, shares))
        if order is not None:
            for column in range(0, width, lanes.COUNT):
                lanes.store(samples, lane, column, _blended(field, column, corners, shares))
            continue
        x, y, z = _get(front[:, lane], DIRECTION)
        if table is not None:
            interpolate(field, corners, shares, local)
            x, y, z, height = draw(local, table, x, y, z, cosine, cutoff, work)
        else:
            x, y, z, height = blend_peaks(field, corners, shares, x, y, z, cosine, cutoff)
        _put(front[:, lane], _FOUND, (x, y, z))
        front[_HEIGHT, lane] = height
    if len(tissues):
        lanes.transpose(samples, (0, width), front, (_TISSUES, 0))


@inner
def _whiteness(tips: np.ndarray) -> Lanes:
    return tips[_TISSUES + WHITE] / max(1 - tips[_TISSUES + FLUID], 1e-6)


@_stage
def steer(
    front: np.ndarray,
    samples: np.ndarray,
    order: int,
    tolerance: float,
    limits: Limits,
    room: np.ndarray,
) -> None:
    """Find each tip's direction in its tensor. `room` has two rows for each of its columns."""
    width = len(room) // 2
    for column in range(0, width, lanes.COUNT):
        lanes.transpose(samples, (0, column), room, (column, 0))
    tips, tensor, work = lanes.by_row(front), lanes.by_row(room[:width]), lanes.by_row(room[width:])
    x, y, z = _get(tips, DIRECTION)
    x, y, z, height = climb(tensor, order, x, y, z, where(tips[_INSIDE] > 0, tolerance, 1e9), work)
    _put(tips, _FOUND, (x, y, z))
    tips[_HEIGHT] = height


@_stage
def judge(front: np.ndarray, cosine: float, cutoff: float, ruled: bool, limits: Limits) -> None:
    """Give each tip its `FATE`, and count its point if that belongs to the streamline."""
    tips = lanes.by_row(front)
    fluid, shore, white = tips[_TISSUES + FLUID], tips[_TISSUES + SHORE], _whiteness(tips)
    turn = _dot(_get(tips, _FOUND), _get(tips, DIRECTION))
    lost = ~((tips[_HEIGHT] > cutoff) & (turn >= cosine))
    lost &= (tips[SETTLED] == 0) | (tips[POINTS] > tips[START])
    # Each rule overrules those above it.
    fate, counts = where(lost, KEPT, GOING), ~lost
    might_end, dry = tips[_MAY_END] > 0, fluid < limits.wet
    if ruled:
        may_end = ((white < limits.may_end) | (shore > 1)) & dry
        tips[_MAY_END] = where(may_end, 1.0, 0.0)
        tips[_DEPTH] = where(white < limits.grey, tips[_DEPTH] + 1, 0.0)
        ends = lost & dry & (may_end | (shore > limits.shore))
        ends |= may_end & (tips[_DEPTH] >= limits.depth)
        fate = where(ends, KEPT, where(lost, where(dry, IN_WHITE, IN_FLUID), GOING))
        flooded = fluid >= where(might_end, limits.wet, limits.fluid)
        fate = where(flooded, where(might_end, KEPT, IN_FLUID), fate)
        counts = (counts | ends) & ~flooded
    # A sidestep out of the mask is no way for a bundle to leave it.
    inside, unmoved = tips[_INSIDE] > 0, tips[POINTS] == tips[START]
    sound = might_end | ((dry | unmoved) & (tips[POINTS] >= tips[DETOUR]))
    fate = where(inside, fate, where(sound, KEPT, IN_FLUID))
    tips[FATE] = where(tips[FATE] == IDLE, IDLE, fate)
    tips[POINTS] += where(counts & inside, 1.0, 0.0)


@_stage
def advance(front: np.ndarray, stride: np.ndarray, lead: float) -> None:
    """Move the tips on. `stride` turns a direction into one step in voxels.

    Carrying on half of the last turn as a `lead` (Adams-Bashforth) stops the outward drift of
    straight steps on a bend, at no further look-up.
    """
    tips = lanes.by_row(front)
    first, last = tips[POINTS] == tips[START] + 1, _get(tips, DIRECTION)
    heading = _either(first & (tips[SETTLED] > 0), last, _get(tips, _FOUND))
    step = _plus(heading, where(first, 0.0, lead), _plus(heading, -1.0, last))
    step = _unit(_plus(step, where(tips[POINTS] <= tips[DETOUR], 1.0, 0.0), _get(tips, ASIDE)))
    for axis in range(3):
        tips[POSITION + axis] += _dot(step, _get(stride[axis], 0))
    _put(tips, DIRECTION, heading)
