"""Denoising and the removal of Gibbs ringing, by DIPY. Both need the voxels as recorded."""

import numpy as np
from scipy import ndimage

from fodbids.core.parallel import Workers

_SLAB = 12  # slices that one call denoises; the patches of its edges are computed twice
_AROUND = 2  # voxels beyond the mask, which the head may move into


def denoise(data: np.ndarray, mask: np.ndarray, workers: Workers) -> None:
    """MP-PCA of (X, Y, Z, N) `data` near a mask, in place."""
    from dipy.denoise.localpca import mppca

    radius = max(2, int(np.ceil((np.cbrt(data.shape[3] + 1) - 1) / 2)))  # more voxels than volumes
    radii = np.minimum(radius, (np.array(mask.shape) - 1) // 2)
    near, reach = ndimage.maximum_filter(mask, 2 * _AROUND + 1), int(radii[2])

    def work(slab: slice) -> np.ndarray:
        start, stop = max(slab.start - 2 * reach, 0), slab.stop + 2 * reach
        block = np.ascontiguousarray(data[:, :, start:stop])
        with np.errstate(invalid="ignore", divide="ignore"):
            cleaned = mppca(
                block, mask=near[:, :, start:stop], patch_radius=radii, suppress_warning=True
            )
        reached = near[:, :, start:stop] & np.isfinite(cleaned).all(3)
        cleaned[~reached] = block[~reached]
        return cleaned[:, :, slab.start - start : slab.stop - start]

    for number, cleaned in enumerate(workers.map(work, mask.shape[2], _SLAB)):
        data[:, :, number * _SLAB : (number + 1) * _SLAB] = cleaned


def unring(data: np.ndarray, slice_axis: int, workers: Workers) -> None:
    """Remove Gibbs ringing from each slice of (X, Y, Z, N) `data`, in place."""
    from dipy.denoise.gibbs import gibbs_removal

    def work(volume: slice) -> None:
        cleaned = gibbs_removal(data[..., volume.start], slice_axis=slice_axis, inplace=False)
        data[..., volume.start] = cleaned.clip(0)

    workers.map(work, data.shape[3], 1)
