"""The volumes of a run, or of several merged runs, read without holding the whole image."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from nibabel.affines import voxel_sizes

from fodbids.core.frames import image_axes, same_grid
from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.io.images import Image

_HELD_VALUES = 64_000_000
_LATTICE = 48
_MOST_TILT = 15  # degrees; registration reaches about so far


class Series:
    """Images on one grid, end to end. Small ones are decompressed once, large ones per pass.

    Images that will be `aligned` may have been planned apart: each is taken to lie on the first's
    grid, so that the difference becomes one more move of the head.

    Attributes
    ----------
    part : (N,) the image that each volume is from.
    lattice : the slices that pick the voxels of `coarse` from a volume.
    """

    def __init__(self, images: Sequence[Image], aligned: bool = False) -> None:
        first = images[0]
        for image in images:
            if len(image.shape) > 4 and image.count != max(image.shape[3:]):
                raise InputError(f"{image.path}: has {len(image.shape)} dimensions, not 4")
            near = aligned and _is_replanned(first.affine, image.affine)
            if image.grid != first.grid or not (
                near or same_grid(first.grid, first.affine, image.affine)
            ):
                raise InputError(
                    f"{image.path}: is not on the grid of {first.path.name}, so the two cannot "
                    "be merged; align them first or fit them separately"
                )
        self.images = images
        self.part = np.repeat(np.arange(len(images)), [image.count for image in images])
        self.lattice = tuple(slice(None, None, -(-size // _LATTICE)) for size in first.grid)
        self._held: list[np.ndarray] = []
        self._coarse: np.ndarray | None = None

    @property
    def coarse(self) -> np.ndarray:
        """(x, y, z, N) values on the lattice, zero where not finite. Any pass gathers them."""
        if self._coarse is None:
            self.means()
        assert self._coarse is not None
        return self._coarse

    def means(self, *groups: np.ndarray) -> list[np.ndarray]:
        """The mean of the volumes that each (N,) boolean array selects."""
        grid = self.images[0].grid
        if not self._held and math.prod(grid) * len(self.part) <= _HELD_VALUES:
            self._held = list(self._read())
        means = [np.zeros(grid, np.float32, order="F") for _ in groups]
        for index, volume in enumerate(self._volumes()):
            for mean, group in zip(means, groups, strict=True):
                if group[index]:
                    mean += _finite(volume) / np.float32(group.sum())
        return means

    def masked(
        self, mask: np.ndarray, volumes: np.ndarray, workers: Workers | None = None
    ) -> np.ndarray:
        """(V, len(volumes)) values inside a mask. This is a last pass: it frees what is held."""
        inside = np.ravel_multi_index(np.nonzero(mask), mask.shape, order="F")
        signal = np.empty((len(inside), len(volumes)), np.float32)
        columns = {int(volume): column for column, volume in enumerate(volumes)}
        for index, volume in enumerate((workers or Workers()).ahead(iter(self._volumes()))):
            if index in columns:
                signal[:, columns[index]] = volume.ravel("F")[inside]
        self._held = []
        return signal

    def whole(self, volumes: np.ndarray) -> np.ndarray:
        """(X, Y, Z, len(volumes)) values, zero where not finite. This too is a last pass."""
        data = np.empty((*self.images[0].grid, len(volumes)), np.float32, order="F")
        columns = {int(volume): column for column, volume in enumerate(volumes)}
        for index, volume in enumerate(self._volumes()):
            if index in columns:
                data[..., columns[index]] = _finite(volume)
        self._held = []
        return data

    def _volumes(self) -> Iterable[np.ndarray]:
        return self._held or self._read()

    def _read(self) -> Iterator[np.ndarray]:
        coarse = []
        for image in self.images:
            for volume in image.volumes():
                coarse.append(_finite(volume[self.lattice].copy()))
                yield volume
        self._coarse = np.stack(coarse, -1)


def _is_replanned(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two affines differ only by a shift and a modest tilt."""
    cosines = np.diag(image_axes(first).T @ image_axes(second))
    alike = np.allclose(voxel_sizes(first), voxel_sizes(second), rtol=1e-3)
    return alike and cosines.min() > np.cos(np.radians(_MOST_TILT))


def _finite(volume: np.ndarray) -> np.ndarray:
    finite = np.isfinite(volume)
    return volume if finite.all() else np.where(finite, volume, 0)
