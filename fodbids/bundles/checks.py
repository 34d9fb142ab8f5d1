"""Whether a scan can be searched for bundles at all, and what of a bundle it lacks."""

from collections.abc import Sequence
from itertools import permutations, product

import numpy as np

from fodbids.bundles.definitions import SPACING, Definition
from fodbids.bundles.guided import CUTOFF, FULL
from fodbids.bundles.lobes import nearest_axes
from fodbids.bundles.streamlines import Streamlines
from fodbids.bundles.subject import Subject
from fodbids.core.sphere import unit
from fodbids.spaces.sampling import pull

# Volumes as shares of the template's 1.9 litres. A small adult has 0.55, a newborn 0.2.
_VOLUMES = (0.45, 1.4)
_LEAST_AGREEMENT = 0.3  # brains have about 0.5; with a wrong gradient table, or noise, 0.3 or less
_MOST_UNSEEN = 10  # mm of a route
_LARGEST_HOLE = 0.3
# Of the strongest amplitudes that streamlines pass, the share that they follow. True bundles have
# about 0.6, the weakest 0.46. Up to half of the made-up courses that can be traced have less.
_LEAST_SUPPORT = 0.45
_SAMPLED = slice(None, None, 7)  # of a bundle's points: neighbours share their voxels


def obstacle(subject: Subject, landmarks: Sequence[Definition]) -> str | None:
    """Why no bundle should be looked for, judged by the cores of some well-known ones."""
    if not _VOLUMES[0] < (volume := subject.scale**3) < _VOLUMES[1]:
        return (
            f"the brain has {volume:.0%} of the volume of the template, which is an adult's. "
            "The definitions do not hold for an infant or an animal"
        )
    as_given, *altered = agreements(subject, landmarks)
    if max(altered) > max(as_given, _LEAST_AGREEMENT):
        return (
            "the fibres would fit a brain's better with mirrored or swapped axes, so the gradient "
            "table is probably wrong; try --correct-gradients"
        )
    if as_given < _LEAST_AGREEMENT:
        return "the fibres do not run as those of a human brain; check the scan and its gradients"
    return None


def agreements(subject: Subject, landmarks: Sequence[Definition]) -> list[float]:
    """The mean amplitude along the landmarks' courses, as a share of the strongest there.

    The first is of the fibres as they are. The others have their voxel axes mirrored or swapped.
    """
    courses = [subject.from_template(one.node_points[20:80]) for one in landmarks]
    tangents = unit(np.vstack([np.gradient(course, axis=0) for course in courses]))
    amplitudes = subject.amplitudes_at(np.vstack(courses))
    fibrous = np.flatnonzero(amplitudes.max(1) > CUTOFF * FULL)
    strongest, axes, found = amplitudes[fibrous].max(1), unit(subject.affine[:3, :3].T), []
    for order, signs in product(permutations(range(3)), product((1, -1), (1, -1), (1,))):
        turned = tangents[fibrous] @ axes.T @ (axes[list(order)] * np.array(signs)[:, None])
        shares = amplitudes[fibrous, nearest_axes(turned)] / strongest
        found.append(float(shares.sum() / max(len(fibrous), len(tangents) / 4)))
    return found


def shortfall(subject: Subject, bundle: Definition) -> str | None:
    """What keeps part of a bundle from being traced, if anything does."""
    unseen = max(subject.unseen(subject.from_template(r.points)).sum() for r in bundle.routes)
    if unseen * SPACING > _MOST_UNSEEN:
        return "cut by the field of view or the mask"
    points = np.vstack([route.points for route in bundle.routes])
    if pull(subject.holes, subject.grid, points).max() > _LARGEST_HOLE:
        return "cut by a cavity, a lesion or a gap in the mask"
    return None


def is_faint(subject: Subject, lines: Streamlines) -> bool:
    """Whether streamlines run across their voxels' main fibres on little more than noise."""
    passed, axes = subject.field.amplitudes[lines.voxels[_SAMPLED] + 1], lines.axes[_SAMPLED]
    followed = passed[np.arange(len(axes)), axes]
    return bool(followed.sum() < _LEAST_SUPPORT * passed.max(1).sum())
