"""Brain masks: estimated from the scan itself, or brought onto its grid."""

import numpy as np
from scipy import ndimage

THIN = 8
"""An image axis with fewer voxels is a stack of separate slices, which need not be adjacent."""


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
    # The geometric mean is low in scalp (dark at b=0) and in the eyes (dark when weighted).
    image = np.cbrt(b0) * np.cbrt(weighted) ** 2
    dark, bright = _class_levels(image)
    if dark > 0.5 * bright:
        return valid
    rough = _fill(image > dark + 0.35 * (bright - dark), thick)
    dimensions = max(int(thick.sum()), 1)
    slices = np.prod(np.array(b0.shape)[~thick])
    width = (rough.sum() / slices * voxel_sizes[thick].prod()) ** (1 / dimensions)
    reach = np.rint(0.04 * width / voxel_sizes).astype(int) * thick
    core = _main_pieces(ndimage.binary_erosion(rough, _ball(reach), border_value=1))
    if core.sum() < 0.25 * rough.sum():
        return rough & valid
    grown = ndimage.binary_dilation(core, _ball(reach))
    step = _ball(thick.astype(int))
    grown = ndimage.binary_dilation(grown, step, mask=rough)
    return _fill(grown, thick) & valid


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


def _ball(radii: np.ndarray) -> np.ndarray:
    offsets = np.indices(2 * radii + 1).T - radii
    return (((offsets / np.maximum(radii, 1)) ** 2).sum(-1) <= 1).T


def _main_pieces(mask: np.ndarray) -> np.ndarray:
    """The largest connected piece, and any other at least a fifth its size."""
    labels, _ = ndimage.label(mask)
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return (sizes > sizes.max() / 5)[labels]


def _fill(mask: np.ndarray, thick: np.ndarray) -> np.ndarray:
    """Fill what is enclosed, counting only the thick axes as ways out."""
    labels, count = ndimage.label(
        ~mask, np.pad(_ball(thick.astype(int)), [(int(not t),) * 2 for t in thick])
    )
    enclosed = np.ones(count + 1, bool)
    for axis in np.flatnonzero(thick):
        enclosed[np.take(labels, [0, -1], axis)] = False
    return mask | enclosed[labels]
