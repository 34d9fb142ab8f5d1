"""Signal that is missing from part of a volume: dropped slices, and tissue that left the view."""

import numpy as np
from scipy import ndimage, sparse

from fodbids.core import harmonics
from fodbids.core.scan import Gradients, Scan
from fodbids.core.shells import MIN_DIRECTIONS, TENSOR_DIRECTIONS
from fodbids.inputs.checks.levels import listing

_LOSS = 0.7
"""A slice has dropped out if it keeps less than this share of its expected signal."""
_MIN_VOXELS = 100
_PATCH = 3


def dropped_slices(scan: Scan, axis: int) -> dict[int, np.ndarray]:
    """The slices along an image axis that lost signal, by the index of each volume with some."""
    place = np.nonzero(scan.mask)[axis]
    sizes = np.bincount(place)
    # A small slice at the edge of the brain empties with any movement.
    slices = np.flatnonzero(sizes >= max(_MIN_VOXELS, 0.3 * sizes.max()))
    if len(slices) < 2:
        return {}
    pool = sparse.csr_array((np.ones(len(place), np.float32), (place, np.arange(len(place)))))
    sums = (pool @ scan.signal)[slices].astype(float)
    levels = np.log(np.maximum(sums, 0.01 * np.median(sums, axis=1, keepdims=True) + 1e-30))
    gradients, loss = scan.gradients, np.zeros_like(levels)
    for b in np.unique(gradients.shells):
        member = gradients.shells == b
        if b and member.sum() >= MIN_DIRECTIONS:
            shape = harmonics.basis(gradients.directions[member], 2)
            basis = np.column_stack([shape, gradients.offsets[member]])
            loss[:, member] = _unexplained(levels[:, member], basis)
        elif member.sum() >= (TENSOR_DIRECTIONS if b else 3):
            loss[:, member] = _unexplained(levels[:, member], None)
    scatter = 1.5 * np.median(np.abs(loss), axis=1, keepdims=True)
    dropped = loss < np.minimum(np.log(_LOSS), -8 * scatter)
    for row, volume in np.argwhere(dropped):
        dropped[row, volume] = _mostly_dark(scan, place == slices[row], volume)
    return {int(volume): slices[dropped[:, volume]] for volume in np.flatnonzero(dropped.any(0))}


def dropout_warning(dropped: dict[int, np.ndarray], numbers: np.ndarray, axis: int) -> str:
    """Name what `dropped_slices` found, with each volume under its number in `numbers`."""
    named = [f"volume {numbers[index]}: {listing(found)}" for index, found in dropped.items()]
    return (
        f"{sum(map(len, dropped.values()))} slice(s) along {'ijk'[axis]} have lost much of their "
        f"signal, as after a sudden movement ({'; '.join(named[:10])}"
        f"{'; and others' * (len(named) > 10)}; all from 0). They bend the fibres there towards "
        "the volume's direction. Replace them in preprocessing, or let fodbids correct the raw "
        "scan."
    )


def out_of_view(signal: np.ndarray, mask: np.ndarray, gradients: Gradients) -> np.ndarray:
    """(V,) True where realignment left a patch of exact zeros in some volume.

    Clipped noise makes zeros too, but volumes of nearly the same direction are then dark there,
    or hold values all the way down to zero.
    """
    gaps = np.zeros(len(signal), bool)
    if signal.all():
        return gaps
    zeros = signal == 0
    suspects = np.flatnonzero(zeros.sum(0) >= _PATCH**2)
    places = np.argwhere(mask) if len(suspects) else np.zeros((0, 3), int)
    for volume in suspects:
        peers = np.flatnonzero(gradients.shells == gradients.shells[volume])
        peers = peers[peers != volume]
        closeness = np.abs(gradients.directions[peers] @ gradients.directions[volume])
        peers, rows = peers[np.argsort(-closeness)[:4]], np.flatnonzero(zeros[:, volume])
        if not len(peers):
            continue
        patches = _patches(places[rows])
        if not patches.any():
            continue
        near = signal[np.ix_(rows, peers)]
        seen = np.count_nonzero(near, axis=1)
        means = np.bincount(patches, near.sum(1)) / np.maximum(np.bincount(patches, seen), 1)
        typical = np.median(signal[:: len(signal) // 2000 + 1, peers].max(1))
        faint = ((near != 0) & (near < 0.2 * near.max(1, keepdims=True))).sum(1)
        others = np.bincount(patches, np.maximum(seen - 1, 0))
        cut_off = (means > 0.25 * typical) & (np.bincount(patches, faint) <= 0.08 * others)
        gaps[rows] |= (patches > 0) & cut_off[patches]
    return gaps


def _mostly_dark(scan: Scan, voxels: np.ndarray, volume: int) -> bool:
    """Dropout dims most voxels of a slice. One large bundle dims only its own, if by more."""
    signal = scan.signal[voxels]
    usual = np.median(signal[:, scan.gradients.shells == scan.gradients.shells[volume]], axis=1)
    return bool((signal[:, volume] < 0.85 * usual).mean() > 0.7)


def _patches(places: np.ndarray) -> np.ndarray:
    """For (Z, 3) voxels, a label for each connected piece that is largely solid; else 0."""
    at = tuple((places - places.min(0) + 1).T)
    image = np.zeros(np.ptp(places, axis=0) + 3, bool)
    image[at] = True
    squares = np.zeros(len(places), bool)
    for plane in ((0, 1), (0, 2), (1, 2)):
        full = np.arange(len(places))
        for steps in np.ndindex(_PATCH, _PATCH):
            there = [index[full] for index in at]
            for axis, step in zip(plane, steps, strict=True):
                there[axis] = there[axis] + step - 1
            full = full[image[tuple(there)]]
        squares[full] = True
    if not squares.any():
        return np.zeros(len(places), int)
    labels = ndimage.label(image)[0][at]
    solid = np.bincount(labels, squares) > np.maximum(3, np.bincount(labels) / 4)
    return labels * solid[labels]


def _unexplained(levels: np.ndarray, basis: np.ndarray | None) -> np.ndarray:
    """What is left of (Z, N) levels without each slice's shape and each volume's gain."""
    levels = levels - np.median(levels, axis=1, keepdims=True)
    levels -= np.percentile(levels, 70, axis=0)
    if basis is None:
        return levels - np.median(levels, axis=1, keepdims=True)
    left = levels - np.median(levels, axis=1, keepdims=True)
    for _ in range(4):
        weighted = basis.T / (1 + (left[:, None] / 0.1) ** 2)
        shape = np.linalg.pinv(weighted @ basis) @ (weighted @ levels[..., None])
        left = levels - shape[..., 0] @ basis.T
    return left
