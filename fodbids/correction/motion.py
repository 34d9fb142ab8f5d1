"""Where each volume of one run lay: its shells aligned within, then with each other."""

import numpy as np

from fodbids.core.parallel import Workers
from fodbids.correction import outliers, prediction
from fodbids.correction.pyramid import SCALES, sample
from fodbids.correction.rigid import is_better, register
from fodbids.correction.shell import MIN_FOR_EDDY, Shell

_ITERATIONS = (12, 6, 6)
_MOST_AVERAGED = 40
# Voxels by which registration across contrasts is typically wrong, in a volume and in a slab.
_CONTRAST_ERROR, _SLAB_CONTRAST_ERROR = 0.06, 0.15
_CONFIRMED_BEYOND = 0.25  # voxels by which the images may overrule the timing unchecked
_FIRM = 1e3  # holds a link along phase encoding, where timing would undo the eddy currents' shift


class Diverged(Exception):
    """An estimate of movement is not to be believed. The message says why."""


def align_shells(
    data: np.ndarray,
    shells: list[Shell],
    eddy_axes: list[int],
    slice_axes: list[int],
    workers: Workers,
) -> list[outliers.Dropouts]:
    """Estimate each shell's movement, and patch its dropped slices in `data`.

    Eddy currents are sought along the likeliest of `eddy_axes`, and dropped slices along the
    likeliest of `slice_axes`; an empty list leaves the step out.
    """
    found: list[outliers.Dropouts] = []
    try:
        # The largest weighted shell goes first, as the best judge of an unknown axis.
        for shell in sorted(shells, key=lambda shell: (not shell.b, -len(shell.volumes))):
            dropouts = None
            if slice_axes and len(shell.volumes) >= outliers.MIN_VOLUMES:
                found.append(dropouts := outliers.Dropouts(shell, data, slice_axes))
            with_eddy = shell.b > 0 and len(shell.volumes) >= MIN_FOR_EDDY
            _align(data, shell, eddy_axes if with_eddy else [], dropouts, workers)
            eddy_axes = eddy_axes if shell.axis is None else [shell.axis]
            slice_axes = dropouts.axes if dropouts else slice_axes
    except Diverged:
        for dropouts in found:
            dropouts.restore()
        raise
    return found


def _align(
    data: np.ndarray,
    shell: Shell,
    eddy_axes: list[int],
    dropouts: outliers.Dropouts | None,
    workers: Workers,
) -> None:
    if len(shell.volumes) > 1 and (shell.moves or eddy_axes):
        for scale, iterations in zip(SCALES, _ITERATIONS, strict=True):
            if dropouts and scale == SCALES[-1]:
                dropouts.update(workers)
            shell.look(data, scale * shell.body.radius, workers)
            if eddy_axes and scale == SCALES[1]:
                shell.axis = shell.likeliest_axis(eddy_axes)
            shell.refine(iterations)
        _check(shell)
    if dropouts:
        for _ in range(3):  # each dropout spoils the predictions of the others
            before = dropouts.replaced
            dropouts.update(workers)
            if dropouts.replaced == before:
                break


def _check(shell: Shell) -> None:
    body = shell.body
    if not np.abs(shell.poses).max() < 0.6 * body.radius:
        raise Diverged(f"it moved b={shell.b} volumes further than a head can move")
    if not np.abs(shell.eddies).max() < 0.2 * body.radius:
        raise Diverged(f"it stretched b={shell.b} volumes more than eddy currents can")
    if shell.improvement() < -0.02:
        raise Diverged(f"it made the b={shell.b} volumes agree less than before")


def link_shells(data: np.ndarray, shells: list[Shell], workers: Workers) -> list[np.ndarray]:
    """For each shell, (N, 4, 4) rigid transforms from the pose of the first shell's first volume.

    A shell is registered to the one below it. Across contrasts that is less exact than within
    a shell, so it is weighed against the poses of the volumes recorded just before and after.
    Those alone place it if the images disagree with them, but not all over the head.
    """
    body = shells[0].body
    rigid = [body.matrices(shell.poses) for shell in shells]
    placed = [rigid[0] @ np.linalg.inv(rigid[0][0])]
    if len(shells) == 1 or not shells[0].moves:
        return placed + rigid[1:]
    to_voxels, wander = np.linalg.inv(body.to_frame), _wander(shells)
    anchor, to_anchor = _mean(data, shells[0], workers), np.linalg.inv(rigid[0][0])
    for index, shell in enumerate(shells[1:], 1):
        mean = _mean(data, shell, workers)
        times = np.concatenate([other.volumes for other in shells[:index]])
        own, other = np.nonzero(np.abs(shell.volumes[:, None] - times) == 1)
        expected = np.linalg.inv(rigid[index][own]) @ np.concatenate(placed)[other]
        seen = register(body, anchor, mean, to_voxels, body.sizes)
        if seen is None and not len(expected):
            raise Diverged(f"it could not match the b={shell.b} volumes with the others")
        timed = to_anchor
        if len(expected):
            timed = body.matrices(np.median(body.poses(expected), 0)[None])[0]
        offset = timed if seen is None else _weigh(shell, seen @ to_anchor, expected, wander)
        old, new = (each @ np.linalg.inv(to_anchor) for each in (timed, offset))
        far = body.distance(new @ np.linalg.inv(old)) > _CONFIRMED_BEYOND * body.voxel
        if seen is None or (far and not is_better(body, anchor, mean, old, new)):
            offset, shell.is_timed = timed, True
        placed.append(rigid[index] @ offset)
        if len(shell.volumes) >= 6:
            anchor, to_anchor = mean, offset
    return _settle_bands(shells, placed)


