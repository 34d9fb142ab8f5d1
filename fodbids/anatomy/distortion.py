"""Susceptibility distortion from an anatomical image, for a scan that has no field map."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage

from fodbids.anatomy.alignment import Alignment, levels, rough_match
from fodbids.anatomy.imitation import Contrasts
from fodbids.anatomy.matching import Anatomical, Box, Match

_NO_FIELD = np.zeros((1, 1, 1), np.float32)
_LEAST_GAIN = 0.01  # of likeness; an undistorted scan gains less by the field's freedom alone
_OTHER_AXIS_MARGIN = 0.005
_STILL_MM = 1.5
_MOST_DETUNING_MM = 4.0  # a scanner's centre frequency moves a whole brain by less: about 30 Hz
_HEAD_RADIUS_MM = 50.0


@dataclass(frozen=True, eq=False)
class Unwarping:
    """A displacement along one voxel axis, and the evidence for it.

    Attributes
    ----------
    shift : (X, Y, Z) voxels by which the signal of each undistorted position was moved.
    before, after : the scan's alignment without it and with it.
    gains : for each voxel axis, the likeness that a rough displacement along it adds.
    """

    shift: np.ndarray
    before: Alignment
    after: Alignment
    gains: tuple[float, ...]
    axis: int

    @property
    def doubt(self) -> str | None:
        """A clause on why it must not be applied, if it must not."""
        if not self.before.is_sound:
            return "that image does not match the scan"
        if (likelier := self._likelier_axis) is not None:
            return (
                f"the scan seems distorted along its axis {'ijk'[likelier]}, not "
                f"{'ijk'[self.axis]}; check its phase encoding"
            )
        return "the scan fits that image no better for it" if self.is_slight else None

    @property
    def is_slight(self) -> bool:
        """Whether all that is wrong with it is that the scan has too little distortion to show."""
        gain = self.after.likeness - self.before.likeness
        return self.before.is_sound and self._likelier_axis is None and gain < _LEAST_GAIN

    @property
    def _likelier_axis(self) -> int | None:
        best = int(np.argmax(self.gains))
        return (
            best if self.gains[best] > max(self.gains[self.axis], 0) + _OTHER_AXIS_MARGIN else None
        )


def unwarp(scan: Contrasts, anatomy: Anatomical, axis: int) -> Unwarping:
    """Fit the pose and a smooth displacement along a voxel axis together."""
    coarse, fine = levels(scan, anatomy, Box(scan, axis))
    rigid = rough_match(coarse)
    before = Alignment.of(scan, fine, fine.improve(rigid, 3))
    gains = []
    for other in range(3):
        level = coarse if other == axis else levels(scan, anatomy, Box(scan, other))[0]
        still = Match(before.transform @ level.box.to_world, _NO_FIELD)
        bent = level.improve(still, 6)
        gains.append(level.likeness(bent) - level.likeness(still))
        if other == axis:
            match = bent
    match = fine.improve(match, 8)
    after = Alignment.of(scan, fine, match)
    shift, size = fine.displacement(match, scan.mask.shape), voxel_sizes(scan.affine)[axis]
    offset = _offset(np.median(shift[scan.mask]), after, scan.affine[:3, axis] / size)
    along = np.eye(3)[axis] * offset / size
    shift = (ndimage.shift(shift, along, order=1, mode="nearest") - offset) / size
    return Unwarping(shift, before, after, tuple(gains), axis)


def _offset(median: float, pose: Alignment, direction: np.ndarray) -> float:
    """The part of a displacement, in mm, that is taken for a move of the head instead.

    The two look alike. If the head has not moved in any other way, the headers are believed.
    Otherwise the median displacement is taken to be zero, at which a scanner's tuning aims.
    """
    along = float(pose.translation @ direction)
    moves = [*(pose.translation - along * direction), *np.radians(pose.rotation) * _HEAD_RADIUS_MM]
    still = np.linalg.norm(moves) < _STILL_MM and abs(median - along) < _MOST_DETUNING_MM
    return along if still else median
