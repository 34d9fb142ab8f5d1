"""Compiled rules for a streamline's next direction.

Positions (i, j, k) are voxel coordinates and directions (x, y, z) are world unit vectors, so
steps and angles are true on any grid. `rows` maps a voxel to its row of `field`, or to -1
outside the mask; it has a border of one voxel. Each rule also returns the amplitude in its
direction, 0 if it found none.
"""

from math import sqrt

import numpy as np
from numba import uint64

from fodbids.core.ascent import compiled
from fodbids.kernels import simd

_MARGIN = 1e-3  # voxels kept clear of the mask's faces, so rounding cannot put a point outside

Direction = tuple[float, float, float, float]


@compiled
def locate(
    rows: np.ndarray, i: float, j: float, k: float, corners: np.ndarray, shares: np.ndarray
) -> bool:
    """Fill in the rows and trilinear shares of the voxels around a point, if it is in the mask."""
    if not (-0.5 < i < rows.shape[0] - 2.5 and -0.5 < j < rows.shape[1] - 2.5):
        return False
    if not -0.5 < k < rows.shape[2] - 2.5:
        return False
    a, b, c = int(i + 1), int(j + 1), int(k + 1)
    i, j, k = i + 1 - a, j + 1 - b, k + 1 - c
    absent = 0
    for n in range(8):
        u, v, w = (i if n & 1 else 1 - i), (j if n & 2 else 1 - j), (k if n & 4 else 1 - k)
        row = rows[uint64(a + (n & 1)), uint64(b + (n >> 1 & 1)), uint64(c + (n >> 2))]
        corners[n], shares[n], absent = row, u * v * w, absent | row
    if absent >= 0:
        return True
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


@compiled
def interpolate(
    field: np.ndarray, corners: np.ndarray, shares: np.ndarray, out: np.ndarray
) -> None:
    """Fill in the field's values at the point that was located."""
    # With all eight named beforehand, the loop compiles to vector instructions.
    a, b, c, d = field[corners[0]], field[corners[1]], field[corners[2]], field[corners[3]]
    e, f, g, h = field[corners[4]], field[corners[5]], field[corners[6]], field[corners[7]]
    p, q, r, s = shares[0], shares[1], shares[2], shares[3]
    t, u, v, w = shares[4], shares[5], shares[6], shares[7]
    if len(out) == simd.WIDTH:
        simd.blend((a, b, c, d, e, f, g, h), (p, q, r, s, t, u, v, w), out)
        return
    for n in range(len(out)):
        out[n] = (
            p * a[n] + q * b[n] + r * c[n] + s * d[n] + t * e[n] + u * f[n] + v * g[n] + w * h[n]
        )


@compiled
def blend_peaks(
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


@compiled
def draw(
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
