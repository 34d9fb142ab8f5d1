"""Fibre density by direction: the integral of the fODF's lobes that run that way."""

from functools import cache

import numpy as np

from fodbids.core import harmonics
from fodbids.core.sphere import hemisphere
from fodbids.kernels import njit

AXES = hemisphere(256).astype(np.float32)
"""The axes at which fODFs are sampled, about 9 degrees apart."""

ALIGNED = np.interp(np.abs(AXES @ AXES.T), np.cos(np.radians([50, 30])), [0, 1]).astype(np.float32)
"""How far a fibre along one axis counts as running along another: wholly up to 30 degrees, which
allows for one person's course against the template's, and not at all from 50."""

_BLOCK = 8192  # voxels at a time
_CLIMBED = 9  # axes; with fewer, the ridge of a long lobe would break into false maxima


def amplitudes(sh: np.ndarray) -> np.ndarray:
    """(V, axes) values of (V, C) fODFs."""
    return sh.astype(np.float32, copy=False) @ _basis(sh.shape[1])


def nearest_axes(directions: np.ndarray) -> np.ndarray:
    """The index in `AXES` of each of (N, 3) directions."""
    blocks = np.split(directions, range(_BLOCK, len(directions), _BLOCK))
    return np.concatenate([np.abs(block @ AXES.T).argmax(1) for block in blocks])


def lobe_densities(sh: np.ndarray, voxels: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """For N rows of (V, C) fODFs and N indices in `AXES`, the integrals of the lobes along them.

    A lobe is all that climbs to one maximum, so the lobes of an fODF add up to its positive part.
    Where all lobes run another way, the density is zero.
    """
    used, rows = np.unique(voxels, return_inverse=True)
    found = np.empty(len(voxels), np.float32)
    for start in range(0, len(used), _BLOCK):
        table = amplitudes(sh[used[start : start + _BLOCK]])
        _integrate(table, _nearest(_CLIMBED))
        some = (rows >= start) & (rows < start + _BLOCK)
        found[some] = (table @ ALIGNED)[rows[some] - start, axes[some]]
    return found * np.float32(4 * np.pi / len(AXES))


def cone_maxima(values: np.ndarray) -> np.ndarray:
    """(V, axes) amplitudes, each replaced by the greatest within about 18 degrees of it."""
    return np.ascontiguousarray(values.T)[_nearest(15)].max(1).T


@cache
def _basis(count: int) -> np.ndarray:
    return harmonics.basis(AXES.astype(float), harmonics.order_of(count)).T.astype(np.float32)


@cache
def _nearest(count: int) -> np.ndarray:
    """(axes, count) indices, each axis itself first."""
    return np.argsort(-np.abs(AXES @ AXES.T), axis=1)[:, :count].copy()


@njit(cache=True, nogil=True)
def _integrate(table: np.ndarray, neighbours: np.ndarray) -> None:
    """Replace each maximum by the sum over its lobe, and every other amplitude by zero."""
    uphill, sums = np.empty(len(neighbours), np.int64), np.empty(len(neighbours), np.float32)
    for values in table:
        for axis in range(len(values)):
            best, height = axis, values[axis]
            for n in range(neighbours.shape[1]):
                other = neighbours[axis, n]
                if values[other] > height:
                    best, height = other, values[other]
            uphill[axis], sums[axis] = best, 0
        for axis in range(len(values)):
            while uphill[axis] != uphill[uphill[axis]]:
                uphill[axis] = uphill[uphill[axis]]
            sums[uphill[axis]] += max(values[axis], 0)
        for axis in range(len(values)):
            values[axis] = sums[axis]
