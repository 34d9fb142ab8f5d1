"""The field from two images of opposite phase encoding."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy import ndimage
from threadpoolctl import threadpool_limits

from fodbids.correction.rigid import align
from fodbids.correction.susceptibility.field import (
    Encoding,
    Epi,
    Field,
    UnusableField,
    are_opposed,
    coverage,
    finished,
    foreground,
    movement,
    normalised,
)
from fodbids.correction.susceptibility.pair import Estimate, Level
from fodbids.spaces.cosines import Cosines

_SHORTEST = 16
_COARSEST = 10
_MOST_VOXELS, _TRIAL_VOXELS = 1_000_000, 30_000
_STEPS = 4
_SHADINGS = ((25.0, 25.0, 25.0), (3.0, 3.0, 10.0))
_LEAST_CORRELATION, _LEAST_LIKENESS = 0.9, 0.65
_LEAST_GAIN = 0.015
# A true field leaves a tenth of the mismatch, or up to half between images of other contrast.
# One that leaves more than this share must also beat fields along the other axes.
_CONVINCING = 0.25
_BETTER_AXIS, _AS_GOOD_AXIS = 0.6, 0.85  # ratios of the mismatch that two axes leave
_DROPOUT = 0.75  # of the signal in the slices either side
_HEAD_RADIUS = 50.0  # mm
_SAME_POLARITY = "check that their phase encodings are really opposed"
_FREQUENCY_SPREAD = 10.0  # Hz


def opposed_field(scan: Epi, other: Epi) -> Field:
    """The field on the grid of `scan`, or raise `UnusableField`.

    `other` may differ in grid, readout time, contrast and the pose of the head.
    """
    if not are_opposed(*(epi.encoding.direction(epi.affine) for epi in (scan, other))):
        raise UnusableField("the phase encodings are not opposed")
    axis = scan.encoding.axis
    if scan.volume.shape[axis] < _SHORTEST:
        raise UnusableField(f"the scan has under {_SHORTEST} voxels along its phase encoding")
    doubts = coverage(_share_in_view(scan, other))
    sound = _bridged(scan), _bridged(other)
    if sound[0] is not scan or sound[1] is not other:
        doubts += ("slices that had lost signal were filled in from their neighbours for the fit",)
    scan, other = sound
    with threadpool_limits(1):
        fit = _Fit(scan, other, _MOST_VOXELS)
        before, after = fit.mismatch_without(), fit.mismatch()
        convincing = after < _CONVINCING * before
        if before - after < _LEAST_GAIN:
            fit.require_alike()
            raise UnusableField(f"the two images agree as well without a field; {_SAME_POLARITY}")
        left = {} if convincing else _left_by_axis(scan, other)
        own = left.pop(axis, np.inf)
        if left and left[best := min(left, key=left.__getitem__)] < _BETTER_AXIS * own:
            raise UnusableField(
                f"a field along {'ijk'[best]} explains the two images far better than one along "
                f"{'ijk'[axis]}; check the axis of PhaseEncodingDirection in both sidecars"
            )
        fit.require_alike()
        if left and own > _AS_GOOD_AXIS * max(left.values()):
            raise UnusableField(f"a field along any axis fits about as well; {_SAME_POLARITY}")
        moves = movement(fit.estimate.pose, fit.box.sides / 2)
        hz, head = fit.hertz(moves["Translation"])
    facts = {"MismatchBefore": round(before, 3), "MismatchAfter": round(after, 3)}
    field = finished(hz, scan, head, **facts, **moves)
    # A head that moves changes its own distortion, by up to about half as much.
    moved = moves["Translation"] + np.radians(moves["Rotation"]) * _HEAD_RADIUS
    if not convincing and field.facts["Shift95"] < moved / 2:
        raise UnusableField(
            f"the head's move between the images could explain it; {_SAME_POLARITY}"
        )
    return replace(field, doubts=doubts)


def _share_in_view(scan: Epi, other: Epi) -> float:
    """The share of the scan's head that lies in the other image, by their headers."""
    head = np.argwhere(foreground(normalised(scan.volume)))
    voxels = np.rint(apply_affine(np.linalg.solve(other.affine, scan.affine), head))
    return float(((voxels >= 0) & (voxels < other.volume.shape)).all(1).sum() / max(len(head), 1))


def _bridged(epi: Epi) -> Epi:
    """The image itself, or a copy with its dropped slices interpolated from the sound ones.

    No field changes the sum of a slice, since it moves signal only within it.
    """
    for axis in {0, 1, 2} - {epi.encoding.axis}:
        slices = np.moveaxis(normalised(epi.volume), axis, 0)
        if min(slices.shape[1:]) < _SHORTEST:  # the sum of a strip varies with the anatomy
            continue
        sums = slices.sum((1, 2))
        usual = ndimage.grey_closing(sums, 4)
        if (dropped := (sums < _DROPOUT * usual) & (usual > usual.max() / 2)).any():
            sound = np.flatnonzero(~dropped)
            places = np.interp(np.arange(len(sums)), sound, np.arange(len(sound)))
            share = (places % 1).astype(np.float32)[:, None, None]
            low, high = (slices[sound[end(places).astype(int)]] for end in (np.floor, np.ceil))
            return replace(epi, volume=np.moveaxis(low + share * (high - low), 0, axis))
    return epi


