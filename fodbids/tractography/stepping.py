"""Compiled streamline propagation: the starts, ends and retries of the tips of a `front`."""

from math import cos, sin

import numpy as np

from fodbids.core.ascent import turned
from fodbids.kernels import inner, lanes, njit
from fodbids.tractography.front import (
    ASIDE,
    DETOUR,
    DIRECTION,
    FATE,
    FIELDS,
    GOING,
    IDLE,
    IN_FLUID,
    IN_WHITE,
    KEPT,
    POINTS,
    POSITION,
    RETRIED,
    SETTLED,
    START,
    TOO_LONG,
    TOO_SHORT,
    advance,
    judge,
    sense,
    steer,
)
from fodbids.tractography.front import FATES as FATES
from fodbids.tractography.tissues import Limits

# A Newton step of so many radians ends within a degree or two of the maximum, and the next point
# makes up for that. The time saved pays for the streamlines that tissue rules drop.
_TOLERANCE, _FINE_TOLERANCE = 0.15, 0.03
_PAST = 4  # steps for which a retry goes on sideways beyond the place where it failed
_TRAIL = ASIDE  # a trail keeps the fields before this one for each point
_PROGRESS = np.dtype(
    [(name, "i8") for name in ("seed", "side", "tries", "cause", "retried", "size")]
)


@inner
def _resume(tip: np.ndarray, trail: np.ndarray, start: int, settled: bool) -> None:
    """Put a tip on a row of its trail."""
    for field in range(FIELDS):
        tip[field] = trail[start, field] if field < _TRAIL else 0
    tip[FATE], tip[POINTS], tip[START] = GOING, start, start
    tip[SETTLED] = settled


@inner
def _retry(tip: np.ndarray, trail: np.ndarray, limits: Limits) -> None:
    """Take a tip some steps back, and have it lean to a random side."""
    size = int(tip[POINTS])
    _resume(tip, trail, max(size - limits.back, 0), True)
    x, y, z = tip[DIRECTION], tip[DIRECTION + 1], tip[DIRECTION + 2]
    angle = 2 * np.pi * np.random.random()
    way = turned(x, y, z, limits.drift * cos(angle), limits.drift * sin(angle))
    tip[ASIDE], tip[ASIDE + 1], tip[ASIDE + 2] = way[0] - x, way[1] - y, way[2] - z
    tip[DETOUR] = size + _PAST


@inner
def _conclude(
    tip: np.ndarray, trail: np.ndarray, own: np.record, line: np.ndarray, limits: Limits
) -> int:
    """Retry a half that has ended, or add it to its `line`. Return the seed's fate, or `GOING`."""
    fate, size = int(tip[FATE]), int(tip[POINTS])
    if size and fate in (IN_FLUID, IN_WHITE):
        fate = own["cause"] = own["cause"] if own["tries"] else fate
        own["tries"], own["retried"] = own["tries"] + 1, True
        if own["tries"] <= limits.retries:
            _retry(tip, trail, limits)
            return GOING
    if own["size"] + size - own["side"] >= len(trail):
        return TOO_LONG
    if fate != KEPT or not size:
        return fate
    for n in range(own["side"], size):  # the first half runs towards the seed, which it holds
        place = own["size"] + n - 1 if own["side"] else size - 1 - n
        for axis in range(3):
            line[place, axis] = trail[n, POSITION + axis]
    own["size"] += size - own["side"]
    if own["side"]:
        return KEPT
    own["side"], own["tries"] = 1, 0
    for axis in range(3):
        trail[0, DIRECTION + axis] *= -1
    _resume(tip, trail, 0, True)
    return GOING


