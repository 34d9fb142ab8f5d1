"""Eigensystems of many symmetric 3x3 matrices; LAPACK's cost per call dominates at this size."""

import numpy as np

from fodbids.kernels import njit


def eigh3(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Like `numpy.linalg.eigh` for (V, 3, 3): ascending values, and vectors in columns."""
    work = np.array(matrices.transpose(1, 2, 0), np.float64, order="C")
    vectors = np.repeat(np.eye(3)[:, :, None], len(matrices), 2)
    _jacobi(work, vectors)
    values = np.diagonal(work)
    order = values.argsort(1)
    vectors = np.take_along_axis(vectors.transpose(2, 0, 1), order[:, None], 2)
    return np.take_along_axis(values, order, 1), vectors


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _jacobi(a: np.ndarray, vectors: np.ndarray) -> None:
    """Diagonalise (3, 3, V) matrices in place by four sweeps of plane rotations."""
    for step in range(12):
        p, q, r = step % 3, (step + 1) % 3, (step + 2) % 3
        for i in range(a.shape[2]):
            off, gap = a[p, q, i], (a[q, q, i] - a[p, p, i]) / 2
            tan = off / (gap + np.copysign(np.sqrt(gap * gap + off * off) + 1e-100, gap))
            cos = 1 / np.sqrt(1 + tan * tan)
            sin = tan * cos
            a[p, p, i] -= tan * off
            a[q, q, i] += tan * off
            a[p, q, i] = a[q, p, i] = 0
            first, second = a[r, p, i], a[r, q, i]
            a[r, p, i] = a[p, r, i] = cos * first - sin * second
            a[r, q, i] = a[q, r, i] = sin * first + cos * second
            for k in range(3):
                first, second = vectors[k, p, i], vectors[k, q, i]
                vectors[k, p, i] = cos * first - sin * second
                vectors[k, q, i] = sin * first + cos * second
