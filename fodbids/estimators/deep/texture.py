"""How a scan's noise and anatomy vary in space, and what its tissues look like.

Denoising and interpolation leave noise that looks small but is shared between neighbours.
These measures let the networks tell such a scan from one that is truly clean.
"""

from dataclasses import dataclass

import numpy as np

from fodbids.core import harmonics
from fodbids.core.calibration import Calibration
from fodbids.core.parallel import Workers
from fodbids.core.scan import Scan
from fodbids.estimators.deep.neighbours import Neighbours

_DEGREE = harmonics.orders(8)
_BY_ORDER = (_DEGREE[:, None] == np.array([2, 4, 6])).astype(np.float32)
_NOISE_AXES = 16
_SAMPLE = 20_000


@dataclass(frozen=True, eq=False)
class Texture:
    """The inputs that networks of later model formats read after those of format 1.

    Attributes
    ----------
    local : (V, L) each shell's brightness, the roughness of each order, and shared noise.
    overall : (P,) the like for the whole scan, with its tissues' contrast and its b-values.
    sampling : (45,) the density of gradient directions, which shows holes in the table.
    """

    local: np.ndarray
    overall: np.ndarray
    sampling: np.ndarray


def measure_texture(
    scan: Scan,
    calibration: Calibration,
    linear: np.ndarray,
    unit: np.ndarray,
    neighbours: Neighbours,
    workers: Workers,
) -> Texture:
    """Describe a scan, given its (V, 45) `linear` fODFs and their (V,) local `unit`."""
    gradients, count = scan.gradients, len(scan.signal)
    weighted = gradients.weighted_shells
    shells = [0, weighted[0], weighted[len(weighted) // 2], weighted[-1]]
    rows = np.searchsorted(calibration.shells, shells)
    white = np.maximum(calibration.white[rows, 0], 1e-30)
    means = np.linalg.pinv(gradients.interpolation())[np.searchsorted((0, *weighted), shells)]
    matrix = np.hstack([4 * np.pi * means.T / white, _noise_axes(scan)])
    matrix = matrix.astype(np.float32)
    plain, noise = np.empty((count, 7), np.float32), np.empty((count, _NOISE_AXES), np.float32)

    def own(part: slice) -> None:
        values = scan.signal[part] @ matrix
        noise[part] = values[:, 4:] / (np.linalg.norm(values[:, 4:], axis=1)[:, None] + 1e-30)
        plain[part, :4] = values[:, :4] / (4 * np.pi)
        plain[part, 4:] = np.sqrt((linear[part] - neighbours.mean(linear, part)) ** 2 @ _BY_ORDER)

    def around(part: slice) -> np.ndarray:
        relative = np.hstack([plain[part], neighbours.mean(plain, part)]) / unit[part, None]
        signed, squared = neighbours.agreement(noise, part)
        logs = np.log(np.clip(relative, 0.02, 50))
        return np.column_stack([logs, np.log(4 * unit[part]), 3 * signed, 8 * squared - 0.5])

    workers.map(own, count)
    local = np.concatenate(workers.map(around, count, 8192), dtype=np.float32)
    contrasts = np.array([calibration.fluid[rows], calibration.grey[rows]])[:, [0, 1, 3]] / white[0]
    edges = np.linalg.norm(scan.affine[:3, :3], axis=0)
    medians, smoothness = workers.together(
        lambda: np.median(local.T[[-2, -1, 11, 12, 13]], axis=1),
        lambda: _smoothness(linear, unit, neighbours),
    )
    overall = [
        *medians[:2],
        *medians[2:] + 1,
        *smoothness,
        *np.log(np.clip(contrasts, 0.02, 12)).ravel() / 2,
        *np.log(np.array(shells[1:]) / 1500),
        np.log(min(gradients.is_b0.sum(), 12)) / 2 - 0.5,
        np.log(min(edges.max() / edges.min(), 6)),
    ]
    sampling = 4 * np.pi * harmonics.basis(gradients.directions[~gradients.is_b0]).mean(0)
    return Texture(local, np.array(overall, np.float32), sampling.astype(np.float32) / 2)


def _noise_axes(scan: Scan) -> np.ndarray:
    """(N, 16) orthonormal or null combinations of volumes in which tissue shows least."""
    gradients = scan.gradients
    # How tissue signals covary, mostly as a tensor's do. The weakest components are the roughest.
    squared = (gradients.directions @ gradients.directions.T) ** 2
    lobes = np.exp(3 * squared) + 1e4 * squared
    weighted = np.flatnonzero(~gradients.is_b0)
    weights = gradients.interpolation()
    vectors = np.linalg.eigh((lobes * (weights @ weights.T))[np.ix_(weighted, weighted)])[1]
    used = int(np.clip(len(weighted) - 6 * len(gradients.weighted_shells), 2, _NOISE_AXES))
    axes = np.zeros((len(lobes), _NOISE_AXES))
    axes[weighted, :used] = vectors[:, :used]
    return axes


def _smoothness(linear: np.ndarray, unit: np.ndarray, neighbours: Neighbours) -> list[float]:
    """How alike order 2 is one and two voxels away, order 4 one away, and how even order 2 is."""
    some = np.arange(0, len(linear), len(linear) // _SAMPLE + 1)
    found = []
    for distance, order in ((1, 2), (2, 2), (1, 4)):
        pairs = neighbours.pairs(some, distance)
        columns = slice(*np.searchsorted(_DEGREE, [order, order + 1]))
        first, second = (linear[rows, columns] / unit[rows, None] for rows in pairs)
        power = float((first**2).sum() + (second**2).sum())
        found.append(6 * float((first * second).sum()) / (power + 1e-30) - 1.5)
    low, high = np.percentile(np.linalg.norm(linear[some, 1:6], axis=1) / unit[some], [25, 90])
    return [*found, 4 * low / (high + 1e-30) - 1]