@inner
def _begin(
    front: np.ndarray, trails: np.ndarray, progress: np.ndarray, seeds: tuple, begun: int
) -> int:
    """Give the next seeds to the lanes that are idle, and return how many have now begun."""
    starts, headings = seeds[:2]
    for lane in range(lanes.COUNT):
        if front[FATE, lane] == IDLE and begun < len(starts):
            trail, own = trails[lane], progress[lane]
            for axis in range(3):
                trail[0, POSITION + axis] = starts[begun, axis]
                trail[0, DIRECTION + axis] = headings[begun, axis]
            _resume(front[:, lane], trail, 0, False)
            own["seed"] = begun
            own["side"] = own["tries"] = own["retried"] = own["size"] = 0
            begun += 1
    return begun


@inner
def _record(
    front: np.ndarray,
    trails: np.ndarray,
    progress: np.ndarray,
    seeds: tuple,
    shortest: int,
    limits: Limits,
) -> int:
    """Add each tip to its trail or deal with its end, and return how many seeds have a fate."""
    (points, lengths, fates), longest, ended = seeds[2:], trails.shape[1] - 1, 0
    for lane in range(lanes.COUNT):
        tip, trail, own = front[:, lane], trails[lane], progress[lane]
        size = int(tip[POINTS])
        if tip[FATE] == GOING and size <= longest:
            for axis in range(3):
                trail[size - 1, DIRECTION + axis] = tip[DIRECTION + axis]
                trail[size, POSITION + axis] = tip[POSITION + axis]
        elif tip[FATE] != IDLE:
            fate = _conclude(tip, trail, own, points[own["seed"] * longest :], limits)
            if fate == KEPT:
                fate = TOO_SHORT if own["size"] < shortest else RETRIED if own["retried"] else KEPT
            if fate != GOING:
                lengths[own["seed"]] = own["size"] if fate <= RETRIED else 0
                fates[own["seed"]], tip[FATE], ended = fate, IDLE, ended + 1
    return ended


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
    `points` needs room for the `longest` from each start.
    """
    np.random.seed(seed)  # numba keeps one generator per thread
    front, progress = np.zeros((FIELDS, lanes.COUNT), np.float32), np.zeros(lanes.COUNT, _PROGRESS)
    trails = np.zeros((lanes.COUNT, longest + 1, _TRAIL), np.float32)
    width = -(-field.shape[1] // lanes.COUNT) * lanes.COUNT
    samples = np.zeros((lanes.COUNT, width + lanes.COUNT), np.float32)
    room = np.zeros((2 * width, lanes.COUNT), np.float32)
    values, shares = (
        np.asarray(np.ascontiguousarray(field), np.float32),
        np.empty((0, 3), np.float32),
    )
    if tissues is not None:
        shares = np.asarray(np.ascontiguousarray(tissues), np.float32)
    fates, begun, ended = np.empty(len(starts), np.uint8), 0, 0
    seeds = starts, headings, points, lengths, fates
    front[FATE] = IDLE
    while ended < len(starts):
        begun = _begin(front, trails, progress, seeds, begun)
        sense(front, values, order, table, shares, rows, cosine, cutoff, scratch, samples)
        if order is not None:
            tolerance = _FINE_TOLERANCE if tissues is None else _TOLERANCE
            steer(front, samples, order, tolerance, limits, room)
        judge(front, cosine, cutoff, tissues is not None, limits)
        advance(front, stride, 0.5 if table is None else 0.0)
        ended += _record(front, trails, progress, seeds, shortest, limits)
    end = 0
    for s in range(len(starts)):
        for n in range(lengths[s]):
            for axis in range(3):
                points[end, axis] = points[s * longest + n, axis]
            end += 1
    return fates


@njit(cache=True, nogil=True)
def in_world(points: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """(P, 3) voxel coordinates as float32 world points."""
    world = np.empty(points.shape, np.float32)
    for n in range(len(points)):
        i, j, k = points[n, 0], points[n, 1], points[n, 2]
        for axis in range(3):
            row = affine[axis]
            world[n, axis] = row[0] * i + row[1] * j + row[2] * k + row[3]
    return world
