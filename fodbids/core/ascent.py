"""Climb an fODF to its nearest maximum.

On the sphere, even SH up to order L span the same functions as symmetric tensors of rank L.
Contracting such a tensor L - 2 times with a direction leaves a 3x3 matrix that holds the value,
gradient and Hessian there, with no trigonometry and no poles.

A tensor is stored by its distinct entries: the one with L - r indices x, r - c indices y and
c indices z is at r(r+1)/2 + c. The kernels take one tensor and plain numbers, or `lanes` of them.
"""

from functools import cache
from math import comb, sqrt

import numpy as np
from numba import uint64

from fodbids.core import harmonics, sphere
from fodbids.kernels import njit, simd
from fodbids.kernels.lanes import Lanes, some, where


def tensor_basis(axes: np.ndarray, order: int) -> np.ndarray:
    """(N, C) matrix from a tensor's entries to its values at (N, 3) unit axes."""
    x, y, z = axes.T
    return np.column_stack(
        [
            comb(order, r) * comb(r, c) * x ** (order - r) * y ** (r - c) * z**c
            for r in range(order + 1)
            for c in range(r + 1)
        ]
    )


@cache
def sh_to_tensor(order: int) -> np.ndarray:
    """(C, C) matrix such that `sh @ matrix` is the same function as a tensor."""
    axes = sphere.hemisphere(4 * harmonics.coefficient_count(order))
    return np.linalg.lstsq(tensor_basis(axes, order), harmonics.basis(axes, order))[0].T


Vector = tuple[float, float, float]

# Without the runtime (_nrt), no call counts references to its arrays, which threads would contest.
# A call that is not inlined copies the shape and strides of each array that it is given.
# Only callers are cached, so that no cache names a type that another version may lack.
compiled = njit(nogil=True, fastmath=True, error_model="numpy", _nrt=False, forceinline=True)


@compiled
def tangents(x: float, y: float, z: float) -> tuple[Vector, Vector]:
    """Two unit vectors at right angles to each other and to the unit vector (x, y, z)."""
    sign = where(z >= 0, 1.0, -1.0)
    k = -1 / (sign + z)
    return (1 + sign * x * x * k, sign * x * y * k, -sign * x), (x * y * k, sign + y * y * k, -y)


@compiled
def turned(x: float, y: float, z: float, da: float, db: float) -> Vector:
    """The unit vector reached from (x, y, z) by going so far along each of its `tangents`."""
    a, b = tangents(x, y, z)
    scale = 1 / sqrt(1 + da * da + db * db)
    return (
        scale * (x + da * a[0] + db * b[0]),
        scale * (y + da * a[1] + db * b[1]),
        scale * (z + da * a[2] + db * b[2]),
    )


@compiled
def shape_at(
    tensor: np.ndarray, order: int, x: float, y: float, z: float, work: np.ndarray
) -> tuple[float, float, float, float, float, float]:
    """The value at a unit vector, then slope (a, b) and negated curvature (aa, ab, bb).

    The last five are along the `tangents`, and divided by `order`. `work` is scratch space of the
    tensor's size.
    """
    if order == simd.ORDER:
        work[0], work[1], work[2], work[3], work[4], work[5] = simd.contracted(tensor, x, y, z)
    else:
        for i in range(len(tensor)):
            work[i] = tensor[i]
        for rank in range(order, 2, -1):
            at = 0
            for r in range(1, rank + 1):
                for i in range(at, at + r):  # unsigned indices skip the test for negative ones
                    p, q, s = work[uint64(i)], work[uint64(i + r)], work[uint64(i + r + 1)]
                    work[uint64(i)] = x * p + y * q + z * s
                at += r
    xx, xy, xz, yy, yz, zz = work[0], work[1], work[2], work[3], work[4], work[5]
    gx, gy, gz = xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z
    value = gx * x + gy * y + gz * z
    (ax, ay, az), (bx, by, bz) = tangents(x, y, z)
    mx, my = xx * ax + xy * ay + xz * az, xy * ax + yy * ay + yz * az
    mz = xz * ax + yz * ay + zz * az
    along_a = mx * ax + my * ay + mz * az
    return (
        value,
        gx * ax + gy * ay + gz * az,
        gx * bx + gy * by + gz * bz,
        value - (order - 1) * along_a,
        -(order - 1) * (mx * bx + my * by + mz * bz),
        value - (order - 1) * (xx + yy + zz - value - along_a),
    )


@compiled
def climb(
    tensor: np.ndarray, order: int, x: float, y: float, z: float, tolerance: float, work: np.ndarray
) -> tuple[float, float, float, float]:
    """Newton's method from the unit vector (x, y, z), until a step is below `tolerance` radians.

    Returns the direction and amplitude of the maximum; the amplitude is 0 if none was reached.
    `work` is scratch space of the tensor's size.
    """
    height: Lanes = 0.0
    going: Lanes = True
    for _ in range(20):
        value, ga, gb, aa, ab, bb = shape_at(tensor, order, x, y, z, work)
        # Shift the curvature where it is too flat or convex, so the step is uphill and short.
        flattest = (aa + bb) * 0.5 - sqrt((aa - bb) * (aa - bb) * 0.25 + ab * ab)
        shift = max(0.7 * order * sqrt(ga * ga + gb * gb) + 1e-30 - flattest, 0.0)
        aa, bb = aa + shift, bb + shift
        determinant = aa * bb - ab * ab
        going &= determinant > 0
        scale = where(going, 1 / where(going, determinant, 1.0), 0.0)
        da, db = (bb * ga - ab * gb) * scale, (aa * gb - ab * ga) * scale
        x, y, z = turned(x, y, z, da, db)
        arrived = going & (da * da + db * db < tolerance * tolerance)
        height = where(arrived, value + 0.5 * order * (ga * da + gb * db), height)
        going &= ~arrived
        if not some(going):
            break
    return x, y, z, height
