"""The off-resonance field, and how it moves signal along the phase-encoding axis."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage
from scipy.spatial.transform import Rotation

STEEPEST = 0.95
"""A displacement's slope stays above minus this, so that no two voxels change places."""

_OPPOSED = -0.7
_MOST_DEGREES = 20.0
_LEAST_COVERED, _WELL_COVERED = 0.5, 0.8


@dataclass(frozen=True)
class Encoding:
    """The voxel axis of phase encoding, and the total readout time, negative for `i-` and such.

    A field of f Hz moves signal by f * `seconds` voxels along `axis`.
    """

    axis: int
    seconds: float

    def direction(self, affine: np.ndarray) -> np.ndarray:
        """The world unit vector along which a positive field moves signal."""
        return np.sign(self.seconds) * affine[:3, self.axis] / voxel_sizes(affine)[self.axis]


@dataclass(frozen=True, eq=False)
class Epi:
    """An (X, Y, Z) unweighted echo-planar image as acquired."""

    volume: np.ndarray
    affine: np.ndarray
    encoding: Encoding


@dataclass(frozen=True, eq=False)
class Field:
    """The field of a scan, or the reason that it has none.

    Attributes
    ----------
    hz : (X, Y, Z) float32 on the scan's grid, at undistorted positions, or None.
    facts : JSON-ready; docs/correction.md lists the keys.
    note : why there is no field, or what was assumed.
    warnings : sentences on field maps that were found but could not be used.
    doubts : clauses on what may be wrong with the field even so.
    """

    hz: np.ndarray | None = None
    encoding: Encoding | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    note: str | None = None
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


class UnusableField(ValueError):
    """Images gave no field that can be trusted. The message is a clause that says why."""


def are_opposed(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two world directions of phase encoding are within 45 degrees of opposite."""
    return bool(first @ second < _OPPOSED)


def undistort(volume: np.ndarray, hz: np.ndarray, encoding: Encoding) -> np.ndarray:
    """A volume with its signal put back, by linear interpolation: enough to compare images."""
    axis, shift = encoding.axis, hz * np.float32(encoding.seconds)
    place = np.clip(_indices(shift, axis) + shift, 0, volume.shape[axis] - 1)
    below = np.minimum(place.astype(np.intp), volume.shape[axis] - 2)
    low, high = (np.take_along_axis(volume, below + step, axis) for step in (0, 1))
    return (low + (place - below).astype(np.float32) * (high - low)) * (
        1 + np.gradient(shift, axis=axis)
    )


def finished(hz: np.ndarray, scan: Epi, head: np.ndarray, **facts: Any) -> Field:
    """A field that folds nowhere, with the size of its displacements inside `head`."""
    axis, seconds = scan.encoding.axis, scan.encoding.seconds
    # Where the displacement falls too steeply, the mean of its two monotone envelopes is taken.
    ramp = STEEPEST * _indices(hz, axis)
    place = hz * seconds + ramp
    upper = np.maximum.accumulate(place, axis)
    lower = np.flip(np.minimum.accumulate(np.flip(place, axis), axis), axis)
    shift = (upper + lower) / 2 - ramp
    millimetres = np.abs(shift[head]) * voxel_sizes(scan.affine)[axis]
    facts |= {
        "Shift95": round(float(np.percentile(millimetres, 95)), 2),
        "ShiftMax": round(float(millimetres.max()), 2),
    }
    return Field((shift / seconds).astype(np.float32), scan.encoding, facts)


def movement(pose: np.ndarray, centre: np.ndarray) -> dict[str, float]:
    """How far a fitted (4, 4) `pose` moves a head, in mm and degrees, if that is credible."""
    degrees = float(np.degrees(Rotation.from_matrix(pose[:3, :3]).magnitude()))
    if degrees > _MOST_DEGREES:
        raise UnusableField(f"the fit diverged, turning the head by {degrees:.0f} degrees")
    distance = float(np.linalg.norm(apply_affine(pose, centre) - centre))
    return {"Translation": round(distance, 2), "Rotation": round(degrees, 2)}


def coverage(share: float) -> tuple[str, ...]:
    """A warning if a field was measured in only this share of the head, or `UnusableField`."""
    if not share:
        raise UnusableField("the images do not overlap")
    if share < _LEAST_COVERED:
        raise UnusableField(f"it covers only {share:.0%} of the head")
    if share < _WELL_COVERED:
        return (f"it covers only {share:.0%} of the head, and is extrapolated to the rest",)
    return ()


def normalised(volume: np.ndarray) -> np.ndarray:
    """Finite, non-negative float32 values, about 1 in tissue."""
    volume = np.nan_to_num(volume.astype(np.float32), posinf=0, neginf=0).clip(0)
    values = volume.ravel()[:: volume.size // 200_000 + 1]
    tissue = values[values > 0.15 * np.percentile(values, 99.5)]
    if not len(tissue) or not np.ptp(values):
        raise UnusableField("an image is blank")
    return volume / np.float32(np.median(tissue))


def foreground(image: np.ndarray) -> np.ndarray:
    """Where a normalised image has signal."""
    return ndimage.uniform_filter(image, 3) > 0.35


def likeness(first: np.ndarray, second: np.ndarray, inside: np.ndarray) -> float:
    """The mean squared correlation in small patches, which holds between any two contrasts."""
    a, b, aa, bb, ab = (
        ndimage.uniform_filter(volume, 5)[inside]
        for volume in (first, second, first * first, second * second, first * second)
    )
    return float(np.mean((ab - a * b) ** 2 / ((aa - a * a + 1e-3) * (bb - b * b + 1e-3))))


def _indices(volume: np.ndarray, axis: int) -> np.ndarray:
    shape = [-1 if other == axis else 1 for other in range(3)]
    return np.arange(volume.shape[axis], dtype=np.float32).reshape(shape)
