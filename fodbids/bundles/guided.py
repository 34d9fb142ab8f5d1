"""The compiled tracker that follows a scan's fibres along a route.

Each step is drawn from the fODF, weighted by how little it turns and by how well it holds the
route. Only directions in which the scan has fibres are ever drawn, so the route cannot supply one.
Positions and directions are in the scan's world frame.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np
from numba import uint64

from fodbids.bundles.lobes import AXES
from fodbids.kernels import inner, njit

START, END, AVOID, EMPTY, DAMAGE, FIRST_THROUGH = 1, 2, 4, 8, 16, 32
"""The bits of a voxel's regions. A streamline that is stuck beside damage is kept, as a piece."""
TANGENT, RADIUS, NODE, UNSEEN = 3, 6, 7, 8
"""The columns of a route, after each point's position. The last is 1 where it is cut off."""
POINT_NODE, ROW, HEADING, _AT = 3, 4, 5, 6
"""The columns of a streamline, after each point's position."""
OVERSHOOT = 8
"""Points that a route has beyond each end, since one person's cortex is not the template's."""

FULL = 128
"""The amplitude of well-aligned white matter, as it is stored. Those below are shares of it."""
CUTOFF = 0.035  # low, since a thin bundle shares its voxels with grey matter in places
_SHARE = 0.12  # a fibre also has this much of the strongest amplitude at its place
_GREY, _DEPTH = 0.2, 5.0  # a streamline ends after so many mm with no amplitude above this
_DEEP = 0.4  # it may not simply run out of fibres where there is one above this
_ONE = 256 * FULL  # after interpolation

_PULL = 0.7  # the tangent of the angle at which a route's edge draws a streamline inwards
_FANNING = 1.5  # in the region where it ends, a streamline may stray by so many radii
_RETRIES, _BACK = 6, 5  # at a dead end, half a streamline goes back by up to 5, 10, ... steps
_PATIENCE = 12  # seeds that a streamline is worth, so that hard routes get more of them
_ALONG = 0.9  # the cosine between a route and the fibre that a streamline starts along
_FAILED = -1

_DIRECTIONS = np.vstack([AXES, -AXES])
_CHOICES = 72  # the nearest directions: a turn of up to 44 degrees, as the uncinate's hook needs
_FOLLOWING = np.argsort(-_DIRECTIONS @ _DIRECTIONS.T, kind="stable")[:, :_CHOICES].astype(np.uint16)
_TURNS = np.einsum("nd,ncd->nc", _DIRECTIONS, _DIRECTIONS[_FOLLOWING]) ** 8


class Field(NamedTuple):
    """A scan's fibres.

    Attributes
    ----------
    rows : each voxel's row of `amplitudes`, with a border of one voxel. Row 0 is outside the mask.
    amplitudes : (rows, axes) uint8 along `AXES`.
    to_rows : (3, 4) from the world to indices of `rows`.
    step : mm between a streamline's points.
    """

    rows: np.ndarray
    amplitudes: np.ndarray
    to_rows: np.ndarray
    step: float


