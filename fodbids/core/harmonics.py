"""Real, even spherical harmonics (SH) in MRtrix3's basis, the only basis fodbids uses.

Coefficient l(l+1)/2 + m belongs to order l and phase m. The basis is orthonormal and equals
DIPY's `tournier07` with `legacy=False`.
"""

import numpy as np

from fodbids.kernels import njit

DEFAULT_ORDER = 8


def coefficient_count(order: int) -> int:
    """Number of coefficients up to an even `order`."""
    return (order + 1) * (order + 2) // 2


def order_of(count: int) -> int:
    """The highest even order that `count` coefficients, or as many directions, can hold."""
    return int((np.sqrt(8 * count + 1) - 3) // 4) * 2


def orders(order: int) -> np.ndarray:
    """The order l of each coefficient up to `order`."""
    even = np.arange(0, order + 1, 2)
    return np.repeat(even, 2 * even + 1)


@njit(cache=True, nogil=True, fastmath=True)
def _fill_basis(axes: np.ndarray, order: int, out: np.ndarray) -> None:
    """Run the Legendre recurrences with the axes innermost; `out` is (coefficients, axes)."""
    count = axes.shape[1]
    x, y, z = axes[0], axes[1], axes[2]
    cos, sin = np.ones(count), np.zeros(count)  # (x + iy)^m
    now, before = np.empty(count), np.empty(count)
    diagonal = np.sqrt(0.25 / np.pi)
    for m in range(order + 1):
        if m:
            diagonal *= -np.sqrt((2 * m + 1) / (2 * m) * (2 if m == 1 else 1))
            for i in range(count):
                cos[i], sin[i] = cos[i] * x[i] - sin[i] * y[i], cos[i] * y[i] + sin[i] * x[i]
        for i in range(count):
            now[i], before[i] = diagonal, 0.0
        for n in range(m, order + 1):
            if n > m:
                a = np.sqrt((4 * n * n - 1) / (n * n - m * m))
                b = np.sqrt(((n - 1) ** 2 - m * m) / (4 * (n - 1) ** 2 - 1))
                for i in range(count):
                    now[i], before[i] = a * (z[i] * now[i] - b * before[i]), now[i]
            if n % 2 == 0:
                centre = n * (n + 1) // 2
                for i in range(count):
                    out[centre - m, i] = now[i] * sin[i]
                for i in range(count):
                    out[centre + m, i] = now[i] * cos[i]


def basis(axes: np.ndarray, order: int = DEFAULT_ORDER) -> np.ndarray:
    """The basis at (..., 3) unit vectors, as (..., coefficients). float32 stays float32."""
    flat = np.ascontiguousarray(axes.reshape(-1, 3).T, dtype=np.float64)
    out = np.empty((coefficient_count(order), flat.shape[1]), np.result_type(axes, np.float32))
    _fill_basis(flat, order, out)
    return out.T.reshape(*axes.shape[:-1], len(out))


def fit_matrix(axes: np.ndarray, order: int, smoothing: float = 0.0) -> np.ndarray:
    """(coefficients, N) matrix that fits amplitudes at N axes, with Laplace-Beltrami smoothing."""
    design, degree = basis(axes, order), orders(order)
    penalty = np.sqrt(smoothing) * np.diag(degree * (degree + 1.0))
    return np.linalg.pinv(np.vstack([design, penalty]))[:, : len(axes)]
