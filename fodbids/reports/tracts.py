"""Draw streamlines with a depth buffer."""

from collections.abc import Sequence

import numpy as np
from nibabel.affines import apply_affine

from fodbids.core.sphere import unit
from fodbids.reports.views import Plane, Stage

_SLAB = 0.025
_DEPTH_LEVELS = 4096


class Segments:
    """The straight pieces of some world-frame streamlines, in the stage's voxel coordinates.

    The longest side of the stage is drawn with so many `pixels`.
    """

    def __init__(self, streamlines: Sequence[np.ndarray], stage: Stage, pixels: int = 520) -> None:
        points = np.concatenate([np.empty((0, 3), np.float32), *streamlines])
        owner = np.repeat(np.arange(len(streamlines)), [len(line) for line in streamlines])
        joined = np.flatnonzero(owner[1:] == owner[:-1])
        voxels = apply_affine(np.linalg.inv(stage.affine).astype(np.float32), points)
        self.stage, self.pixels, self.owner = stage, pixels, owner[joined]
        self.start, self.step = voxels[joined], np.diff(voxels, axis=0)[joined]
        self.colour = np.abs(unit(np.diff(points, axis=0)[joined]))

    def whole(self, plane: Plane, count: int) -> np.ndarray:
        """A picture of the first `count` streamlines."""
        return self._draw(plane, np.flatnonzero(self.owner < count))

    def slab(self, plane: Plane, index: int) -> np.ndarray:
        """A picture of the pieces near one slice."""
        reach = max(_SLAB * self.stage.extent.max() / self.stage.spacing[plane.through], 0.5)
        near = np.abs(self.start[:, plane.through] - index) <= reach
        return self._draw(plane, np.flatnonzero(near))

    def _draw(self, plane: Plane, chosen: np.ndarray) -> np.ndarray:
        stage = self.stage
        zoom = (stage.spacing * self.pixels / stage.extent.max()).astype(np.float32)
        size = np.maximum(np.round(zoom * stage.mask.shape), 1).astype(int)
        width, height = size[plane.right], size[plane.up]
        if not len(chosen):
            return np.zeros((height, width, 3))
        start, step = (self.start[chosen] + 0.5) * zoom, self.step[chosen] * zoom
        facing = np.sign(stage.camera(plane)[2] @ stage.affine[:3, plane.through])
        nearness = facing * start[:, plane.through]
        nearness = (nearness - nearness.min()) / max(np.ptp(nearness), 1e-9)
        # A streamline's own shade sets it off from its parallel neighbours.
        shade = (0.45 + 0.55 * nearness) * (1 - 0.3 * (self.owner[chosen] * 0.618 % 1))
        rgb = (255 * (0.12 + 1.1 * self.colour[chosen]) * shade[:, None]).clip(0, 255)
        # With depth in the high bits, the largest number at a pixel is the nearest colour.
        packed = (nearness * _DEPTH_LEVELS).astype(np.int64) << 24
        packed |= rgb.astype(np.int64) @ [1, 1 << 8, 1 << 16]
        buffer = np.zeros((height + 2) * (width + 2), np.int64)
        dots = int(np.ceil(np.abs(step).max()))
        for share in np.arange(dots, dtype=np.float32) / dots:
            x, y = (
                (start[:, axis] + share * step[:, axis] + 1).clip(0, size[axis] + 1).astype(np.intp)
                for axis in (plane.right, plane.up)
            )
            np.maximum.at(buffer, y * (width + 2) + x, packed)
        picture = buffer.reshape(height + 2, width + 2)[-2:0:-1, 1:-1]
        return (picture[..., None] >> np.array([0, 8, 16]) & 255) / 255