class Rules(NamedTuple):
    """What a bundle's streamlines must do.

    Attributes
    ----------
    routes, bounds : the points of all routes, and where each route starts and the last ends.
    regions, required : the bits of each row of the field, and those that a streamline collects.
    slack : within how many points of its route's start, and of its end, a streamline ends.
    """

    routes: np.ndarray
    bounds: np.ndarray
    regions: np.ndarray
    required: int
    slack: tuple[int, int]


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def trace(
    field: Field, rules: Rules, count: int, seeds: int, random_seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The points of up to `count` streamlines from up to `seeds` seeds, and (S, 3) facts of each.

    Those are its length, its route, and 1 if it is a piece.
    """
    np.random.seed(random_seed)
    longest = int(1.5 * np.diff(rules.bounds).max() / field.step)
    out, facts = np.empty((count * longest, _AT + 1), np.float32), np.empty((count, 3), np.int64)
    halves, sizes = np.empty((2, longest, _AT + 1), np.float32), np.zeros(2, np.int64)
    local, weights = np.empty(len(AXES), np.uint16), np.empty(_CHOICES, np.float32)
    effort = np.zeros(len(rules.bounds) - 1, np.int64)
    made = used = 0
    for _ in range(seeds):
        which = effort.argmin()
        effort[which] += 1
        route = rules.routes[rules.bounds[which] : rules.bounds[which + 1]]
        if not _seed(field, route, local, halves):
            continue
        first, piece = np.random.randint(2), False
        for half in (first, 1 - first):
            sizes[half], stuck = _half(field, rules, route, half, local, weights, halves[half])
            piece |= stuck
            if sizes[half] == _FAILED:
                break
        length, passed = sizes.sum() - 1, 0
        if sizes.min() == _FAILED or length > longest:
            continue
        line = out[used : used + length]
        for n in range(length):
            half, source = (0, sizes[0] - 1 - n) if n < sizes[0] else (1, n + 1 - sizes[0])
            for column in range(_AT):
                line[n, column] = halves[half, source, column]
            passed |= rules.regions[int(line[n, ROW])]
        if piece or passed & rules.required == rules.required:
            _smooth(line)
            facts[made, 0], facts[made, 1], facts[made, 2] = length, which, piece
            made, used = made + 1, used + length
            effort[which] += _PATIENCE
            if made == count:
                break
    return out[:used], facts[:made]


@inner
def _seed(field: Field, route: np.ndarray, local: np.ndarray, halves: np.ndarray) -> bool:
    """Start both halves near the route, along the strongest fibre that runs about its way."""
    margin = OVERSHOOT + (len(route) - 2 * OVERSHOOT) // 10
    at = np.random.randint(margin, len(route) - margin)
    a = b = c = 1.0
    while a * a + b * b + c * c > 1:
        a, b, c = np.random.uniform(-1, 1), np.random.uniform(-1, 1), np.random.uniform(-1, 1)
    radius = route[at, RADIUS]
    x, y, z = route[at, 0] + a * radius, route[at, 1] + b * radius, route[at, 2] + c * radius
    if _sample(field, x, y, z, local)[0] <= 0:
        return False
    at = min(max(at + round(radius * _along(route[at, TANGENT:], a, b, c)), 0), len(route) - 1)
    a, b, c = route[at, TANGENT], route[at, TANGENT + 1], route[at, TANGENT + 2]
    heading, height = _FAILED, _ONE * _GREY
    for axis in range(len(AXES)):
        cosine = _along(AXES[axis], a, b, c)
        if abs(cosine) > _ALONG and local[axis] > height:
            heading, height = axis + len(AXES) * (cosine < 0), local[axis]
    for half in range(2):
        start = halves[half, 0]
        start[0], start[1], start[2], start[_AT] = x, y, z, at
        start[HEADING] = heading if half else (heading + len(AXES)) % len(_DIRECTIONS)
    return heading != _FAILED


@inner
def _half(
    field: Field,
    rules: Rules,
    route: np.ndarray,
    half: int,
    local: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> tuple[int, bool]:
    """Trace from `out`'s first point to the route's start (0) or end (1).

    Returns the length, and whether damage stopped it.
    """
    start = 0
    for retry in range(1, _RETRIES + 2):
        length, ended = _advance(field, rules, route, half, local, weights, out, start)
        if ended:
            return length, False
        if length == 0:
            break
        if rules.regions[int(out[length - 1, ROW])] & DAMAGE:
            return length, True
        for n in range(length - 1, start, -1):  # it may have run through a compact end region
            if _is_end(rules, route, half, out[n - 1]) and not _is_end(rules, route, half, out[n]):
                return n, False
        start = max(length - 2 - np.random.randint(_BACK * retry), 0)
    return _FAILED, False


@inner
def _is_end(rules: Rules, route: np.ndarray, half: int, point: np.ndarray) -> bool:
    """Whether a streamline may end at a point, on its way to the start (0) or the end (1)."""
    left = len(route) - 1 - int(point[_AT]) if half else int(point[_AT])
    there = rules.regions[int(point[ROW])] & (END if half else START) > 0
    return there and left <= rules.slack[half] + OVERSHOOT


@inner
def _advance(
    field: Field,
    rules: Rules,
    route: np.ndarray,
    half: int,
    local: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    start: int,
) -> tuple[int, bool]:
    """Go on from one of `out`'s points. Returns its length, and whether it has ended properly."""
    way, last = (1, len(route) - 1) if half else (-1, 0)
    x, y, z = float(out[start, 0]), float(out[start, 1]), float(out[start, 2])
    at, heading = int(out[start, _AT]), int(out[start, HEADING])
    arrived, depth = False, 0.0
    for n in range(start, len(out)):
        row, strongest = _sample(field, x, y, z, local)
        if row <= 0:
            cut = route[min(max(at + way * OVERSHOOT, 0), len(route) - 1), UNSEEN] > 0
            return n, arrived or (cut and n > 0)
        if rules.regions[row] & EMPTY:  # interpolation would lend it its neighbours' fibres
            return n, arrived
        while True:
            dx, dy, dz = route[at, 0] - x, route[at, 1] - y, route[at, 2] - z
            ahead = _along(route[at, TANGENT:], dx, dy, dz)
            if ahead * way > -0.5 or at == last:
                break
            at += way
        point = route[at]
        tx, ty, tz = point[TANGENT], point[TANGENT + 1], point[TANGENT + 2]
        dx, dy, dz = dx - ahead * tx, dy - ahead * ty, dz - ahead * tz
        astray = sqrt(dx * dx + dy * dy + dz * dz) / point[RADIUS]
        own = out[n]
        own[0], own[1], own[2], own[ROW], own[HEADING], own[_AT] = x, y, z, row, heading, at
        arrived = _is_end(rules, route, half, own)
        if rules.regions[row] & AVOID or astray > (_FANNING if arrived else 1):
            return n, False
        spacing = route[min(at + 1, len(route) - 1), NODE] - point[NODE]
        own[POINT_NODE] = point[NODE] - ahead * spacing
        depth = depth + field.step if arrived and strongest < _ONE * _GREY else 0.0
        if at == last or depth > _DEPTH:
            return n + 1, arrived

        pull, point = _PULL * min(astray, 1 / max(astray, 1)) / point[RADIUS], route[at + way]
        dx, dy = way * point[TANGENT] + pull * dx, way * point[TANGENT + 1] + pull * dy
        dz = way * point[TANGENT + 2] + pull * dz
        heading = _draw(local, max(_ONE * CUTOFF, _SHARE * strongest), heading, dx, dy, dz, weights)
        if heading == _FAILED:
            return n + 1, arrived and strongest < _ONE * _DEEP
        step = _DIRECTIONS[heading]
        x, y, z = x + field.step * step[0], y + field.step * step[1], z + field.step * step[2]
    return len(out), False


@inner
def _sample(field: Field, x: float, y: float, z: float, local: np.ndarray) -> tuple[int, float]:
    """Fill in the trilinear amplitudes at a point. Returns the nearest row and the strongest."""
    to, rows = field.to_rows, field.rows
    i, j = _along(to[0], x, y, z) + to[0, 3], _along(to[1], x, y, z) + to[1, 3]
    k = _along(to[2], x, y, z) + to[2, 3]
    if min(i, j, k, rows.shape[0] - 1 - i, rows.shape[1] - 1 - j, rows.shape[2] - 1 - k) < 0.51:
        return 0, 0.0
    a, b, c = int(i), int(j), int(k)
    i, j, k = i - a, j - b, k - c
    for axis in range(len(AXES)):
        local[axis] = 0
    for n in range(8):
        share = (i if n & 1 else 1 - i) * (j if n & 2 else 1 - j) * (k if n & 4 else 1 - k)
        row = rows[uint64(a + (n & 1)), uint64(b + (n >> 1 & 1)), uint64(c + (n >> 2))]
        weight, values = np.uint16(256 * share), field.amplitudes[uint64(row)]
        for axis in range(len(local)):
            local[axis] += weight * values[axis]
    strongest = np.uint16(0)
    for axis in range(len(local)):
        strongest = max(strongest, local[axis])
    return rows[a + (i > 0.5), b + (j > 0.5), c + (k > 0.5)], float(strongest)


@inner
def _draw(
    local: np.ndarray, least: float, heading: int, x: float, y: float, z: float, weights: np.ndarray
) -> int:
    """A direction near `heading` with an amplitude above `least`, favouring (x, y, z)."""
    total, following, turns = 0.0, _FOLLOWING[heading], _TURNS[heading]
    for n in range(_CHOICES):
        other = uint64(following[n])
        amplitude = max(local[other % uint64(len(AXES))] - least, 0.0)
        total += amplitude * turns[n] * max(_along(_DIRECTIONS[other], x, y, z), 0.0) ** 8
        weights[n] = total
    if total <= 0:
        return _FAILED
    drawn, chosen = np.float32(total * np.random.random()), 0
    for n in range(_CHOICES - 1):
        chosen += weights[n] < drawn
    return following[chosen]


@inner
def _along(vector: np.ndarray, x: float, y: float, z: float) -> float:
    return vector[0] * x + vector[1] * y + vector[2] * z


@inner
def _smooth(points: np.ndarray) -> None:
    """Take the jitter of the draws out of a streamline, leaving its ends."""
    for _ in range(2):
        for axis in range(3):
            before = points[0, axis]
            for n in range(1, len(points) - 1):
                own = points[n, axis]
                points[n, axis] = (before + 2 * own + points[n + 1, axis]) / 4
                before = own
