"""Family-wise p-values by the method of Freedman and Lane (Winkler et al. 2014).

What the nuisance terms leave is shuffled between the subjects, or has its signs flipped, and the
whole model is fitted again. A subject's gaps go with its values, so every test sees one shuffle.
Signs are flipped as in the wild bootstrap, of residuals that allow for their leverage.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import linalg

from fodbids.core.parallel import Workers
from fodbids.statistics.design import Design
from fodbids.statistics.linear import Estimates, patterns, unshrunk
from fodbids.statistics.variances import indicators

Enhancer = Callable[[np.ndarray], np.ndarray]
"""From the signed (T,) scores of one arrangement to the sizes that are compared."""

_BLOCK = 1024  # tests
_MOST_SCORES = 2**24  # held at once by a thread
_BATCH = 128  # arrangements
_TIE = 1e-4  # an arrangement that only renames the groups must count, whatever the rounding
_SINGULAR = 1e-4
_SIGNS = np.array([-1, 1], np.float32)


class Exchanges:
    """The arrangements that a design allows.

    Subjects change places within their site. Relatives do so among themselves, and together with
    another family of the same `kind`: one that has as many members at each site.
    """

    def __init__(self, design: Design) -> None:
        self._sites, self._families = design.sites, design.families
        members = np.zeros((design.families.max() + 1, design.sites.max() + 1), int)
        np.add.at(members, (design.families, design.sites), 1)
        self.kind = np.unique(members, axis=0, return_inverse=True)[1][design.families]
        self._places = np.argsort(np.lexsort((self._sites, self._families, self.kind)))

    def order(self, rng: np.random.Generator) -> np.ndarray:
        """(N,) whose place each subject takes."""
        own, whole = rng.random((2, len(self.kind)))
        ranks = (self.kind + whole[self._families], self._sites + own)
        return np.lexsort(ranks[::-1])[self._places]

    def signs(self, rng: np.random.Generator) -> np.ndarray:
        """(N,) one for each family."""
        return rng.choice(_SIGNS, len(self.kind))[self._families]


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
    exchanges, by_site = Exchanges(design), np.argsort(design.sites, kind="stable")
    basis, sites = _basis(design)
    tests = np.flatnonzero(np.isfinite(found.f))
    tests = tests[np.argsort(patterns(np.isnan(found.residuals)[tests])[1], kind="stable")]
    whole, blocks = design.basis()[0], []
    for own in np.split(tests, range(_BLOCK, len(tests), _BLOCK)):
        residuals = unshrunk(whole, found.residuals[own]) if flip else found.residuals[own]
        blocks.append(_Block(found, own, residuals[:, by_site], sites))
    seeds = np.random.default_rng(seed).integers(2**63, size=count)

    def work(part: slice) -> np.ndarray:
        # Moving the design under the data is the same as moving the data, and far less to move.
        draw = exchanges.signs if flip else exchanges.order
        drawn = np.array([draw(np.random.default_rng(each))[by_site] for each in seeds[part]])
        bases = basis.take(by_site[None] if flip else drawn, 1)
        pairs = np.concatenate([bases[: row + 1] * bases[row] for row in range(len(bases))])
        signed = np.zeros((len(drawn), len(found.f)), np.float32)
        for block in blocks:
            signed[:, block.tests] = block.scores(bases, pairs, drawn if flip else None)
        return np.array([(enhance or np.abs)(row).max() for row in signed])

    batch = int(np.clip(_MOST_SCORES // len(found.f), 8, _BATCH))
    return np.concatenate(workers.map(work, count, batch))


def family_p(observed: np.ndarray, maxima: np.ndarray) -> np.ndarray:
    """The share of arrangements, the real one among them, whose greatest score is as great."""
    below = np.searchsorted(np.sort(maxima), observed * (1 - _TIE))
    return np.where(np.isnan(observed), np.nan, (len(maxima) - below + 1) / (len(maxima) + 1))


def _basis(design: Design) -> tuple[np.ndarray, list[slice]]:
    """Orthonormal (P, N) rows with the tested last, and the sites whose means they leave out.

    Those means are fitted apart, so that the work hardly grows with their number. The slices are
    of the subjects in the order of their sites.
    """
    basis, known, sites = design.basis()[0], design.nuisance.shape[1], indicators(design.sites)
    shared = sites.T @ design.nuisance
    if not np.allclose(design.nuisance @ shared.T, sites, atol=1e-6):
        return basis.T.astype(np.float32), []
    rest = design.nuisance @ linalg.null_space(shared)
    ends = np.cumsum([0, *np.bincount(design.sites)])
    rows = np.hstack([rest, basis[:, known:]]).T.astype(np.float32)
    return rows, [slice(*own) for own in pairwise(ends)]


class _Block:
    """Some tests' residuals, and the patterns of their gaps."""

    def __init__(
        self, found: Estimates, tests: np.ndarray, residuals: np.ndarray, sites: list[slice]
    ) -> None:
        self.tests, self.freedom = tests, found.freedom[tests].astype(np.float32)
        self.size, self.sites = found.effect.shape[1], sites
        kinds, self.kind = patterns(np.isfinite(residuals))
        self.kinds, self.complete = kinds.T.astype(np.float32), kinds.all()
        self.residuals = np.nan_to_num(residuals).T
        self.scales = [1 / np.sqrt(self.kinds[site].sum(0).clip(1)) for site in sites]

    def scores(self, bases: np.ndarray, pairs: np.ndarray, signs: np.ndarray | None) -> np.ndarray:
        """(B, T) for (P, B, N) `bases`, or for (P, 1, N) ones and (B, N) `signs`.

        `pairs` holds the products of their rows.
        """
        along = _product(bases if signs is None else bases * signs, self.residuals)
        gram = None if self.complete else _product(pairs, self.kinds)
        left, (rows, columns) = np.ones_like(along[0]), np.tril_indices(len(bases))
        for site, scale in zip(self.sites, self.scales, strict=True):
            if signs is not None:  # a shuffle within the site leaves its mean at 0
                mean = signs[:, site] @ self.residuals[site] * scale[self.kind]
                left -= mean**2
            if gram is not None:
                overlap = _product(bases[..., site], self.kinds[site]) * scale
                gram -= overlap[rows] * overlap[columns]
                if signs is not None:
                    along -= overlap.take(self.kind, 2) * mean
        if gram is not None:
            _orthonormalise(along, gram, self.kind)
        explained = np.einsum("qbt,qbt->bt", along[-self.size :], along[-self.size :])
        left = np.maximum(left - np.einsum("kbt,kbt->bt", along, along), 1e-6)
        own = scores(explained / left * (self.freedom / self.size), self.freedom, self.size)
        return np.copysign(own, along[-1]) if self.size == 1 else own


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
        row[i] = (left > _SINGULAR * row[i] + 1e-6) / np.sqrt(np.maximum(left, 1e-6))
        along[i] *= row[i].take(kind, 1)
