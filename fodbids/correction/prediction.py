"""What the other volumes of a shell say about one: a Gaussian process over directions."""

import numpy as np

from fodbids.core import harmonics

_NEIGHBOURS = 20
_CONTRAST = 5.0  # variance over directions in white matter, in units of the noise's


def features(directions: np.ndarray, b: float, order: int = 8) -> np.ndarray:
    """(N, C) harmonics of orders 2 and up, each scaled by its expected size at this b-value.

    Their products are the covariance between volumes, with a variance of about 1.
    """
    degree = harmonics.orders(order)[1:]
    decay = min(0.03 * (b / 1000) ** 1.3, 0.3)
    return harmonics.basis(directions, order)[:, 1:] * np.sqrt(2.5 * decay ** (degree / 2 - 1))


def modes(directions: np.ndarray, b: float) -> tuple[np.ndarray, np.ndarray]:
    """The N - 1 independent ways in which N volumes can differ from their mean.

    Returns their variances, ascending, and the modes as orthonormal columns.
    """
    differences = np.linalg.svd(np.ones((len(directions), 1)))[0][:, 1:]
    spread = differences.T @ features(directions, b)
    variances, vectors = np.linalg.eigh(spread @ spread.T)
    return np.maximum(variances, 0), differences @ vectors


def predictors(directions: np.ndarray, b: float, target: int) -> tuple[np.ndarray, np.ndarray]:
    """The volumes nearest in direction to `target`, never itself, and weights that sum to 1."""
    others = np.delete(np.arange(len(directions)), target)
    closeness = np.abs(directions[others] @ directions[target])
    # Among b=0 volumes, and repeats of a direction, the nearest in time are taken.
    others = others[np.lexsort([np.abs(others - target), -closeness.round(3)])[:_NEIGHBOURS]]
    basis = features(directions[[target, *others]], b)
    covariance = _CONTRAST * basis @ basis.T + 1e6
    weights = np.linalg.solve(covariance[1:, 1:] + np.eye(len(others)), covariance[0, 1:])
    return others, weights.astype(np.float32)


def fill(values: np.ndarray, seen: np.ndarray, directions: np.ndarray, b: float) -> np.ndarray:
    """(V, N) values with those not `seen` predicted from the rest of their voxel."""
    basis = np.column_stack([np.ones(len(directions)), features(directions, b, 4)])
    count = basis.shape[1]
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    prior = np.diag([1e-9] + [1 / _CONTRAST] * (count - 1))
    normal = (seen @ products).reshape(-1, count, count) + prior
    fitted = np.linalg.solve(normal, ((values * seen) @ basis)[..., None])[..., 0] @ basis.T
    return np.where(seen, values, np.maximum(fitted, 0))
