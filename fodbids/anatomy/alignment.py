"""Align a scan rigidly with an anatomical image of the same head, and notice if it is another's."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from fodbids.anatomy import imitation
from fodbids.anatomy.imitation import Contrasts
from fodbids.anatomy.matching import Anatomical, Box, Level, Match
from fodbids.spaces.sampling import grid_points, pull

COARSE_MM, _FINE_MM = 6.0, 3.0
LEAST_LIKENESS = 0.62
"""A real, distorted scan has 0.8 with its own T1w. Other people's scans have up to 0.49."""

_NODS = (0, -20, 20)  # degrees; a head turns most easily about its left-right axis
_PLACES = 2  # tried for each nod
_LEAST_SOUGHT_ML = 300  # a thin slab or a spinal cord would be found in the wrong place too
_LEAST_VOXELS = 1000  # on the fine grid; fewer can be made to look like anything


@dataclass(frozen=True, eq=False)
class Alignment:
    """The (4, 4) move from the scan's world to the anatomical image's.

    Attributes
    ----------
    likeness : the correlation of the two images' fine detail.
    translation, rotation : of the brain's centre in mm, and about it as a vector in degrees.
    """

    transform: np.ndarray
    likeness: float
    translation: np.ndarray
    rotation: np.ndarray

    @classmethod
    def of(cls, scan: Contrasts, level: Level, match: Match) -> "Alignment":
        """What a match comes to."""
        transform = match.pose @ np.linalg.inv(level.box.to_world)
        centre = apply_affine(scan.affine, np.argwhere(scan.mask).mean(0))
        turn = Rotation.from_matrix(transform[:3, :3]).as_rotvec(degrees=True)
        likeness = level.likeness(match) if level.rigid[1].sum() >= _LEAST_VOXELS else 0.0
        return cls(transform, likeness, apply_affine(transform, centre) - centre, turn)

    @property
    def is_sound(self) -> bool:
        """Whether the two images show one head, in the same place."""
        return self.likeness >= LEAST_LIKENESS


def align(scan: Contrasts, anatomy: Anatomical) -> Alignment:
    """The anatomical image may have a skull, a neck and a header that places it anywhere."""
    coarse, fine = levels(scan, anatomy, Box(scan))
    return Alignment.of(scan, fine, fine.improve(rough_match(coarse), 10))


def levels(scan: Contrasts, anatomy: Anatomical, box: Box) -> tuple[Level, Level]:
    """The coarse and the fine one."""
    anatomy = anatomy.reduced(_FINE_MM * box.unit / 1.5)
    return Level(scan, anatomy, box, COARSE_MM), Level(scan, anatomy, box, _FINE_MM)


def rough_match(level: Level) -> Match:
    """The best pose that can be reached from the headers', or from a search of the whole image."""
    box, starts = level.box, [level.box.to_world]
    millilitres = level.rigid[1].sum() * level.step.prod() / 1000
    for nod in _NODS if millilitres > _LEAST_SOUGHT_ML else ():
        turn = from_matvec(Rotation.from_euler("x", nod, degrees=True).as_matrix())
        starts += _likely_places(level, turn @ box.to_world)
    best = sorted((level.improve(Match(pose), 3) for pose in starts), key=level.likeness)[-2:]
    return max((level.improve(match, 12) for match in best), key=level.likeness)


def _likely_places(level: Level, pose: np.ndarray) -> list[np.ndarray]:
    """The shifts of a pose at which the scan explains most of the anatomy, all tried by FFT."""
    channels, trust = level.rigid
    image, to_world = level.anatomy, pose @ level.grid
    corners = np.array(list(np.ndindex(2, 2, 2))) * image.volume.shape
    corners = apply_affine(np.linalg.solve(to_world, image.affine), corners)
    low = np.floor(corners.min(0))
    shape = [
        fft.next_fast_len(int(n), True) for n in np.ptp(corners, axis=0) + np.array(trust.shape) / 2
    ]
    shape = np.maximum(shape, trust.shape).tolist()
    grid = to_world @ from_matvec(np.eye(3), low)
    values = pull(image.volume, image.affine, grid_points(tuple(shape), grid))

    def correlated(spectrum: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        kernel = kernel.reshape(trust.shape).astype(np.float32)
        return fft.irfftn(spectrum * fft.rfftn(kernel, shape).conj(), shape)

    root, spectrum = np.sqrt(trust.ravel()), fft.rfftn(values)
    design = imitation.terms(channels.reshape(3, -1))[: imitation.QUADRATIC_TERMS]
    mean, *others = np.linalg.qr((design * root).T)[0].T * root
    explained = sum(correlated(spectrum, kernel) ** 2 for kernel in others)
    variance = correlated(fft.rfftn(values**2), trust) - correlated(spectrum, mean) ** 2
    score = explained / (variance + 0.02 * variance.max() + 1e-12)  # air has no variance to explain
    peaks = np.flatnonzero(score == ndimage.maximum_filter(score, 5, mode="wrap"))
    places = np.transpose(np.unravel_index(peaks[np.argsort(-score.flat[peaks])[:_PLACES]], shape))
    margin = np.array(trust.shape) * 3 // 4  # the sums wrap, and a box may start before the image
    places = np.where(places > np.array(shape) - margin, places - shape, places)
    return [pose @ from_matvec(np.eye(3), (place + low) * level.step) for place in places]