def _settle_bands(shells: list[Shell], placed: list[np.ndarray]) -> list[np.ndarray]:
    """Take from the timing what the images of a grid's bands show badly, by the shortest path.

    A move that goes with the b-value looks like the change of contrast within a band. And
    the small errors of registering each band to the one below add up, so each link gives a little.
    """
    body, count = shells[0].body, sum(len(shell.volumes) for shell in shells)
    poses, columns, above = np.empty((count, 6)), [], np.zeros((count, len(shells) - 1))
    for index, (shell, rigid) in enumerate(zip(shells, placed, strict=True)):
        poses[shell.volumes], above[shell.volumes, :index] = body.poses(rigid), 1
        trends = prediction.trends(shell.bvals, len(rigid))[:, 1:]
        columns.append(np.eye(count)[:, shell.volumes] @ (trends - trends.mean(0)))
    if not (within := np.hstack(columns)).size:
        return placed
    design, change = np.hstack([above, within]), np.zeros_like(poses)
    links = np.eye(above.shape[1], design.shape[1]) / (_CONTRAST_ERROR * body.voxel)
    shifted = {shell.axis for shell in shells}
    for _ in range(5):  # a jolt counts for less each time
        sizes = np.sqrt(np.mean(np.diff(poses + change, axis=0) ** 2, 1))
        weights = 1 / (np.maximum(sizes, np.median(sizes)) + 1e-6)
        steps = weights[:, None] * np.diff(design, axis=0)
        for number, path in enumerate(poses.T):
            system = np.vstack([steps, links * (_FIRM if number in shifted else 1)])
            wanted = np.pad(-weights * np.diff(path), (0, len(links)))
            change[:, number] = design @ np.linalg.lstsq(system, wanted)[0]
    return [body.matrices((poses + change)[shell.volumes]) for shell in shells]


def _wander(shells: list[Shell]) -> np.ndarray:
    """(6,) typical variance of each number of a pose from one volume to the next."""
    steps = np.vstack([np.diff(s.poses, axis=0) ** 2 / np.diff(s.volumes)[:, None] for s in shells])
    return 2.2 * np.median(steps, 0) if len(steps) else np.full(6, np.inf)


def _weigh(shell: Shell, seen: np.ndarray, expected: np.ndarray, wander: np.ndarray) -> np.ndarray:
    """A transform between that `seen` in the images and the (M, 4, 4) `expected` from timing."""
    if not len(expected):
        return seen
    body, doubt = shell.body, wander / len(expected)
    if shell.axis is not None:  # strong eddy currents also shift a shell as a whole
        doubt[shell.axis] += np.mean(shell.eddies**2)
    voxels = _CONTRAST_ERROR if body.free.all() else _SLAB_CONTRAST_ERROR
    error = (voxels * body.voxel) ** 2
    pose, guess = body.poses(seen[None])[0], np.median(body.poses(expected), 0)
    # If the two differ by much more than either errs, the head did move between the shells.
    surprise = np.max((pose - guess) ** 2 / (error + doubt)) / 4.5**2
    trust = error / (error + doubt) * np.exp(-(surprise**2))
    return body.matrices((pose + trust * (guess - pose))[None])[0]


def _mean(data: np.ndarray, shell: Shell, workers: Workers) -> np.ndarray:
    """The mean of a shell's aligned volumes."""
    every = slice(None, None, -(-len(shell.volumes) // _MOST_AVERAGED))
    matrices, grid = shell.body.in_voxels(shell.matrices())[every], data.shape[:3]

    def average(part: slice) -> np.ndarray:
        voxels = np.transpose(np.unravel_index(np.arange(part.start, part.stop), grid, "F"))
        found = sample(data, matrices, voxels, shell.volumes[every])
        weights = found.seen + np.float32(1e-3)
        return np.einsum("np,np->p", found.values, weights) / weights.sum(0)

    return np.concatenate(workers.map(average, int(np.prod(grid)), 32768)).reshape(grid, order="F")