def _left_by_axis(scan: Epi, other: Epi) -> dict[int, float]:
    """The mismatch after a quick fit along each axis. The wrong axes serve as controls."""
    left = {}
    for axis in np.flatnonzero(np.array(scan.volume.shape) >= _SHORTEST).tolist():
        own = Encoding(axis, scan.encoding.seconds)
        along = own.direction(scan.affine) @ other.affine[:3, :3] / voxel_sizes(other.affine)
        nearest = int(np.abs(along).argmax())
        opposite = Encoding(nearest, -np.copysign(other.encoding.seconds, along[nearest]))
        pair = replace(scan, encoding=own), replace(other, encoding=opposite)
        with suppress(UnusableField):
            left[axis] = _Fit(*pair, _TRIAL_VOXELS).mismatch()
    return left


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

    def strides(self, voxels: int) -> list[np.ndarray]:
        """The voxels between samples along each axis, from the coarsest level to the finest."""
        levels: list[np.ndarray] = []
        step = self.sizes[2]
        while not levels or self.sides[2] / step >= _COARSEST:
            stride = np.maximum(step / self.sizes, 1)
            if np.prod(self._count / stride) <= voxels:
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


class _Fit:
    """A pair fitted from coarse to fine, on at most some voxels, with the phase encoding last."""

    def __init__(self, scan: Epi, other: Epi, voxels: int) -> None:
        axis = scan.encoding.axis
        self._order = [*(n for n in range(3) if n != axis), axis]
        volume = np.ascontiguousarray(normalised(scan.volume).transpose(self._order))
        affine = scan.affine[:, [*self._order, 3]]
        self._head = foreground(volume)
        box = self.box = _Box(self._head, voxel_sizes(affine))
        to_box = box.affine @ np.linalg.inv(affine)
        pair = self._pair = (
            Epi(volume, box.affine, Encoding(2, scan.encoding.seconds)),
            Epi(normalised(other.volume), to_box @ other.affine, other.encoding),
        )
        # Freedom in the shading keeps a difference between the images out of the field, but where
        # there is none it hides part of the Jacobian. So both are tried until the last level.
        estimates = [Estimate(np.zeros((1, 1, 1), np.float32), np.eye(4), s) for s in _SHADINGS]
        levels = (
            Level(*pair, box.sides, box.places(s), s * box.sizes) for s in box.strides(voxels)
        )
        level = next(levels)
        for number, finer in enumerate(levels):
            estimates = [level.improve(each, 3 * _STEPS, matched=number > 0) for each in estimates]
            level = finer
        estimate = level.improve(max(estimates, key=level.likeness), _STEPS, matched=True)
        # The verdict allows little shading, with which any two heads could be made to look alike.
        self.level, self.estimate = level, replace(estimate, shading=_SHADINGS[0])
        self._images = level.images(self.estimate)

    def hertz(self, translation: float) -> tuple[np.ndarray, np.ndarray]:
        """The field and the head on the scan's grid, given the head's move across the encoding."""
        box, back = self.box, np.argsort(self._order)
        per_hertz = float(box.sizes[2] * self._pair[0].encoding.seconds)
        # The fit took any move along the phase encoding for a constant field. It is shared out
        # by which is likelier: the head moved as much as it did along the other axes, or the
        # scanner's frequency was off centre.
        moved, off_centre = translation**2 / 8, (_FREQUENCY_SPREAD * per_hertz) ** 2
        constant = np.median(box.shift(self.estimate, 0.0)[self._head])
        shift = box.shift(self.estimate, constant * moved / (moved + off_centre))
        return shift.transpose(back) / per_hertz, self._head.transpose(back)

    def mismatch(self) -> float:
        """How much the corrected images differ."""
        return _mismatch(*self._images)

    def mismatch_without(self) -> float:
        """How much they differ with no field, if the head may have moved between them."""
        first, second = self._pair
        none = np.zeros_like(self.estimate.coefficients)
        moved = align(first.volume, first.affine, second.volume, second.affine, self._head)
        return min(
            _mismatch(*self.level.images(Estimate(none, pose, _SHADINGS[0])))
            for pose in (np.eye(4), moved)
        )

    def require_alike(self) -> None:
        """Raise `UnusableField` unless the corrected images show one head in one contrast."""
        first, second, tissue = self._images
        correlation = np.corrcoef(first[tissue], second[tissue])[0, 1]
        if not (
            correlation >= _LEAST_CORRELATION
            or self.level.likeness(self.estimate) >= _LEAST_LIKENESS
        ):
            raise UnusableField(
                f"the two images still differ after the fit (correlation {correlation:.2f}); "
                "check that both are unweighted images of the same head"
            )


def _mismatch(first: np.ndarray, second: np.ndarray, tissue: np.ndarray) -> float:
    """The root mean square difference of two images, as a share of their mean."""
    first, second = first[tissue], second[tissue]
    return float(np.sqrt(np.mean((first - second) ** 2)) / np.mean((first + second) / 2))
