"""What the other volumes of a shell say about one: a Gaussian process over q-space.

`b` is the shell's b-value, or the (N,) b-values of a band of a scan that has no shells.
"""

import numpy as np

from fodbids.core import harmonics

_NEIGHBOURS = 20
_CONTRAST = 5.0  # variance over directions in white matter, in units of the noise's
_JITTER = 0.1  # b-values whose range is under this share of their mean are as good as one
_LEVEL, _DECAY = 1e6, 1e4  # variances of a voxel's mean signal and of its change with b

BValues = float | np.ndarray


def trends(b: BValues, count: int) -> np.ndarray:
    """(N, K) a constant, then the powers of b by which isotropic signal decays across a band."""
    offsets = np.broadcast_to(b, count) / max(np.mean(b), 1) - 1
    levels = len(np.unique(np.rint((offsets - offsets.min()) / _JITTER)))
    powers = 1 if np.ptp(offsets) < _JITTER else min(levels, 3, max(count // 4, 1))
    return np.vander(offsets, powers, increasing=True)


def features(directions: np.ndarray, b: BValues, order: int = 8) -> np.ndarray:
    """(N, C) harmonics of orders 2 and up, each scaled by its expected size at this b-value.

    Their products are the covariance between volumes, with a variance of about 1.
    """
    degree = harmonics.orders(order)[1:]
    decay = min(0.03 * (float(np.mean(b)) / 1000) ** 1.3, 0.3)
    basis = harmonics.basis(directions, order)[:, 1:] * np.sqrt(2.5 * decay ** (degree / 2 - 1))
    offsets = trends(b, len(directions))[:, 1:2]
    if not offsets.size:
        return basis
    # Anisotropy grows with b, and not at one rate in every voxel.
    return np.hstack([basis * (1 + offsets / 2), basis[:, degree == 2] * offsets / 2])


def modes(directions: np.ndarray, b: BValues) -> tuple[np.ndarray, np.ndarray]:
    """The independent ways in which N volumes can differ, other than by their `trends`.

    Returns their variances, ascending, and the modes as orthonormal columns.
    """
    known = trends(b, len(directions))
    differences = np.linalg.svd(known)[0][:, known.shape[1] :]
    spread = differences.T @ features(directions, b)
    variances, vectors = np.linalg.eigh(spread @ spread.T)
    return np.maximum(variances, 0), differences @ vectors


def predictors(directions: np.ndarray, b: BValues, target: int) -> tuple[np.ndarray, np.ndarray]:
    """The volumes nearest in direction to `target`, never itself, and weights that sum to 1."""
    others = np.delete(np.arange(len(directions)), target)
    closeness = np.abs(directions[others] @ directions[target])
    # Among b=0 volumes, and repeats of a direction, the nearest in time are taken.
    others = others[np.lexsort([np.abs(others - target), -closeness.round(3)])[:_NEIGHBOURS]]
    basis, variances = _basis(directions, b, 8)
    basis = basis[[target, *others]]
    covariance = basis * variances @ basis.T
    weights = np.linalg.solve(covariance[1:, 1:] + np.eye(len(others)), covariance[0, 1:])
    return others, weights.astype(np.float32)


def fill(values: np.ndarray, seen: np.ndarray, directions: np.ndarray, b: BValues) -> np.ndarray:
    """(V, N) values with those not `seen` predicted from the rest of their voxel."""
    basis, variances = _basis(directions, b, 4)
    count = basis.shape[1]
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    normal = (seen @ products).reshape(-1, count, count) + np.diag(1 / variances)
    fitted = np.linalg.solve(normal, ((values * seen) @ basis)[..., None])[..., 0] @ basis.T
    return np.where(seen, values, np.maximum(fitted, 0))


def _basis(directions: np.ndarray, b: BValues, order: int) -> tuple[np.ndarray, np.ndarray]:
    """(N, C) trends and features, and the (C,) variances of their coefficients."""
    parts = trends(b, len(directions)), features(directions, b, order)
    counts = [1, parts[0].shape[1] - 1, parts[1].shape[1]]
    return np.hstack(parts), np.repeat([_LEVEL, _DECAY, _CONTRAST], counts)
