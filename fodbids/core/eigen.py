"""Eigensystems of many symmetric 3x3 matrices; LAPACK's cost per call dominates at this size."""

import numpy as np

from fodbids.kernels import njit

_LANES = 64


def eigh3(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Like `numpy.linalg.eigh` for (V, 3, 3): ascending values, and vectors in columns."""
    values, vectors = np.empty((len(matrices), 3)), np.empty((len(matrices), 3, 3))
    _solve(np.ascontiguousarray(matrices, np.float64), values, vectors)
    return values, vectors


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _solve(matrices: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> None:
    """Four sweeps of Jacobi's plane rotations, on `_LANES` matrices side by side.

    The rows of `s` are the diagonal, the entries opposite it, and the three vectors. Each rotation
    is in the plane of the first two axes, and then renumbers the axes for the next.
    """
    s = np.zeros((15, _LANES))
    for start in range(0, len(matrices), _LANES):
        count = min(_LANES, len(matrices) - start)
        s[6:] = 0
        for i in range(count):
            for k in range(3):
                s[k, i] = matrices[start + i, k, k]
                s[3 + k, i] = matrices[start + i, (k + 1) % 3, (k + 2) % 3]
                s[6 + 4 * k, i] = 1
        for _ in range(12):
            for i in range(_LANES):
                off, gap = s[5, i], (s[1, i] - s[0, i]) / 2
                tan = off / (gap + np.copysign(np.sqrt(gap * gap + off * off) + 1e-100, gap))
                cos = 1 / np.sqrt(1 + tan * tan)
                sin = tan * cos
                s[0, i], s[1, i], s[2, i] = s[1, i] + tan * off, s[2, i], s[0, i] - tan * off
                p, q = s[4, i], s[3, i]
                s[3, i], s[4, i], s[5, i] = cos * p - sin * q, 0, sin * p + cos * q
                for k in range(6, 9):
                    p, q, r = s[k, i], s[k + 3, i], s[k + 6, i]
                    s[k, i], s[k + 3, i], s[k + 6, i] = sin * p + cos * q, r, cos * p - sin * q
        for i in range(count):
            a, b, c = s[0, i] > s[1, i], s[0, i] > s[2, i], s[1, i] > s[2, i]
            for k, rank in enumerate((int(a) + b, 1 - a + c, 2 - b - c)):
                values[start + i, rank] = s[k, i]
                for row in range(3):
                    vectors[start + i, row, rank] = s[6 + 3 * k + row, i]
