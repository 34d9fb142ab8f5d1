"""Whether a scan can be searched for bundles at all, and how far it bears one out."""

from collections.abc import Sequence
from itertools import permutations, product

import numpy as np
from scipy.ndimage import uniform_filter1d

from fodbids.bundles.definitions import NODES, SPACING, Definition
from fodbids.bundles.guided import CUTOFF, FULL
from fodbids.bundles.lobes import cone_maxima, nearest_axes
from fodbids.bundles.streamlines import Streamlines
from fodbids.bundles.subject import Subject
from fodbids.bundles.territory import Expected
from fodbids.core.sphere import unit

_LEAST_AGREEMENT = 0.3  # brains have about 0.5; with a wrong gradient table, or noise, 0.3 or less
_MOST_UNSEEN = 10  # mm of a route
_STRETCH = 11  # nodes over which a weak place is judged
_SPARSE = 0.2  # a stretch with less of the usual number of points is not judged
_LOST = 0.05  # a branch with less of its even share of the streamlines is lost
_SAMPLED = slice(None, None, 5)  # of a bundle's points: neighbours share their voxels


def orientation_fault(subject: Subject, landmarks: Sequence[Definition]) -> str | None:
    """Why the fibres cannot be a human brain's, judged by the cores of well-known bundles."""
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


def out_of_view(subject: Subject, bundle: Definition) -> float:
    """The most millimetres that the field of view or the mask cuts off a route; 0 if few."""
    unseen = SPACING * max(_unseen(subject, bundle))
    return float(unseen) if unseen > _MOST_UNSEEN else 0.0


def _unseen(subject: Subject, bundle: Definition) -> list[int]:
    return [subject.unseen(subject.from_template(route.points)).sum() for route in bundle.routes]


def support(subject: Subject, expected: Expected, lines: Streamlines) -> float:
    """How well the fibres that streamlines pass run along them and along their routes.

    It is 1 if the strongest fibres do so everywhere, and 0 if they do no more than along a random
    direction. The weakest stretch counts as much as the whole, since a made-up course often runs
    along real bundles and fails only between them.
    """
    used, rows = np.unique(lines.voxels[_SAMPLED], return_inverse=True)
    cones = cone_maxima(subject.field.amplitudes[used + 1])
    nodes = np.rint(lines.nodes[_SAMPLED].clip(0, NODES - 1)).astype(np.intp)
    meant = expected.axes[lines.routes[lines.owners[_SAMPLED]], nodes]
    along = cones[rows, lines.axes[_SAMPLED]] / 2 + cones[rows, meant] / 2
    chance, best = cones.mean(1)[rows], cones.max(1)[rows]
    # The first and last node gather all that overshoots into the cortex.
    each = np.array([np.bincount(nodes, v, NODES)[1:-1] for v in (along - chance, best - chance)])
    gained, possible = uniform_filter1d(each, _STRETCH)
    counts = uniform_filter1d(np.bincount(nodes, minlength=NODES)[1:-1] * 1.0, _STRETCH)
    judged = (counts > _SPARSE * np.percentile(counts, 75)) & (possible > 1)
    if not judged.any():
        return 0.0
    return float(each[0].sum() / each[1].sum() + (gained[judged] / possible[judged]).min()) / 2


def lost_branches(subject: Subject, bundle: Definition, lines: Streamlines) -> tuple[str, ...]:
    """The names of the branches in view that next to no streamline follows."""
    counts = np.bincount(lines.routes, minlength=len(bundle.routes))
    seen, lost = SPACING * np.array(_unseen(subject, bundle)) <= _MOST_UNSEEN, []
    for number, name in enumerate(bundle.branches):
        own = seen & [number in route.branches for route in bundle.routes]
        if own.any() and counts[own].mean() < _LOST * len(lines) / len(counts):
            lost.append(name)
    return tuple(lost)
