"""What is measured of a bundle: as a whole, and at each node of its profile."""

import numpy as np

from fodbids.bundles.definitions import NODES
from fodbids.bundles.lobes import lobe_densities
from fodbids.bundles.streamlines import Streamlines
from fodbids.bundles.subject import Subject
from fodbids.core.sphere import lengths

_LEAST_POINTS = 0.05  # a node with fewer, against the usual node, has no value


def measure(subject: Subject, lines: Streamlines) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """A bundle's volume, length and mean measures, and each measure's (`NODES`,) profile.

    Means are over the streamlines' points, so the dense core counts for more than the fringe.
    """
    values = {name: values[lines.voxels] for name, values in subject.maps.items()}
    values["fd"] = lobe_densities(subject.sh, lines.voxels, lines.axes)
    steps = lengths(np.diff(lines.points, axis=0))[np.diff(lines.owners) == 0]
    whole = {
        "volume": lines.shared(lines.voxels).sum() * abs(np.linalg.det(subject.affine)),
        "length": steps.sum(dtype=float) / len(lines),
        **{name: along.mean(dtype=float) for name, along in values.items()},
    }
    # Each point is shared between the nodes on either side; one more at each end takes the rest.
    below, share = np.divmod(lines.nodes.clip(-1, NODES) + 1, 1)
    below = below.astype(np.intp)

    def sums(along: np.ndarray | float) -> np.ndarray:
        lower, upper = (np.bincount(below, w * along, NODES + 2) for w in (1 - share, share))
        return lower[1:-1] + upper[:-2]

    counts = sums(1.0)
    counts[counts <= _LEAST_POINTS * np.percentile(counts, 75)] = np.nan
    return whole, {name: sums(along) / counts for name, along in values.items()}
