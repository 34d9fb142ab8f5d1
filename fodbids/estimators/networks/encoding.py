"""From scans to network inputs, and between fODFs and network outputs."""

import numpy as np

from fodbids.core import harmonics, sphere
from fodbids.core.scan import Scan
from fodbids.estimators.networks.design import Design

OFFSETS = np.indices((3, 3, 3)).reshape(3, -1).T - 1
"""(27, 3) voxel offsets of a patch."""

_SH_SMOOTHING = 1e-5  # Per direction, so that the fit damps each order alike for any table.


def interpolation(
    grid: np.ndarray, directions: np.ndarray, nearest: int = 5, *, skip: int = 0
) -> np.ndarray:
    """Karimi's Eq. 1 as a (grid, directions) matrix, optionally without the `skip` closest."""
    angles = np.radians(sphere.axis_angle(grid[:, None], directions))
    closest = np.argsort(angles, axis=1, kind="stable")[:, skip : skip + nearest]
    matrix = np.zeros_like(angles)
    np.put_along_axis(matrix, closest, 1 / (np.take_along_axis(angles, closest, 1) + 0.1), 1)
    return matrix / matrix.sum(1, keepdims=True)


def encoder(design: Design, directions: np.ndarray) -> np.ndarray:
    """(directions, features) matrix from the attenuation S/S0 to a network's input."""
    grid = sphere.hemisphere(design.signal_grid)
    if not design.signal_order:
        matrix = interpolation(grid, directions)
    else:
        smoothing = _SH_SMOOTHING * len(directions)
        matrix = harmonics.fit_matrix(directions, design.signal_order, smoothing)
        if design.signal_grid:
            matrix = harmonics.basis(grid, design.signal_order) @ matrix
    return matrix.T.astype(np.float32)


def attenuation(scan: Scan) -> np.ndarray:
    """(V, directions) S/S0, kept within 0 to 2 where the b=0 signal is mostly noise."""
    weighted = np.maximum(scan.signal[:, ~scan.gradients.is_b0], 0)
    b0 = np.maximum(scan.b0, 1e-30)[:, None]
    return np.minimum(weighted, 2 * b0) / b0


def footprints(design: Design, mask: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """(V, 27) or (V, 1) rows of the voxels that a network reads to predict each voxel.

    A patch runs along the voxel axes closest to world x, y and z, so the result does not
    depend on how the image is stored. A voxel stands in for its neighbours outside the mask.
    """
    own = np.arange(np.count_nonzero(mask), dtype=np.int32)
    if not design.reads_patches:
        return own[:, None]
    from nibabel.orientations import io_orientation

    world_axis, sign = io_orientation(affine).T.astype(int)
    rows = np.full(np.add(mask.shape, 2), -1, np.int32)
    voxels = np.argwhere(mask) + 1
    rows[tuple(voxels.T)] = own
    found = np.column_stack(
        [rows[tuple((voxels + offset).T)] for offset in OFFSETS[:, world_axis] * sign]
    )
    return np.where(found < 0, own[:, None], found)


def inputs(signal: np.ndarray, rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """(B, voxels, features) inputs from attenuations, B `footprints` and an `encoder`."""
    return (signal[rows.ravel()] @ matrix).reshape(*rows.shape, matrix.shape[1])


def to_targets(design: Design, sh: np.ndarray) -> np.ndarray:
    """What a network should output for (V, 45) fODFs: their shape, with a mean amplitude of 1."""
    if not design.fod_grid:
        return (sh / sh[:, :1]).astype(np.float32)
    amplitudes = np.maximum(sh @ harmonics.basis(sphere.hemisphere(design.fod_grid)).T, 0)
    return (amplitudes / amplitudes.mean(1, keepdims=True)).astype(np.float32)


def to_sh(design: Design, outputs: np.ndarray) -> np.ndarray:
    """(V, 45) fODFs, up to a scale, from a network's outputs."""
    if not design.fod_grid:
        return outputs
    fit = harmonics.fit_matrix(sphere.hemisphere(design.fod_grid), harmonics.DEFAULT_ORDER)
    return np.maximum(outputs, 0) @ fit.T.astype(np.float32)
