"""The field from a map that was measured apart from the scan, such as by gradient echoes."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage
from threadpoolctl import threadpool_limits

from fodbids.correction.rigid import align
from fodbids.correction.susceptibility.field import (
    Epi,
    Field,
    UnusableField,
    finished,
    foreground,
    likeness,
    movement,
    normalised,
    undistort,
)
from fodbids.correction.susceptibility.phase import unwrap

_LEAST_COHERENCE = 0.5
_LEAST_COVERED = 0.5
_WORSE = 0.98


@dataclass(frozen=True, eq=False)
class FieldMap:
    """(X, Y, Z) Hz at undistorted positions, valid in `mask`, with an image of the head there."""

    hz: np.ndarray
    mask: np.ndarray
    affine: np.ndarray
    magnitude: np.ndarray | None = None


def from_hertz(hz: np.ndarray, magnitude: np.ndarray | None, affine: np.ndarray) -> FieldMap:
    """A map that needs no unwrapping. Without a magnitude, zeros are taken to be background."""
    valid = np.isfinite(hz) & (hz != 0)
    mask = _head(valid if magnitude is None else valid & _bright(magnitude))
    return FieldMap(_despiked(np.where(mask, hz, 0), mask), mask, affine, magnitude)


def from_phase(
    phase: np.ndarray, seconds: float, magnitude: np.ndarray | None, affine: np.ndarray
) -> FieldMap:
    """The map of a phase difference in radians between echoes that are `seconds` apart."""
    # The change of phase from voxel to voxel is steady in tissue, however steep, and random in air.
    wave = np.exp(1j * phase)
    steadiness = [
        np.abs(ndimage.uniform_filter(wave * np.roll(wave, 1, axis).conj(), 3)) for axis in range(3)
    ]
    steady = np.mean(steadiness, 0) > _LEAST_COHERENCE
    blanked = ndimage.maximum_filter(phase, 3) == ndimage.minimum_filter(phase, 3)
    mask = _head(steady & (~blanked if magnitude is None else _bright(magnitude)))
    hz = unwrap(phase, mask) / np.float32(2 * np.pi * seconds)
    return FieldMap(_despiked(hz, mask), mask, affine, magnitude)


def mapped_field(scan: Epi, found: FieldMap) -> Field:
    """The map brought to the grid and pose of `scan`, or raise `UnusableField`."""
    b0 = normalised(scan.volume)
    head, hz = foreground(b0), _extended(found)

    def placed(volume: np.ndarray, pose: np.ndarray, mode: str = "nearest") -> np.ndarray:
        matrix = np.linalg.solve(found.affine, pose @ scan.affine)
        return ndimage.affine_transform(volume, matrix, 0, b0.shape, np.float32, 1, mode)

    def covered(pose: np.ndarray) -> np.ndarray:
        inside = head & (placed(found.mask.astype(np.float32), pose, "grid-constant") > 0.5)
        if inside.sum() < _LEAST_COVERED * head.sum():
            raise UnusableField(f"it covers only {inside.sum() / head.sum():.0%} of the head")
        return inside

    if found.magnitude is None:
        return finished(placed(hz, np.eye(4)), scan, covered(np.eye(4)))
    magnitude = normalised(found.magnitude)

    def match(sign: int, pose: np.ndarray) -> tuple[float, np.ndarray]:
        """How like the magnitude the scan becomes with the field times `sign`, and at what pose."""
        for _ in range(3 if sign else 1):
            image = undistort(b0, sign * placed(hz, pose), scan.encoding).clip(0)
            moved = np.linalg.solve(pose, found.affine)
            pose = pose @ align(image, scan.affine, magnitude, moved, foreground(image))
        return likeness(image, placed(magnitude, pose), inside), pose

    inside = ndimage.binary_dilation(covered(np.eye(4)))
    with threadpool_limits(1):
        after, pose = match(1, np.eye(4))
        before = match(0, pose)[0]
        if not after >= _WORSE * before:
            reason = "it makes the scan less like the map's magnitude image"
            if match(-1, np.eye(4))[0] > before:
                reason += (
                    " and its negative makes it more so; check the sign of the scan's "
                    "PhaseEncodingDirection"
                )
            raise UnusableField(reason)
    centre = apply_affine(scan.affine, np.argwhere(head).mean(0))
    facts = {"LikenessBefore": round(before, 3), "LikenessAfter": round(after, 3)}
    return finished(placed(hz, pose), scan, covered(pose), **facts, **movement(pose, centre))


def _bright(magnitude: np.ndarray) -> np.ndarray:
    return normalised(magnitude) > 0.3


def _head(mask: np.ndarray) -> np.ndarray:
    """The large connected pieces of a rough mask, without specks and threads."""
    cross = ndimage.generate_binary_structure(3, 1)
    cross = cross[tuple(slice(None) if size > 4 else slice(1, 2) for size in mask.shape)]
    pieces = ndimage.label(ndimage.binary_opening(mask, cross))[0]
    sizes = np.bincount(pieces.ravel())
    if len(sizes) < 2:
        raise UnusableField("it shows no head")
    return (pieces > 0) & (sizes > 0.1 * sizes[1:].max())[pieces]


def _nearest(mask: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(ndimage.distance_transform_edt(~mask, return_distances=False, return_indices=True))


def _despiked(hz: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Replace voxels far from their neighbours' median: vessels, fat and slips in unwrapping."""
    cross = ndimage.generate_binary_structure(3, 1)
    median = ndimage.median_filter(hz[_nearest(mask)], footprint=cross, mode="nearest")
    off = np.abs(hz - median)
    return np.where(mask, np.where(off > 5 * off[mask].mean(), median, hz), 0).astype(np.float32)


def _extended(found: FieldMap) -> np.ndarray:
    """The map, smoothed a little in its mask and carried on smoothly beyond it."""
    sizes = voxel_sizes(found.affine)
    sigma = sizes.min() / sizes
    hz = found.hz[_nearest(found.mask)]
    hz = np.where(found.mask, hz, ndimage.gaussian_filter(hz, 1.5 * sigma, mode="nearest"))
    return ndimage.gaussian_filter(hz, 0.6 * sigma, mode="nearest")
