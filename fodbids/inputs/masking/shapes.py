"""Binary morphology that treats the thin axis of a slab as separate slices."""

import numpy as np
from scipy import ndimage


def _neighbours(axes: np.ndarray, diagonal: bool = False) -> np.ndarray:
    """A 3 x 3 x 3 structure that reaches along some axes only."""
    structure = ndimage.generate_binary_structure(3, 1 + diagonal)
    for axis in np.flatnonzero(~axes):
        np.moveaxis(structure, axis, 0)[[0, 2]] = False
    return structure


def grow(mask: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Dilate by a near ball with the given radius along each axis.

    Shifted copies are many times faster here than `ndimage.binary_dilation`.
    """
    nx, ny, nz = mask.shape
    for step in range(reach.max()):
        padded, mask = np.pad(mask, 1), np.zeros_like(mask)
        for x, y, z in np.argwhere(_neighbours(reach > step, diagonal=step % 3 == 1)):
            mask |= padded[x : x + nx, y : y + ny, z : z + nz]
    return mask


def shrink(mask: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Erode likewise. The image's edge does not erode."""
    return ~grow(~mask, reach)


def detached(
    mask: np.ndarray, reach: np.ndarray, thick: np.ndarray, firm: np.ndarray | bool = True
) -> np.ndarray:
    """Drop what hangs on by bridges that are thin or not `firm`, unless the whole object is so."""
    inner = main_pieces(shrink(mask, reach))
    for core in (main_pieces(inner & firm), inner):
        if core.sum() >= 0.25 * mask.sum():
            return grow(core, reach + thick) & mask
    return main_pieces(mask)


def main_pieces(mask: np.ndarray) -> np.ndarray:
    """The largest connected piece, and any other at least a fifth its size."""
    labels, _ = ndimage.label(mask)
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return (sizes > sizes.max() / 5)[labels]


def fill(mask: np.ndarray, thick: np.ndarray) -> np.ndarray:
    """Fill what is enclosed, counting only the thick axes as ways out."""
    labels, count = ndimage.label(~mask, _neighbours(thick))
    enclosed = np.ones(count + 1, bool)
    for axis in np.flatnonzero(thick):
        enclosed[np.take(labels, [0, -1], axis)] = False
    return mask | enclosed[labels]


def cut_face(mask: np.ndarray) -> float:
    """The largest flat face of a mask, as a share of its widest section that is parallel to it.

    A whole brain tapers to nothing at its ends, and a slab or half a brain has a share near 1.
    """
    sections = (mask.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1)))
    # Motion frays the outermost slice of a cut, so the next one counts too.
    ends = (np.trim_zeros(areas) / areas.max() for areas in sections)
    return float(max(max(*shares[:2], *shares[-2:]) for shares in ends))
