"""ODFs on an MRI grid from a microscopy volume that need not fit in memory."""

from dataclasses import dataclass
from itertools import product
from typing import Protocol

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes

from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.core.sphere import unit
from fodbids.errors import InputError
from fodbids.microscopy.structure import Scales, gradient, orientations, reach

MAX_ORDER = 20
_MAX_VALUES = 2**30  # in the ODF image: 4 GB


class Volume(Protocol):
    """A 3-D array, or anything that reads a block of one when sliced."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, block: tuple[slice, ...], /) -> np.ndarray: ...


@dataclass(frozen=True)
class OdfGrid:
    """The voxels that get an ODF."""

    shape: tuple[int, ...]
    affine: np.ndarray


@dataclass(frozen=True)
class OdfSettings:
    """How orientations are measured, and which microscopy voxels count."""

    scales: Scales = Scales()
    order: int = MAX_ORDER
    fa_threshold: float = 0.0
    intensity_range: tuple[float, float] | None = None
    chunk: int = 160  # voxels along a block's side, without its halo


@dataclass(frozen=True)
class Odfs:
    """Per grid voxel: the ODF, with integral one, and how many orientations of what FA made it."""

    sh: np.ndarray
    count: np.ndarray
    fa: np.ndarray


def covering_grid(shape: tuple[int, ...], affine: np.ndarray, micrometres: float) -> OdfGrid:
    """Cubic voxels of the given size, laid along a volume's axes from its first corner."""
    step = micrometres / (1000 * voxel_sizes(affine))
    counts = np.floor((np.array(shape) - 0.5) / step).astype(int) + 1
    return OdfGrid(tuple(counts.tolist()), affine @ from_matvec(np.diag(step), (step - 1) / 2))


def sum_harmonics(axes: np.ndarray, labels: np.ndarray, count: int, order: int) -> np.ndarray:
    """(count, C) sums of the basis at (N, 3) axes by label: each axis is a Dirac delta."""
    sums = np.zeros((count, harmonics.coefficient_count(order)))
    by_label = np.argsort(labels, kind="stable")
    for start in range(0, len(labels), 512):
        part = by_label[start : start + 512]
        present, firsts = np.unique(labels[part], return_index=True)
        sums[present] += np.add.reduceat(harmonics.basis(axes[part], order).T, firsts, axis=1).T
    return sums


def interior(shape: tuple[int, ...], affine: np.ndarray, sigma_d: float) -> tuple[slice, ...]:
    """The voxels far enough from every face to have a gradient."""
    margins = reach(sigma_d, affine)
    if (np.array(shape) <= 2 * margins).any():
        raise InputError(
            f"{shape} voxels are too few for a derivative scale of {sigma_d:g} µm, which needs "
            f"more than {tuple((2 * margins).tolist())}: lower --sigma-d or check the voxel size"
        )
    return tuple(slice(margin, size - margin) for margin, size in zip(margins, shape, strict=True))


def estimate_odfs(
    volume: Volume,
    affine: np.ndarray,
    grid: OdfGrid,
    transform: np.ndarray,
    settings: OdfSettings,
    workers: Workers,
) -> Odfs:
    """Pool the orientation of every microscopy voxel in the grid voxel that holds it.

    `transform` takes the volume's world points to the grid's, and turns the orientations too.
    Blocks are read with a halo, so the result does not depend on their size.
    """
    size, columns = int(np.prod(grid.shape)), harmonics.coefficient_count(settings.order)
    if size * columns > _MAX_VALUES:
        raise InputError(
            f"ODFs of order {settings.order} on {grid.shape} voxels would take more than 4 GB: "
            "choose larger MRI voxels or a lower order"
        )
    to_grid = np.linalg.inv(grid.affine) @ transform @ affine
    inner = interior(volume.shape, affine, settings.scales.sigma_d)
    blocks = [b for b in _blocks(inner, settings.chunk) if _touches(b, to_grid, grid.shape)]
    if not blocks:
        raise InputError("the volume lies outside the MRI grid: check the transform's direction")

    def work(part: slice) -> tuple[np.ndarray, ...]:
        points, axes, fa = _measure(volume, affine, blocks[part.start], settings)
        voxels = np.floor(apply_affine(to_grid, points) + 0.5).astype(int)
        inside = ((voxels >= 0) & (voxels < grid.shape)).all(1)
        flat = np.ravel_multi_index(tuple(voxels[inside].T), grid.shape)
        present, labels = np.unique(flat, return_inverse=True)
        axes = unit(axes[inside] @ transform[:3, :3].T)
        sums = sum_harmonics(axes, labels, len(present), settings.order).astype(np.float32)
        return present, sums, np.bincount(labels), np.bincount(labels, fa[inside])

    sh, count, fa = np.zeros((size, columns), np.float32), np.zeros(size), np.zeros(size)
    for present, block_sh, block_count, block_fa in workers.map(work, len(blocks), 1):
        sh[present] += block_sh
        count[present] += block_count
        fa[present] += block_fa
    if not count.any():
        raise InputError(
            "no voxel gave an orientation: the volume is flat or outside the MRI grid, "
            "or the FA threshold or intensity range leaves nothing"
        )
    sh /= np.maximum(count, 1)[:, None]
    fa /= np.maximum(count, 1)
    return Odfs(sh.reshape(*grid.shape, -1), count.reshape(grid.shape), fa.reshape(grid.shape))


def _blocks(region: tuple[slice, ...], chunk: int) -> list[tuple[slice, ...]]:
    cuts = (
        [
            slice(start, min(start + chunk, side.stop))
            for start in range(side.start, side.stop, chunk)
        ]
        for side in region
    )
    return list(product(*cuts))


def _touches(block: tuple[slice, ...], to_grid: np.ndarray, shape: tuple[int, ...]) -> bool:
    corners = apply_affine(to_grid, list(product(*((side.start, side.stop) for side in block))))
    return bool(((corners.max(0) >= -0.5) & (corners.min(0) <= np.array(shape) - 0.5)).all())


def _measure(
    volume: Volume, affine: np.ndarray, block: tuple[slice, ...], settings: OdfSettings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Indices (N, 3), world axes (N, 3) and FA (N,) of the voxels of one block that count."""
    starts, stops = np.array([(side.start, side.stop) for side in block]).T
    halo = settings.scales.halo(affine)
    low = np.maximum(starts - halo, 0)
    values = np.asarray(volume[tuple(map(slice, low, stops + halo))], np.float32)
    region = tuple(map(slice, starts - low, stops - low))
    slopes = gradient(values, affine, settings.scales.sigma_d)
    axes, fa = orientations(slopes, affine, settings.scales.sigma_n, region)
    lowest, highest = settings.intensity_range or (-np.inf, np.inf)
    kept = axes.any(-1) & (fa >= settings.fa_threshold)
    kept &= (values[region] >= lowest) & (values[region] <= highest)
    return np.argwhere(kept) + starts, axes[kept], fa[kept]
