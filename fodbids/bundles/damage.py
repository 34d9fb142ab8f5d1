"""Where damage cuts a bundle's expected streamlines."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from fodbids.bundles.definitions import NODES
from fodbids.bundles.subject import Subject
from fodbids.bundles.territory import Expected
from fodbids.spaces.sampling import pull_labels

# The template's shares of white matter from which fibres are expected, and from which they may be.
# It takes the brain stem and thin bundles for partly grey.
_WHITE, _HALF_WHITE = 0.5, 0.25
# The share of a node that must be without fibres, by its distance from an end. In sound brains,
# sulci and ventricles that the registration has missed take up to 0.15 of a middle node, 0.3 of
# one near the cortex, and more of the last few.
_BARE = np.interp(np.minimum(range(NODES), range(NODES)[::-1]), [0, 10, 30], [0.8, 1 / 3, 0.22])
_MOSTLY_BARE = np.maximum(_BARE, 0.55)  # likewise, with the places where fibres only may be
_BARE_ROUTE = 0.9  # likewise for one branch, which is thinner
_MASKED = 0.15  # a lesion mask is believed, so less of it counts
_IF_BLOCKED = 0.7  # as a share of those shares
_FRINGE = 0.4  # a damaged stretch goes on while it has this much of those shares


@dataclass(frozen=True, eq=False)
class Damage:
    """What cuts one bundle.

    Attributes
    ----------
    stretches : the first and last node of each place where it is cut.
    masked : whether the lesion mask is the cause at any of them.
    border : (V,) the voxels in and around those places, or None if there are none.
    """

    stretches: tuple[tuple[int, int], ...] = ()
    masked: bool = False
    border: np.ndarray | None = None


def in_lesion(subject: Subject, expected: Expected) -> np.ndarray:
    """Which of the expected points are in the lesion mask, be they in the brain's mask or not."""
    if subject.lesion is None:
        return np.zeros_like(expected.seen)
    return pull_labels(subject.lesion, subject.affine, expected.points)


def find_damage(
    subject: Subject, expected: Expected, masked: np.ndarray, *, blocked: bool = False
) -> Damage:
    """The stretches that have no fibres, or whose points are `masked` as a lesion.

    Where the tracker is known to be `blocked`, less is enough.
    """
    empty = subject.bare[expected.voxels + 1] & expected.seen & (expected.white > _HALF_WHITE)
    bare = empty & (expected.white > _WHITE)
    by_mask = expected.share(masked) / _MASKED
    severity = np.max(
        [expected.share(bare) / _BARE, expected.share(empty) / _MOSTLY_BARE, by_mask], 0
    )
    cut = severity >= (_IF_BLOCKED if blocked else 1)
    for route in range(expected.routes.max() + 1):
        own = expected.share(bare | masked, expected.routes == route)
        cut[10:-10] |= own[10:-10] >= _BARE_ROUTE
    if not cut.any():
        return Damage()
    nodes = ndimage.binary_propagation(cut, mask=cut | (severity >= _FRINGE))
    runs = ndimage.find_objects(ndimage.label(nodes)[0])
    border = _border(subject, expected.points[(empty | masked) & nodes])
    stretches = tuple((int(run.start), int(run.stop) - 1) for (run,) in runs)
    return Damage(stretches, bool((by_mask[nodes] >= _FRINGE).any()), border)


def _border(subject: Subject, points: np.ndarray) -> np.ndarray:
    """(V,) True on the voxels that hold one of these world points, and on their neighbours."""
    voxels = np.rint(apply_affine(np.linalg.inv(subject.affine), points)).astype(np.intp)
    hit = np.zeros_like(subject.mask)
    hit.flat[np.ravel_multi_index(tuple(voxels.T), hit.shape, "clip")] = True
    return ndimage.binary_dilation(hit)[subject.mask]
