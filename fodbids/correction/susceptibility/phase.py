"""From the wrapped phase of a gradient-echo field map to Hz."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

_TURN = 2 * np.pi
_JUMP, _LEAST_JUMPS = 0.85, 10  # as a share of the range; a few may be spikes


def radians(phase: np.ndarray) -> np.ndarray:
    """Phase in radians, from radians, milliradians, 12-bit integers or any other full range."""
    phase = np.nan_to_num(phase, posinf=0, neginf=0)
    low, high = float(phase.min()), float(phase.max())
    top = max(-low, high)
    if top < 100 or low == high:
        return phase
    if low < 0 and abs(top - 1000 * np.pi) < 10:
        return phase / 1000
    if 2048 < top <= 4096:
        low, high = (-4096 if low < 0 else 0), 4096
    return (phase - low) * (_TURN / (high - low)) - np.pi


def has_known_scale(phase: np.ndarray) -> bool:
    """Whether `radians` can tell what a turn is: the scale is a usual one, or the values wrap."""
    phase = np.nan_to_num(phase, posinf=0, neginf=0)
    top = np.abs(phase).max()
    return bool(top < 100 or 2048 < top <= 4096 or wraps(phase))


def wraps(values: np.ndarray) -> bool:
    """Whether neighbours jump from one end of the values' range to the other."""
    low, high = values.min(), values.max()
    # Next to the zeros of a masked background, the top of a map that is all positive would jump.
    values = np.where(values == 0, np.nan, values)
    jumps = (np.abs(np.diff(values, axis=axis)) > _JUMP * (high - low) for axis in range(3))
    return sum(map(np.count_nonzero, jumps)) >= _LEAST_JUMPS


def unwrap(phase: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Continuous phase inside `mask`, and zero outside it.

    Differences are summed along the spanning tree whose edges cross the smoothest phase, so noise
    is reached last and misleads no other voxel. Each connected piece is then moved by whole turns
    to have its median nearest zero, where the scanner's frequency adjustment puts it.
    """
    count, values = int(mask.sum()), phase[mask].astype(float)
    index = np.full(mask.shape, -1)
    index[mask] = np.arange(count)
    rough = _roughness(phase)[mask]
    pairs = np.hstack(
        [
            [lines[:-1].ravel(), lines[1:].ravel()]
            for lines in (index.swapaxes(0, n) for n in range(3))
        ]
    )
    first, second = pairs[:, pairs.min(0) >= 0]
    pieces, total = ndimage.label(mask)
    labels = pieces[mask]
    # One more node joins the pieces, so that a single search visits them all.
    starts = np.unique(labels, return_index=True)[1]
    costs = np.append(rough[first] + rough[second], np.zeros(total)) + 1e-6
    edges = np.append(first, starts), np.append(second, np.full(total, count))
    tree = minimum_spanning_tree(sparse.csr_matrix((costs, edges), (count + 1, count + 1)))
    parent = breadth_first_order(tree, count, directed=False)[1]
    parent[count], values = count, np.append(values, 0)
    turns = np.rint((values[parent] - values) / _TURN)
    while (parent != count).any():
        turns, parent = turns + turns[parent], parent[parent]
    values = (values + _TURN * turns)[:count]
    medians = np.array(ndimage.median(values, labels, np.arange(1, total + 1)))
    result = np.zeros(mask.shape, np.float32)
    result[mask] = values - _TURN * np.rint(medians / _TURN)[labels - 1]
    return result


def _roughness(phase: np.ndarray) -> np.ndarray:
    """The summed squares of the wrapped second differences along each axis."""
    rough = np.zeros(phase.shape)
    for axis in range(3):
        second = ndimage.correlate1d(phase, [1, -2, 1], axis, mode="nearest")
        rough += ((second + np.pi) % _TURN - np.pi) ** 2
    return rough
