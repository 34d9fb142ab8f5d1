"""Family-wise p-values by the method of Freedman and Lane (Winkler et al. 2014).

What the nuisance terms leave is shuffled between the subjects, or has its signs flipped, and the
whole model is fitted again. A subject's gaps go with its values, so every test sees one shuffle.
"""

from collections.abc import Callable, Iterator

import numpy as np

from fodbids.core.parallel import Workers
from fodbids.statistics.design import Design
from fodbids.statistics.linear import Estimates, patterns

Enhancer = Callable[[np.ndarray], np.ndarray]
"""From the signed (T,) scores of one arrangement to the sizes that are compared."""

_BLOCK = 1024  # tests
_MOST_SCORES = 2**24  # held at once by a thread
_BATCH = 128  # arrangements
_TIE = 1e-4  # an arrangement that only renames the groups must count, whatever the rounding
_SINGULAR = 1e-4
_SIGNS = np.array([-1, 1], np.float32)


def scores(f: np.ndarray, freedom: np.ndarray, size: int) -> np.ndarray:
    """F on a scale that tests with few and with many subjects share; nearly |z| if `size` is 1."""
    return np.sqrt((freedom + size / 2 - 1) * np.log1p(f * size / freedom))


def null_maxima(
    design: Design,
    found: Estimates,
    count: int,
    seed: int,
    workers: Workers,
    *,
    flip: bool,
    enhance: Enhancer | None = None,
) -> np.ndarray:
    """The greatest score over all tests, in each of `count` random arrangements."""
    basis, rng = design.basis()[0].astype(np.float32), np.random.default_rng(seed)
    blocks, tests = list(_blocks(found)), len(found.f)
    batch = int(np.clip(_MOST_SCORES // tests, 8, _BATCH))
    seeds = rng.integers(2**63, size=count)

    def arranged(own_seed: int) -> np.ndarray:
        own = np.random.default_rng(own_seed)
        return basis * own.choice(_SIGNS, (len(basis), 1)) if flip else own.permutation(basis)

    def work(part: slice) -> np.ndarray:
        # Moving the design under the data is the same as moving the data, and far less to move.
        bases = np.ascontiguousarray(
            np.transpose([arranged(each) for each in seeds[part]], (2, 0, 1))
        )
        pairs = np.concatenate([bases[: row + 1] * bases[row] for row in range(len(bases))])
        signed = np.zeros((bases.shape[1], tests), np.float32)
        for block in blocks:
            signed[:, block.tests] = block.scores(bases, pairs, design.nuisance.shape[1])
        return np.array([(enhance or np.abs)(row).max() for row in signed])

    return np.concatenate(workers.map(work, count, batch))


def family_p(observed: np.ndarray, maxima: np.ndarray) -> np.ndarray:
    """The share of arrangements, the real one among them, whose greatest score is as great."""
    below = np.searchsorted(np.sort(maxima), observed * (1 - _TIE))
    return np.where(np.isnan(observed), np.nan, (len(maxima) - below + 1) / (len(maxima) + 1))


class _Block:
    """Some tests' residuals, with the patterns of their gaps if they have any."""

    def __init__(self, found: Estimates, tests: np.ndarray) -> None:
        self.tests, self.freedom = tests, found.freedom[tests].astype(np.float32)
        kinds, self.kind = patterns(np.isfinite(found.residuals[tests]))
        self.kinds = None if kinds.all() else kinds.T.astype(np.float32)
        self.residuals = np.nan_to_num(found.residuals[tests]).T

    def scores(self, bases: np.ndarray, pairs: np.ndarray, known: int) -> np.ndarray:
        """(B, T) for the (K + Q, B, N) `bases`, of whose columns `pairs` holds the products."""
        along = _product(bases, self.residuals)
        if self.kinds is not None:
            _orthonormalise(along, _product(pairs, self.kinds), self.kind)
        explained = np.einsum("qbt,qbt->bt", along[known:], along[known:])
        left = np.maximum(1 - np.einsum("kbt,kbt->bt", along, along), 1e-6)
        size = len(along) - known
        own = scores(explained / left * (self.freedom / size), self.freedom, size)
        return np.copysign(own, along[-1]) if size == 1 else own


def _blocks(found: Estimates) -> Iterator[_Block]:
    """The tests that were made, in an order that brings equal gaps together."""
    tests = np.flatnonzero(np.isfinite(found.f))
    tests = tests[np.argsort(patterns(np.isnan(found.residuals)[tests])[1], kind="stable")]
    return (_Block(found, tests[start : start + _BLOCK]) for start in range(0, len(tests), _BLOCK))


def _product(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:2], -1)


def _orthonormalise(along: np.ndarray, gram: np.ndarray, kind: np.ndarray) -> None:
    """Turn projections into those on columns that are orthonormal in each test's own subjects.

    `gram` holds lower triangles, row after row, and is overwritten by their Cholesky factors,
    with the diagonal inverted. A column that depends on the earlier ones gets zeros.
    """
    rows = np.split(gram, np.cumsum(np.arange(1, len(along))))
    for i, row in enumerate(rows):
        for j in range(i):
            row[j] = (row[j] - np.einsum("kbp,kbp->bp", row[:j], rows[j][:j])) * rows[j][j]
            along[i] -= row[j].take(kind, 1) * along[j]
        left = row[i] - np.einsum("kbp,kbp->bp", row[:i], row[:i])
        row[i] = (left > _SINGULAR * row[i] + 1e-12) / np.sqrt(np.maximum(left, 1e-12))
        along[i] *= row[i].take(kind, 1)
