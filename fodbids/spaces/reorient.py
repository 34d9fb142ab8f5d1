"""Turn fODFs with the tissue they describe."""

import numpy as np
from numpy.polynomial.legendre import leggauss

from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.core.sphere import unit

_LOBE_AT_TOP_ORDER = 0.055  # of the narrowest lobe that hardly rings
_CACHED_VALUES = 2**19


def reorientation(linear: np.ndarray, order: int = harmonics.DEFAULT_ORDER) -> np.ndarray:
    """(C, C) matrix M such that `sh @ M` has a fibre along `linear @ u` for each one along u.

    Exact for rotations and reflections. Under shear or unequal scaling each direction carries
    its share of the fODF along, so the integral is kept, and the result is cut at `order`.
    """
    axes, shares = _quadrature(order, 3 * order + 8)
    return shares @ harmonics.basis(unit(axes @ linear.T), order)


def reorient(sh: np.ndarray, linear: np.ndarray, workers: Workers) -> np.ndarray:
    """Turn each of (V, C) fODFs by its own (V, 3, 3) matrix, as MRtrix3's mrtransform does.

    The fODF is taken as a sum of smooth lobes, each of which moves whole. A warp shears far more
    than an affine, and `reorientation` would then flatten lobes and draw them off their fibres.
    """
    order = harmonics.order_of(sh.shape[1])
    axes, shares = (part.astype(np.float32) for part in _quadrature(order, order + 6))
    degree = harmonics.orders(order).astype(np.float32)
    lobe = _LOBE_AT_TOP_ORDER ** (degree * (degree + 1) / max(order * (order + 1), 1))
    shares /= lobe[:, None]
    turned = np.empty(sh.shape, np.float32)

    def turn(part: slice) -> None:
        moved = unit((linear[part].astype(np.float32) @ axes.T).transpose(0, 2, 1))
        basis = harmonics.basis(moved, order).transpose(2, 0, 1)
        turned[part] = np.einsum("cvn,vn->vc", basis, sh[part].astype(np.float32) @ shares)

    workers.map(turn, len(sh), chunk=max(_CACHED_VALUES // shares.size, 1))
    return turned * lobe


def _quadrature(order: int, rings: int) -> tuple[np.ndarray, np.ndarray]:
    """(N, 3) axes, and the (C, N) matrix that gives each its share of an fODF's integral.

    They are the upper half of a Gauss-Legendre grid with an even number of `rings`.
    """
    z, weights = (np.repeat(part[rings // 2 :], 2 * rings) for part in leggauss(rings))
    around = np.exp(1j * np.pi / rings * np.arange(len(z))) * np.sqrt(1 - z**2)
    axes = np.column_stack([around.real, around.imag, z])
    return axes, harmonics.basis(axes, order).T * weights * (2 * np.pi / rings)
