"""The field from two images of opposite phase encoding."""

from dataclasses import replace

import numpy as np
from nibabel.affines import from_matvec, voxel_sizes
from threadpoolctl import threadpool_limits

from fodbids.correction.susceptibility.cosines import Cosines
from fodbids.correction.susceptibility.field import (
    Encoding,
    Epi,
    Field,
    UnusableField,
    are_opposed,
    finished,
    foreground,
    movement,
    normalised,
)
from fodbids.correction.susceptibility.pair import Estimate, Level

_SHORTEST = 16
_COARSEST = 10
_MOST_VOXELS = 1_000_000
_STEPS = 4
_SHADINGS = ((25.0, 25.0, 25.0), (3.0, 3.0, 10.0))
_LEAST_CORRELATION, _LEAST_LIKENESS = 0.9, 0.65
_LEAST_GAIN = 0.015
_FREQUENCY_SPREAD = 10.0  # Hz


def opposed_field(scan: Epi, other: Epi) -> Field:
    """The field on the grid of `scan`, or raise `UnusableField`.

    `other` may differ in grid, readout time, contrast and the pose of the head.
    """
    if not are_opposed(*(epi.encoding.direction(epi.affine) for epi in (scan, other))):
        raise UnusableField("the phase encodings are not opposed")
    axis, seconds = scan.encoding.axis, scan.encoding.seconds
    if scan.volume.shape[axis] < _SHORTEST:
        raise UnusableField(f"the scan has under {_SHORTEST} voxels along its phase encoding")
    order = [*(n for n in range(3) if n != axis), axis]
    volume = np.ascontiguousarray(normalised(scan.volume).transpose(order))
    affine = scan.affine[:, [*order, 3]]
    head = foreground(volume)
    box = _Box(head, voxel_sizes(affine))
    first = Epi(volume, box.affine, Encoding(2, seconds))
    to_box = box.affine @ np.linalg.inv(affine)
    second = Epi(normalised(other.volume), to_box @ other.affine, other.encoding)

    with threadpool_limits(1):
        estimate, facts = _fit(first, second, box)
        shift = box.shift(estimate, 0.0)
        # The fit took any move along the phase encoding for a constant field. It is shared out
        # by which is likelier: the head moved as much as it did along the other axes, or the
        # scanner's frequency was off centre.
        moved = facts["Translation"] ** 2 / 8
        off_centre = (_FREQUENCY_SPREAD * seconds * box.sizes[2]) ** 2
        shift = box.shift(estimate, np.median(shift[head]) * moved / (moved + off_centre))
    back = np.argsort(order)
    hz = shift.transpose(back) / float(box.sizes[2] * seconds)
    return finished(hz, scan, head.transpose(back), **facts)


class _Box:
    """The part of the scan that is fitted, and a margin in which the cosines can level out.

    Attributes
    ----------
    affine : voxel indices to mm from the margin's corner.
    """

    def __init__(self, head: np.ndarray, sizes: np.ndarray) -> None:
        if not head.any():
            raise UnusableField("an image is blank")
        filled, self._shape, self.sizes = np.argwhere(head), np.array(head.shape), sizes
        # The other image's head is displaced the other way, and may have moved.
        room = np.ceil(np.ptp(filled, axis=0) * [0.03, 0.03, 0.08]).astype(int) + 1
        self._low = np.maximum(filled.min(0) - room, 0)
        self._count = np.minimum(filled.max(0) + room + 1, self._shape) - self._low
        margin = 0.5 + 0.08 * self._count
        self.sides = (self._count - 1 + 2 * margin) * sizes
        self.affine = from_matvec(np.diag(sizes), (margin - self._low) * sizes)

    def strides(self) -> list[np.ndarray]:
        """The voxels between samples along each axis, from the coarsest level to the finest."""
        levels: list[np.ndarray] = []
        step = self.sizes[2]
        while not levels or self.sides[2] / step >= _COARSEST:
            stride = np.maximum(step / self.sizes, 1)
            if np.prod(self._count / stride) <= _MOST_VOXELS:
                levels.append(stride)
            step *= 2 if levels else 1.2
        return levels[::-1]

    def places(self, stride: np.ndarray) -> list[np.ndarray]:
        """The positions sampled along each axis."""
        first = self._low + (self._count - 1) % stride / 2
        return [
            np.arange(start, stop, step) * size + origin
            for start, stop, step, size, origin in zip(
                first,
                self._low + self._count - 0.99,
                stride,
                self.sizes,
                self.affine[:3, 3],
                strict=True,
            )
        ]

    def shift(self, estimate: Estimate, offset: float) -> np.ndarray:
        """Displacements in mm on the whole grid, for a head `offset` mm further along."""
        at = [
            np.clip(np.arange(count) * size + origin, 0, side)
            for count, size, origin, side in zip(
                self._shape,
                self.sizes,
                self.affine[:3, 3] - [0, 0, offset],
                self.sides,
                strict=True,
            )
        ]
        wavelength = 2 * self.sides / (np.array(estimate.coefficients.shape) - 0.5)
        return Cosines(self.sides, wavelength, at).expand(estimate.coefficients)[0] - float(offset)


def _fit(scan: Epi, other: Epi, box: _Box) -> tuple[Estimate, dict[str, float]]:
    """Fit from coarse to fine, then judge the result."""
    # Freedom in the shading keeps a difference between the images out of the field, but where
    # there is none it hides part of the Jacobian. So both are tried until the last level.
    estimates = [Estimate(np.zeros((1, 1, 1), np.float32), np.eye(4), s) for s in _SHADINGS]
    levels = (Level(scan, other, box.sides, box.places(s), s * box.sizes) for s in box.strides())
    level = next(levels)
    for number, finer in enumerate(levels):
        estimates = [level.improve(each, 3 * _STEPS, matched=number > 0) for each in estimates]
        level = finer
    estimate = level.improve(max(estimates, key=level.likeness), _STEPS, matched=True)

    # The verdict allows little shading, with which any two heads could be made to look alike.
    estimate = replace(estimate, shading=_SHADINGS[0])
    constant = np.zeros_like(estimate.coefficients)
    constant[0, 0, 0] = estimate.coefficients[0, 0, 0]
    before = min(
        _mismatch(*level.images(Estimate(field, pose, estimate.shading)))
        for field, pose in ((0 * constant, np.eye(4)), (constant, estimate.pose))
    )
    first, second, tissue = level.images(estimate)
    after = _mismatch(first, second, tissue)
    correlation = np.corrcoef(first[tissue], second[tissue])[0, 1]
    if not (correlation >= _LEAST_CORRELATION or level.likeness(estimate) >= _LEAST_LIKENESS):
        raise UnusableField(
            f"the two images still differ after the fit (correlation {correlation:.2f}); "
            "check that both are unweighted images of the same head"
        )
    if before - after < _LEAST_GAIN:
        raise UnusableField(
            "the two images agree as well without a field; check that their phase encodings "
            "are really opposed"
        )
    facts = {"MismatchBefore": round(before, 3), "MismatchAfter": round(after, 3)}
    return estimate, facts | movement(estimate.pose, box.sides / 2)


def _mismatch(first: np.ndarray, second: np.ndarray, tissue: np.ndarray) -> float:
    """The root mean square difference of two images, as a share of their mean."""
    first, second = first[tissue], second[tissue]
    return float(np.sqrt(np.mean((first - second) ** 2)) / np.mean((first + second) / 2))
