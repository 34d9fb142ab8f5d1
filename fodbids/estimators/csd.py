"""Constrained spherical deconvolution of one shell (Tournier et al. 2007).

Each round penalises the directions where the last fODF was negative, and solves again. Arrays
keep voxels on their last axis so that the small Cholesky factorisations run side by side in
SIMD lanes.
"""

from functools import cache

import numpy as np

from fodbids.core import harmonics, sphere
from fodbids.core.calibration import Calibration
from fodbids.core.scan import Scan
from fodbids.estimators.contract import Fit, FitOptions
from fodbids.estimators.support import only_shell, supported_order, underdetermined
from fodbids.kernels import njit

# The regularisation is that of MRtrix3's `dwi2fod csd`, relative to the response's order 0.
_DIRECTIONS = 300
_PENALTY = (50 / _DIRECTIONS) ** 2
_RIDGE = 2e-4
_ROUNDS = 20
_SETTLED = 2  # so few directions changing sign no longer move the fODF
_LANES = 64


def estimate(scan: Scan, calibration: Calibration, options: FitOptions) -> Fit:
    """Order-8 fODFs, super-resolved if there are fewer than 45 directions."""
    only_shell(scan.gradients)
    weighted = ~scan.gradients.is_b0
    design = calibration.convolution(scan.gradients)[weighted]
    unit, size = float(design[0, 0]), design.shape[1]
    design = design / unit
    normal = design.T @ design + _RIDGE * len(design) * np.eye(size)
    packed = normal[np.tril_indices(size)].astype(np.float32)
    smooth = harmonics.coefficient_count(min(supported_order(scan.gradients), 4))
    initial = (_constraints()[0][:, :smooth] @ np.linalg.pinv(design[:, :smooth])).astype("f4")
    projection = design.T.astype(np.float32)
    sh = np.empty((len(scan.signal), size), np.float32)

    def work(part: slice) -> None:
        signal = scan.signal[part][:, weighted].T / unit
        sh[part] = _iterate(packed, projection @ signal, initial @ signal < 0).T

    options.workers.map(work, len(sh), 1024)
    return Fit(
        sh,
        parameters={"ConstraintDirections": _DIRECTIONS},
        warnings=underdetermined(scan.gradients, size),
    )


def _iterate(normal: np.ndarray, target: np.ndarray, negative: np.ndarray) -> np.ndarray:
    """Solve for (45, V) right-hand sides until their (directions, V) negative sets settle."""
    sampling, to_moments, terms, factors = _constraints()
    solution, moving = np.empty_like(target), np.arange(target.shape[1])
    matrix = np.empty((len(normal), _LANES), np.float32)
    for _ in range(_ROUNDS):
        lanes = np.resize(moving, -(-len(moving) // _LANES) * _LANES).reshape(-1, _LANES)
        before, values = _gather(negative, lanes), _gather(target, lanes)
        moments = to_moments @ before.astype(np.float32)
        _solve_lanes(normal, terms, factors, moments, values, matrix)
        after = sampling @ values < 0
        solution[:, lanes] = values.swapaxes(0, 1)
        negative[:, lanes] = after.swapaxes(0, 1)
        moving = moving[(before != after).sum(1, dtype=np.int16).ravel()[: len(moving)] > _SETTLED]
        if not len(moving):
            break
    return solution


def _gather(values: np.ndarray, lanes: np.ndarray) -> np.ndarray:
    """(rows, V) values as (groups, rows, lanes)."""
    return np.ascontiguousarray(values.take(lanes, axis=1).swapaxes(0, 1))


@cache
def _constraints() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The basis at the constraint directions to orders 8 and 16, and a sparse coupling.

    A product of two order-8 harmonics is a sum of a few order-16 ones. So the penalty matrix of
    a set of directions is a sparse map of the set's 153 moments, which is far cheaper than a
    sum of outer products. The map is given as (matrix entry, moment) pairs and their factors.
    """
    order, axes = harmonics.DEFAULT_ORDER, sphere.hemisphere(_DIRECTIONS)
    sampling, to_moments = harmonics.basis(axes, order), harmonics.basis(axes, 2 * order).T
    rows, columns = np.tril_indices(sampling.shape[1])
    coupling = (sampling[:, rows] * sampling[:, columns]).T @ np.linalg.pinv(to_moments)
    present = np.abs(coupling) > 1e-8
    return (
        sampling.astype(np.float32),
        to_moments.astype(np.float32),
        np.ascontiguousarray(np.argwhere(present)),
        (_PENALTY * coupling[present]).astype(np.float32),
    )


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _solve_lanes(
    normal: np.ndarray,
    terms: np.ndarray,
    factors: np.ndarray,
    moments: np.ndarray,
    values: np.ndarray,
    matrix: np.ndarray,
) -> None:
    """Build each voxel's packed lower triangle, factorise it, and solve for `values` in place."""
    size, term_count = values.shape[1], len(terms)
    total = np.empty(_LANES, np.float32)  # allocated here so that it is known to alias nothing
    for group in range(len(values)):
        x, moment = values[group], moments[group]
        term = 0
        for i in range(size):
            row = i * (i + 1) // 2
            for j in range(i + 1):
                other = j * (j + 1) // 2
                for v in range(_LANES):
                    total[v] = normal[row + j]
                while term < term_count and terms[term, 0] == row + j:
                    column, factor = terms[term, 1], factors[term]
                    for v in range(_LANES):
                        total[v] += factor * moment[column, v]
                    term += 1
                for v in range(_LANES):
                    matrix[row + j, v] = total[v]
                for k in range(j):
                    for v in range(_LANES):
                        total[v] -= matrix[row + k, v] * matrix[other + k, v]
                if j < i:
                    for v in range(_LANES):
                        matrix[row + j, v] = total[v] * matrix[other + j, v]
                        x[i, v] -= matrix[row + j, v] * x[j, v]
                else:  # the diagonal is stored inverted, and kept positive against rounding
                    for v in range(_LANES):
                        pivot = max(total[v], np.float32(1e-6) * matrix[row + i, v])
                        matrix[row + i, v] = np.float32(1) / np.sqrt(pivot)
                        x[i, v] *= matrix[row + i, v]
        for i in range(size - 1, -1, -1):
            row = i * (i + 1) // 2
            for v in range(_LANES):
                total[v] = x[i, v] * matrix[row + i, v]
                x[i, v] = total[v]
            for j in range(i):
                for v in range(_LANES):
                    x[j, v] -= matrix[row + j, v] * total[v]
