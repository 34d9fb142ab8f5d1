"""Compiled streamline propagation.

Positions (i, j, k) are voxel coordinates and directions (x, y, z) are world unit vectors, so
steps and angles are true on any grid. `rows` maps a voxel to its row of `field`, or to -1
outside the mask; it has a border of one voxel. Each rule for the next direction also returns
the amplitude there, 0 if it found none.
"""

from math import sqrt

import numpy as np
from numba import njit, uint64

from fodbids.core.ascent import climb

_MARGIN = 1e-3  # voxels kept clear of the mask's faces, so rounding cannot put a point outside
_compiled = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")

Direction = tuple[float, float, float, float]


@_compiled
def _corners(
    rows: np.ndarray, i: float, j: float, k: float, corners: np.ndarray, shares: np.ndarray
) -> bool:
    """Fill in the rows and trilinear shares of the voxels around a point, if it is in the mask."""
    if not (-0.5 < i < rows.shape[0] - 2.5 and -0.5 < j < rows.shape[1] - 2.5):
        return False
    if not -0.5 < k < rows.shape[2] - 2.5:
        return False
    a, b, c = int(i + 1), int(j + 1), int(k + 1)
    i, j, k = i + 1 - a, j + 1 - b, k + 1 - c
    total = 0.0
    for n in range(8):
        u, v, w = (i if n & 1 else 1 - i), (j if n & 2 else 1 - j), (k if n & 4 else 1 - k)
        row = rows[a + (n & 1), b + (n >> 1 & 1), c + (n >> 2)]
        if row < 0 and u > 0.5 - _MARGIN and v > 0.5 - _MARGIN and w > 0.5 - _MARGIN:
            return False
        corners[n], shares[n] = (row, u * v * w) if row >= 0 else (row + 1, 0.0)
        total += shares[n]
    for n in range(8):
        shares[n] /= total
    return True


@_compiled
def _interpolate(
    field: np.ndarray, corners: np.ndarray, shares: np.ndarray, out: np.ndarray
) -> None:
    for c in range(len(out)):
        total = np.float32(0)
        for n in range(8):
            total += shares[n] * field[uint64(corners[n]), c]
        out[c] = total


@_compiled
def _blend_peaks(
    field: np.ndarray,
    corners: np.ndarray,
    shares: np.ndarray,
    x: float,
    y: float,
    z: float,
    cosine: float,
    cutoff: float,
) -> Direction:
    """Average each neighbour's best-aligned peak. Half of the neighbourhood must have one."""
    sx = sy = sz = agreeing = amplitude = 0.0
    for n in range(8):
        row, best, at = corners[n], 0.0, 0
        for p in range(0, field.shape[1], 4):
            dot = x * field[row, p] + y * field[row, p + 1] + z * field[row, p + 2]
            if field[row, p + 3] > cutoff and abs(dot) > abs(best):
                best, at = dot, p
        if abs(best) >= cosine:
            share = shares[n] if best > 0 else -shares[n]
            sx, sy = sx + share * field[row, at], sy + share * field[row, at + 1]
            sz += share * field[row, at + 2]
            agreeing, amplitude = agreeing + shares[n], amplitude + shares[n] * field[row, at + 3]
    if agreeing < 0.5:
        return x, y, z, 0.0
    scale = 1 / sqrt(sx * sx + sy * sy + sz * sz)
    return sx * scale, sy * scale, sz * scale, amplitude / agreeing


@_compiled
def _draw(
    sh: np.ndarray,
    table: tuple[np.ndarray, np.ndarray],
    x: float,
    y: float,
    z: float,
    cosine: float,
    cutoff: float,
    dots: np.ndarray,
) -> Direction:
    """Draw one of the (3, D) axes in the cone, with odds of its amplitude to the fourth power."""
    axes, sampling = table
    total, chosen, height = 0.0, 0, 0.0
    for d in range(len(sampling)):
        dots[d] = x * axes[0, d] + y * axes[1, d] + z * axes[2, d]
    # The running total only grows, so one draw per replacement gives a fair weighted choice.
    replace_at = 0.0
    for d in range(len(sampling)):
        if abs(dots[d]) > cosine:
            amplitude = np.float32(0)
            for c in range(len(sh)):
                amplitude += sh[c] * sampling[d, c]
            if amplitude > cutoff:
                total += float(amplitude) ** 4
                if total > replace_at:
                    chosen, height = d, float(amplitude)
                    replace_at = total / (1 - np.random.random())
    sign = 1.0 if dots[chosen] > 0 else -1.0
    return sign * axes[0, chosen], sign * axes[1, chosen], sign * axes[2, chosen], height


@_compiled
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
) -> None:
    """Track both ways from each start, and pack those of accepted length into `points`.

    With an `order`, `field` holds tensors to climb. With a `table` of axes and their basis, it
    holds SH to draw from. With neither, it holds unit peaks and their amplitudes. Choosing by
    None lets numba compile only the rule in use. `stride` turns a direction into one step in
    voxels. `longest` and `shortest` count points.
    """
    if table is not None:
        np.random.seed(seed)  # numba keeps one generator per thread
    corners, shares, local, work = scratch
    end = 0
    for s in range(len(starts)):
        begin = end
        for side in range(2):
            i, j, k = starts[s, 0], starts[s, 1], starts[s, 2]
            x, y, z = headings[s, 0], headings[s, 1], headings[s, 2]
            first = True
            while end - begin <= longest and _corners(rows, i, j, k, corners, shares):
                if order is not None:
                    _interpolate(field, corners, shares, local)
                    u, v, w, height = climb(local, order, x, y, z, 0.03, work)
                elif table is not None:
                    _interpolate(field, corners, shares, local)
                    u, v, w, height = _draw(local, table, x, y, z, cosine, cutoff, work)
                else:
                    u, v, w, height = _blend_peaks(field, corners, shares, x, y, z, cosine, cutoff)
                if first and side:  # the seed is stored: leave it opposite to the first half
                    u, v, w = x, y, z
                elif height <= cutoff or u * x + v * y + w * z < cosine:
                    break
                else:
                    points[end, 0], points[end, 1], points[end, 2] = i, j, k
                    end += 1
                if first:
                    headings[s, 0], headings[s, 1], headings[s, 2] = -u, -v, -w
                    x, y, z, first = u, v, w, False
                # Carrying on half of the last turn (Adams-Bashforth) stops the outward drift
                # of straight steps on a bend, at no further look-up.
                lead = 0.5 if table is None else 0.0
                dx, dy, dz = u + lead * (u - x), v + lead * (v - y), w + lead * (w - z)
                scale = 1 / sqrt(dx * dx + dy * dy + dz * dz)
                i += scale * (stride[0, 0] * dx + stride[0, 1] * dy + stride[0, 2] * dz)
                j += scale * (stride[1, 0] * dx + stride[1, 1] * dy + stride[1, 2] * dz)
                k += scale * (stride[2, 0] * dx + stride[2, 1] * dy + stride[2, 2] * dz)
                x, y, z = u, v, w
            if side or end == begin:
                break
            for n in range((end - begin) // 2):
                for c in range(3):
                    early, late = begin + n, end - 1 - n
                    points[early, c], points[late, c] = points[late, c], points[early, c]
        if shortest <= end - begin <= longest:
            lengths[s] = end - begin
        else:
            end = begin
