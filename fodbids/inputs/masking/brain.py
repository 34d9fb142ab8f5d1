"""Brain masks: estimated from the scan itself, or brought onto its grid."""

import numpy as np
from scipy import ndimage

from fodbids.inputs.masking.shapes import detached, fill, grow, main_pieces, shrink

THIN = 8
"""An image axis with fewer voxels is a stack of separate slices, which need not be adjacent."""

_STEEP = 3.0
"""Head arrays shade the brain less than this from side to side."""
_LEVEL = 0.35
_FIRM = 0.6
"""Muscle reaches `_LEVEL` of the brain's brightness but not this, so the face comes loose."""
_ROUNDS = 4
_SMALL = 0.8
"""An object is small if this share of the image is background."""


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
    levels = _background(image, b0, weighted, shrink(valid, thick.astype(int)))
    if levels is None:
        return valid
    dark, bright = levels
    if dark > 0.2 * bright and _share_below(image[valid], dark, bright) > _SMALL:
        # Roots and vessels beside a spinal cord stand out from the noise too, but less.
        dark, bright = dark + (bright - dark) / 4, float(np.median(image[image >= bright]))
    mask = _outline(image, b0, dark, bright, thick, voxel_sizes)
    # Under a surface coil the far side is missed at first, and found once the slope is undone.
    for _ in range(_ROUNDS):
        gain, span = slope(image - dark, mask)
        if span < _STEEP:
            break
        flat = np.maximum(image - dark, 0) / gain
        before, mask = mask, _outline(flat, b0 / gain, 0, np.median(flat[mask]), thick, voxel_sizes)
        if (mask ^ before).sum() < 0.05 * before.sum():
            break
    return mask & valid


def slope(image: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, float]:
    """The exponential ramp that fits an image in a mask, and how many times over it rises there."""
    places = np.argwhere(mask & (image > 0))
    places = places[:: len(places) // 20_000 + 1]
    if len(places) < 100:
        return np.ones(image.shape, np.float32), 1.0
    centre, values = places.mean(0), np.log(image[tuple(places.T)])
    rates = np.linalg.lstsq(places - centre, values - values.mean(), rcond=None)[0]
    low, high = np.percentile((places - centre) @ rates, [1, 99])
    indices = np.indices(image.shape, sparse=True)
    ramp = sum((rates[axis] * (indices[axis] - centre[axis])).astype("f4") for axis in range(3))
    return np.exp(np.clip(ramp, low - 1, high + 1), dtype="f4"), float(np.exp(high - low))


def _background(
    image: np.ndarray, b0: np.ndarray, weighted: np.ndarray, inner: np.ndarray
) -> tuple[float, float] | None:
    """The levels of background and object; None if the object fills the image.

    Dim voxels are background if they are very dim, or are noise, which b does not attenuate.
    `inner` leaves out exact zeros, which around a small object in noise are only padding.
    """

    def is_noise(region: np.ndarray, dark: float, bright: float) -> bool:
        dim = region & (image <= dark)
        # Around a small object, such as a spinal cord, the noise is mixed with muscle.
        kept = 0.55 if _share_below(image[region], dark, bright) > _SMALL else 0.7
        return dark <= 0.8 * bright and weighted[dim].sum() > kept * b0[dim].sum()

    dark, bright = _class_levels(image)
    if dark < 0.02 * bright and inner.any():
        low, high = _class_levels(image[inner])
        mostly_dim = low > 0.2 * high and _share_below(image[inner], low, high) > 0.7
        if mostly_dim and is_noise(inner, low, high):
            return low, high
    found = dark <= 0.3 * bright or is_noise(np.ones_like(inner), dark, bright)
    return (dark, bright) if found else None


def _share_below(values: np.ndarray, dark: float, bright: float) -> float:
    return float((values < (dark + bright) / 2).mean())


def _outline(
    image: np.ndarray,
    b0: np.ndarray,
    dark: float,
    bright: float,
    thick: np.ndarray,
    voxel_sizes: np.ndarray,
) -> np.ndarray:
    """The object that stands out in an image with these levels, with the fluid that it holds."""
    rough = image > dark + _LEVEL * (bright - dark)
    fluid = b0 > 0.8 * np.median(b0[rough])
    rough = _with_pools(rough, fluid, thick)
    slices = np.prod(np.array(b0.shape)[~thick])
    width = (fill(rough, thick).sum() / slices * voxel_sizes[thick].prod()) ** (
        1 / max(thick.sum(), 1)
    )
    extent = width / voxel_sizes * thick
    reach = np.rint(0.05 * extent).astype(int)

    # Receive arrays leave the centre of the head dim, so the level is set again locally.
    firm = _with_pools(image > dark + _FIRM * (bright - dark), fluid, thick)
    tissue = detached(rough, reach, thick, firm)
    local = _local_mean(image, tissue, 0.12 * extent, bright)
    fluid = b0 > 0.6 * _local_mean(b0, tissue, 0.12 * extent, np.inf)
    rough = _with_pools(image > dark + _LEVEL * (local - dark), fluid, thick)
    firm = _with_pools(image > dark + _FIRM * (local - dark), fluid, thick)
    tissue = detached(rough, reach, thick, firm)
    crevices = shrink(grow(tissue, 2 * reach), 2 * reach)
    return fill(main_pieces(tissue | (crevices & fluid)), thick)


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


def _with_pools(mask: np.ndarray, fluid: np.ndarray, thick: np.ndarray) -> np.ndarray:
    """Add fluid that is enclosed in some plane, as ventricles are even at the image's edge."""
    planes = ~np.eye(3, dtype=bool) if thick.all() else [thick]
    return mask | (fluid & np.any([fill(mask, plane) for plane in planes], axis=0))
