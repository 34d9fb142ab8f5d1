"""How a scan's grid is laid on the page.

Slices follow the grid, so a tilted slab is shown whole and nothing is resampled. Each voxel axis
takes the name of the nearest world axis. The subject's left is on the left.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, from_matvec, obliquity, voxel_sizes
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

from fodbids.core.sphere import unit

_MARGIN = 3
_THIN = 8


@dataclass(frozen=True)
class Plane:
    """The RAS axes that run to the right of the page, up it, and through it."""

    name: str
    right: int
    up: int
    through: int

    @property
    def labels(self) -> tuple[str, str, str, str]:
        """The letters at the left, right, bottom and top edges."""
        return "LPI"[self.right], "RAS"[self.right], "LPI"[self.up], "RAS"[self.up]

    def cut(self, volume: np.ndarray, index: int) -> np.ndarray:
        """A slice of an arranged volume as a picture: rows run down and columns to the right."""
        return np.moveaxis(volume, self.through, 0)[index].swapaxes(0, 1)[::-1]


AXIAL, CORONAL, SAGITTAL = PLANES = (
    Plane("axial", 0, 1, 2),
    Plane("coronal", 0, 2, 1),
    Plane("sagittal", 1, 2, 0),
)


@dataclass(frozen=True, eq=False)
class Panel:
    """A (rows, columns, 3) picture with values from 0 to 1, and its width and height in mm."""

    rgb: np.ndarray
    size: tuple[float, float]
    plane: Plane | None
    title: str


class Stage:
    """The box around a mask, with its axes put in the order and sense nearest to RAS."""

    def __init__(self, mask: np.ndarray, affine: np.ndarray) -> None:
        self._orientation = io_orientation(affine)
        filled = np.argwhere(apply_orientation(mask, self._orientation))
        low, high = np.maximum(filled.min(0) - _MARGIN, 0), filled.max(0) + _MARGIN + 1
        self._box = tuple(map(slice, low, high))
        to_stored = inv_ornt_aff(self._orientation, mask.shape) @ from_matvec(np.eye(3), low)
        self.affine = affine @ to_stored
        self.mask = self.arrange(mask).astype(bool)
        self.spacing = voxel_sizes(self.affine)
        self.extent = self.spacing * self.mask.shape
        self.centre = np.round(np.median(filled, axis=0) - low).astype(int)

    @property
    def planes(self) -> list[Plane]:
        """The planes worth showing: all three, or of a thin slab the one it lies in."""
        shape = self.mask.shape
        wide = [p for p in PLANES if min(shape[p.right], shape[p.up]) >= _THIN]
        return wide or [min(PLANES, key=lambda plane: shape[plane.through])]

    @property
    def tilt(self) -> float:
        """The largest angle between a voxel axis and its world axis, in degrees."""
        return float(np.degrees(obliquity(self.affine).max()))

    def arrange(self, volume: np.ndarray) -> np.ndarray:
        """A view of a stored (X, Y, Z, ...) volume on the stage. Vectors stay world vectors."""
        return apply_orientation(volume, self._orientation)[self._box]

    def camera(self, plane: Plane) -> np.ndarray:
        """World unit vectors, as rows, that point right, up and at the reader."""
        right, up = unit(self.affine[:3, [plane.right, plane.up]].T)
        return np.array([right, up, np.cross(right, up)])

    def panel(self, rgb: np.ndarray, plane: Plane, index: int | None = None) -> Panel:
        """Label a picture that spans the stage; a slice is titled with its world position."""
        title = plane.name
        if index is not None:
            voxel = np.where(np.arange(3) == plane.through, index, self.centre)
            position = round(apply_affine(self.affine, voxel)[plane.through])
            title = f"{'xyz'[plane.through]} = {position} mm"
        return Panel(rgb, (self.extent[plane.right], self.extent[plane.up]), plane, title)

    def slices(
        self,
        volume: np.ndarray,
        paint: Callable[[np.ndarray], np.ndarray],
        places: Sequence[tuple[Plane, int]] = (),
    ) -> list[Panel]:
        """Painted slices of an arranged volume: the central ones, unless `places` are given."""
        return [
            self.panel(paint(plane.cut(volume, index)), plane, index)
            for plane, index in places or self.central_slices()
        ]

    def central_slices(self) -> list[tuple[Plane, int]]:
        """One slice in each plane, the sagittal one just off the midline; or a slab's series."""
        if len(self.planes) == 1:
            return self.series(3)
        centre = self.centre + [self.mask.shape[0] // 25, 0, 0]
        return [(plane, self._nearest_filled(plane, centre[plane.through])) for plane in PLANES]

    def series(self, count: int) -> list[tuple[Plane, int]]:
        """Up to `count` slices of the first plane, spread through the mask."""
        plane = self.planes[0]
        shares = np.linspace(0.07, 0.95, count)
        indices = np.quantile(np.nonzero(self.mask)[plane.through], shares, method="nearest")
        return [(plane, int(index)) for index in np.unique(indices)]

    def _nearest_filled(self, plane: Plane, index: int) -> int:
        filled = np.flatnonzero(self.mask.any((plane.right, plane.up)))
        return int(filled[np.abs(filled - index).argmin()])
