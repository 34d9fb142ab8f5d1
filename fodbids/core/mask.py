"""Brain masks: estimated from the scan itself, or brought onto its grid."""

import numpy as np
from scipy import ndimage

THIN = 8
"""An image axis with fewer voxels is a stack of separate slices, which need not be adjacent."""

_LEVEL = 0.35


def brain_mask(b0: np.ndarray, weighted: np.ndarray, voxel_sizes: np.ndarray) -> np.ndarray:
    """Mask the brain in the mean b=0 and mean diffusion-weighted volumes.

    Lengths are taken relative to the object found, so no species is assumed. An image without
    background, such as a crop, is masked whole.
    """
    valid = np.isfinite(b0) & np.isfinite(weighted) & (b0 > 0)
    if not valid.any():
        return valid
    thick = np.array(b0.shape) >= THIN
    b0, weighted = (
        ndimage.gaussian_filter(np.where(valid, np.maximum(volume, 0), 0), 0.6 * thick)
        for volume in (b0, weighted)
    )
    # This product is low in scalp (dark at b=0) and in the eyes (dark when weighted).
    image = np.cbrt(b0) * np.cbrt(weighted) ** 2
    dark, bright = _class_levels(image)
    # Dim voxels are background if they are very dim, or are noise, which b does not attenuate.
    dim = image <= dark
    is_noise = weighted[dim].sum() > 0.7 * b0[dim].sum()
    if dark > (0.8 if is_noise else 0.3) * bright:
        return valid
    rough = image > dark + _LEVEL * (bright - dark)
    fluid = b0 > 0.8 * np.median(b0[rough])
    rough = _with_pools(rough, fluid, thick)
    slices = np.prod(np.array(b0.shape)[~thick])
    width = (_fill(rough, thick).sum() / slices * voxel_sizes[thick].prod()) ** (
        1 / max(thick.sum(), 1)
    )
    extent = width / voxel_sizes * thick
    reach = np.rint(0.05 * extent).astype(int)

    # Receive arrays leave the centre of the head dim, so the level is set again locally.
    tissue = _detached(rough, reach, thick)
    local = _local_mean(image, tissue, 0.12 * extent, bright)
    fluid = b0 > 0.6 * _local_mean(b0, tissue, 0.12 * extent, np.inf)
    rough = _with_pools(image > dark + _LEVEL * (local - dark), fluid, thick)
    tissue = _detached(rough, reach, thick)
    crevices = _shrink(_grow(tissue, 2 * reach), 2 * reach)
    return _fill(_main_pieces(tissue | (crevices & fluid)), thick) & valid


def resample_mask(
    mask: np.ndarray, affine: np.ndarray, grid: tuple[int, ...], grid_affine: np.ndarray
) -> np.ndarray:
    """Nearest-neighbour values of a mask on another grid in the same world space."""
    return ndimage.affine_transform(
        mask.astype(np.uint8),
        np.linalg.solve(affine, grid_affine),
        output_shape=grid,
        order=0,
        mode="grid-constant",
    ).astype(bool)


def _class_levels(image: np.ndarray) -> tuple[float, float]:
    """Typical background and foreground values, split by the isodata rule."""
    values = image.ravel()[:: image.size // 300_000 + 1]
    values = np.minimum(values, np.percentile(values, 99.5) or values.max())
    threshold = values.mean()
    for _ in range(30):
        low = values <= threshold
        if low.all() or not low.any():
            return float(threshold), float(threshold)
        threshold = (values[low].mean() + values[~low].mean()) / 2
    return float(np.median(values[low])), float(np.median(values[~low]))


def _local_mean(
    image: np.ndarray, mask: np.ndarray, radii: np.ndarray, default: float
) -> np.ndarray:
    """A smooth mean of the masked values near each voxel; `default` far from the mask."""
    total, weight = image * mask, mask.astype(np.float32)
    size = 2 * radii.astype(int) + 1
    for _ in range(2):
        total, weight = ndimage.uniform_filter(total, size), ndimage.uniform_filter(weight, size)
    return np.divide(total, weight, out=np.full_like(total, default), where=weight > 1e-3)


def _neighbours(axes: np.ndarray, diagonal: bool = False) -> np.ndarray:
    """A 3 x 3 x 3 structure that reaches along some axes only."""
    structure = ndimage.generate_binary_structure(3, 1 + diagonal)
    for axis in np.flatnonzero(~axes):
        np.moveaxis(structure, axis, 0)[[0, 2]] = False
    return structure


def _grow(mask: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Dilate by a near ball with the given radius along each axis.

    Shifted copies are many times faster here than `ndimage.binary_dilation`.
    """
    nx, ny, nz = mask.shape
    for step in range(reach.max()):
        padded, mask = np.pad(mask, 1), np.zeros_like(mask)
        for x, y, z in np.argwhere(_neighbours(reach > step, diagonal=step % 3 == 1)):
            mask |= padded[x : x + nx, y : y + ny, z : z + nz]
    return mask


def _shrink(mask: np.ndarray, reach: np.ndarray) -> np.ndarray:
    return ~_grow(~mask, reach)


def _detached(mask: np.ndarray, reach: np.ndarray, thick: np.ndarray) -> np.ndarray:
    """Drop what hangs on by thin bridges, unless the whole object is that thin."""
    core = _main_pieces(_shrink(mask, reach))
    if core.sum() < 0.25 * mask.sum():
        return _main_pieces(mask)
    return _grow(core, reach + thick) & mask


def _main_pieces(mask: np.ndarray) -> np.ndarray:
    """The largest connected piece, and any other at least a fifth its size."""
    labels, _ = ndimage.label(mask)
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return (sizes > sizes.max() / 5)[labels]


def _with_pools(mask: np.ndarray, fluid: np.ndarray, thick: np.ndarray) -> np.ndarray:
    """Add fluid that is enclosed in some plane, as ventricles are even at the image's edge."""
    planes = ~np.eye(3, dtype=bool) if thick.all() else [thick]
    return mask | (fluid & np.any([_fill(mask, plane) for plane in planes], axis=0))


def _fill(mask: np.ndarray, thick: np.ndarray) -> np.ndarray:
    """Fill what is enclosed, counting only the thick axes as ways out."""
    labels, count = ndimage.label(~mask, _neighbours(thick))
    enclosed = np.ones(count + 1, bool)
    for axis in np.flatnonzero(thick):
        enclosed[np.take(labels, [0, -1], axis)] = False
    return mask | enclosed[labels]
