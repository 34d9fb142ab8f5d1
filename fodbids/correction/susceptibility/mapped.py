"""The field from a map that was measured apart from the scan, such as by gradient echoes."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage
from threadpoolctl import threadpool_limits

from fodbids.correction.rigid import align
from fodbids.correction.susceptibility.field import (
    Encoding,
    Epi,
    Field,
    UnusableField,
    coverage,
    finished,
    foreground,
    likeness,
    movement,
    normalised,
    undistort,
)
from fodbids.correction.susceptibility.phase import unwrap, wraps

_LEAST_COHERENCE = 0.5
_AS_GOOD = 0.98  # likenesses within this ratio differ by chance
_NEARLY_AS_GOOD = 0.96  # half of a true field can do as well as all of it, but hardly better
_UNEVEN = 1.04


@dataclass(frozen=True, eq=False)
class FieldMap:
    """(X, Y, Z) Hz at undistorted positions, valid in `mask`, with an image of the head there."""

    hz: np.ndarray
    mask: np.ndarray
    affine: np.ndarray
    magnitude: np.ndarray | None = None


def from_hertz(hz: np.ndarray, magnitude: np.ndarray | None, affine: np.ndarray) -> FieldMap:
    """A map in Hz, which may wrap. Without a magnitude, zeros are taken to be background."""
    hz = np.nan_to_num(hz, posinf=0, neginf=0)
    if wraps(hz):  # as a scanner's own does, at the inverse of its echo spacing
        period = float(np.ptp(hz))
        return from_phase(hz * (2 * np.pi / period), 1 / period, magnitude, affine)
    mask = _head(hz != 0 if magnitude is None else (hz != 0) & _bright(magnitude))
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

    def measured(pose: np.ndarray) -> np.ndarray:
        return head & (placed(found.mask.astype(np.float32), pose, "grid-constant") > 0.5)

    start = np.eye(4)
    doubts = coverage(measured(start).sum() / head.sum())
    if found.magnitude is None:
        _require_evening(b0, placed(hz, start), scan.encoding, head)
        doubts += ("with no magnitude image, it was placed by its header and could not be checked",)
        return replace(finished(placed(hz, start), scan, measured(start)), doubts=doubts)
    magnitude, inside = normalised(found.magnitude), ndimage.binary_dilation(measured(start))

    def match(encoding: Encoding, pose: np.ndarray, rounds: int) -> tuple[float, np.ndarray]:
        """How like the magnitude the scan becomes if it was so encoded, and at what pose."""
        for _ in range(rounds):
            image = undistort(b0, placed(hz, pose), encoding).clip(0)
            moved = np.linalg.solve(pose, found.affine)
            pose = pose @ align(image, scan.affine, magnitude, moved, foreground(image))
        return likeness(image, placed(magnitude, pose), inside), pose

    axis, seconds = scan.encoding.axis, scan.encoding.seconds
    with threadpool_limits(1):
        before, plain = match(Encoding(axis, 0), start, 1)
        after, pose = match(scan.encoding, plain, 2)
        half, double = (match(Encoding(axis, factor * seconds), pose, 1)[0] for factor in (0.5, 2))
        if not after >= max(before * _AS_GOOD, half * _NEARLY_AS_GOOD):
            # The pose without a field has taken up the field's mean.
            rest, picture = placed(hz, plain), placed(magnitude, plain)
            rest -= rest[head].mean()
            rivals = {
                advice: likeness(undistort(b0, rest, other).clip(0), picture, inside)
                for advice, other in _slips(scan).items()
            }
            best = max(rivals, key=rivals.__getitem__)
            raise UnusableField(
                "it does not make the scan as like the map's magnitude image as it should"
                + (f", and {best}" if rivals[best] * _AS_GOOD > before else "")
            )
    doubts = coverage(measured(pose).sum() / head.sum())
    if double * _AS_GOOD > after:
        doubts += ("twice the field would fit better; check TotalReadoutTime and the map's Units",)
    centre = apply_affine(scan.affine, np.argwhere(head).mean(0))
    facts = {"LikenessBefore": round(before, 3), "LikenessAfter": round(after, 3)}
    field = finished(placed(hz, pose), scan, measured(pose), **facts, **movement(pose, centre))
    return replace(field, doubts=doubts)


def _slips(scan: Epi) -> dict[str, Encoding]:
    """What the usual mistakes in a sidecar would mean, each under the advice to give for it."""
    axis, seconds = scan.encoding.axis, scan.encoding.seconds
    direction = "of the scan's PhaseEncodingDirection"
    slips = {
        f"its negative fits better; check the sign {direction}": Encoding(axis, -seconds),
        "half of it fits better; check the scan's TotalReadoutTime": Encoding(axis, seconds / 2),
        "it fits better as rad/s; check the map's Units": Encoding(axis, seconds / (2 * np.pi)),
    }
    for other, sign in product(range(3), ("", "-")):
        if other != axis and scan.volume.shape[other] > 1:
            advice = f"it fits better along {'ijk'[other]}{sign}; check the axis {direction}"
            slips[advice] = Encoding(other, -abs(seconds) if sign else abs(seconds))
    return slips


def _require_evening(b0: np.ndarray, hz: np.ndarray, encoding: Encoding, head: np.ndarray) -> None:
    """Raise `UnusableField` if a field piles signal up, where a true one spreads it out again."""
    hz = hz - np.median(hz[head])

    def unevenness(share: float) -> float:
        image = ndimage.uniform_filter(undistort(b0, share * hz, encoding), 5)
        return float(np.sum(image**2) / np.sum(image) ** 2)

    if unevenness(1) > _UNEVEN * unevenness(0):
        raise UnusableField(
            "it would pile signal up rather than spread it out; check the map's Units, and the "
            "scan's PhaseEncodingDirection and TotalReadoutTime"
        )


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
