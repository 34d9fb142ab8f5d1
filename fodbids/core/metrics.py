"""Voxel-wise measures of fODFs. Each returns (V,) values, NaN where it is undefined.

fODFs are (V, C) SH coefficients, of any order. Peaks are (V, K, 3) vectors whose length is their
amplitude, strongest first and null where there is none. Definitions follow Karimi et al. (2021).
"""

from collections.abc import Callable

import numpy as np

from fodbids.core import harmonics
from fodbids.core.sphere import axis_angle, hemisphere, unit

_AXES = 362
_UNIFORM_SHARE = 1e-3
_CHUNK = 1024


def acc(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Angular correlation coefficient, -1 to 1: the cosine between the orders above zero."""
    shared = min(first.shape[1], second.shape[1])
    first, second = first[:, 1:].astype(np.float64), second[:, 1:].astype(np.float64)
    product = np.einsum("vc,vc->v", first[:, : shared - 1], second[:, : shared - 1])
    return _ratio(product, np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1))


def jsd(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Jensen-Shannon divergence in nats, 0 to ln 2: the mean KL divergence from the mixture."""

    def divergence(p: np.ndarray, q: np.ndarray) -> np.ndarray:
        return (p * np.log(2 * p / (p + q)) + q * np.log(2 * q / (p + q))).sum(1) / 2

    return _compare_distributions(first, second, divergence)


def symmetrised_kl(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The mean of both Kullback-Leibler divergences, in nats. Karimi et al. call this JSD."""
    return _compare_distributions(first, second, lambda p, q: ((p - q) * np.log(p / q)).sum(1) / 2)


def waae(true_peaks: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Weighted average angular error in degrees; 90 where no peak was found.

    Each true peak counts the angle to the nearest found one, by its share of the true amplitudes.
    Spurious peaks cost nothing.
    """
    weights = np.linalg.norm(true_peaks.astype(np.float64), axis=-1)
    nearest = axis_angle(true_peaks[:, :, None].astype(np.float64), peaks[:, None].astype(float))
    return _ratio((weights * nearest.min(2)).sum(1), weights.sum(1))


def largest_peak_angle(true_peaks: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Degrees between the strongest true and the strongest found peak; 90 where none was found."""
    angle = axis_angle(true_peaks[:, 0].astype(np.float64), peaks[:, 0].astype(np.float64))
    return np.where(true_peaks[:, 0].any(1), angle, np.nan)


def odi(sh: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Orientation dispersion index of the strongest lobe, 2/pi arctan(1/kappa).

    kappa is that of the Watson distribution with the lobe's curvature: at its peak, the
    Laplacian of a Watson distribution is -4 kappa times its value. A fibre without any
    dispersion reads 0.058 at order 8.
    """
    order = harmonics.order_of(sh.shape[1])
    degree = harmonics.orders(order)
    terms = sh * harmonics.basis(unit(peaks[:, 0]), order)
    kappa = _ratio(terms @ (degree * (degree + 1.0)), 4 * terms.sum(1))
    index = 2 / np.pi * np.arctan2(1, np.maximum(kappa, 0))
    return np.where(peaks[:, 0].any(1), index, np.nan)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.nan)


def _compare_distributions(
    first: np.ndarray,
    second: np.ndarray,
    divergence: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """Apply a divergence to fODFs sampled on a hemisphere and scaled to sum to one.

    Negative amplitudes count as zero. A small uniform share is mixed in, without which the KL
    divergence would be infinite wherever one fODF vanishes.
    """
    order = harmonics.order_of(max(first.shape[1], second.shape[1]))
    sampling = harmonics.basis(hemisphere(_AXES), order).T.astype(np.float32)

    def distribution(sh: np.ndarray) -> np.ndarray:
        amplitudes = np.maximum(sh @ sampling[: sh.shape[1]], 0)
        shares = _ratio(amplitudes, amplitudes.sum(1, keepdims=True))
        return (1 - _UNIFORM_SHARE) * shares + _UNIFORM_SHARE / _AXES

    result = np.empty(len(first))
    for start in range(0, len(first), _CHUNK):
        part = slice(start, start + _CHUNK)
        result[part] = divergence(distribution(first[part]), distribution(second[part]))
    return np.maximum(result, 0)
