"""The whole correction of a series in memory: estimate every effect, then resample once."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from threadpoolctl import threadpool_limits

from fodbids.anatomy.imitation import Contrasts
from fodbids.core.frames import image_axes
from fodbids.core.parallel import Workers
from fodbids.core.scan import Gradients, unmask
from fodbids.core.tensor import fit_tensors, tensor_shells
from fodbids.correction import evidence, support
from fodbids.correction.gain import Gains, estimate_gains, is_gain, volume_levels
from fodbids.correction.geometry import Body
from fodbids.correction.resampling import Distortion, resample
from fodbids.correction.runs import Movement, align_runs, estimate_movement, mismatch
from fodbids.correction.susceptibility.field import Field
from fodbids.correction.view import fill_unseen
from fodbids.inputs.checks.levels import listing
from fodbids.settings import CORRECTIONS, CorrectionSettings

_STILL = 0.15  # voxels; a volume that nowhere moved further is not interpolated
_MOST_AVERAGED = 12
_MOST_FOR_A_TENSOR = 40
_MOST_MISMATCH = 0.15  # between merged runs
_THROUGH_PLANE = 0.4  # slices; a move across them that cannot be undone is then a warning


@dataclass(frozen=True)
class Acquisition:
    """What is known of how one run was recorded.

    Attributes
    ----------
    seconds : the total readout time, signed by the polarity of phase encoding.
    measure : given the run's mean b=0 volume, returns the off-resonance in Hz on its grid, or None.
    polarity : the direction of phase encoding, only to tell whether merged runs differ in it.
    unwarp : given the run's contrasts, returns a field in place of one that was not measured.
    """

    phase_axis: int | None = None
    slice_axis: int | None = None
    seconds: float | None = None
    measure: Callable[[np.ndarray], np.ndarray | None] | None = None
    polarity: str = ""
    unwarp: Callable[[Contrasts], Field] | None = None


@dataclass(eq=False)
class Correction:
    """What was done to N volumes.

    Attributes
    ----------
    gradients : turned with the head.
    steps : those of `CORRECTIONS` that were applied.
    notes, warnings : sentences on what the data could not support, and on what went wrong.
    motion : (N, 6) where the head lay beside the first b=0 volume, in the world frame: the
        translation of its centre in mm, and a rotation vector in radians.
    radius : of the object, in mm.
    eddy_shifts : (N,) RMS displacement by eddy currents within the mask, in mm.
    replaced : (volume, slice) of each dropped slice, along `slice_axis`, of `slices` in all.
    unseen : (N,) voxels of the mask that were out of view.
    hz : (X, Y, Z) the off-resonance that was undone.
    before : (X, Y, Z) the mean b=0 volume as recorded.
    """

    gradients: Gradients
    steps: list[str]
    notes: list[str]
    radius: float
    before: np.ndarray
    warnings: list[str] = field(default_factory=list)
    motion: np.ndarray = field(init=False)
    eddy_shifts: np.ndarray = field(init=False)
    eddy_axis: int | None = None
    replaced: list[tuple[int, int]] = field(default_factory=list)
    slice_axis: int = 2
    slices: int = 0
    unseen: np.ndarray = field(init=False)
    gains: Gains = field(init=False)
    hz: np.ndarray | None = None


@dataclass(eq=False)
class _Run:
    """One run on its way to the reference pose."""

    volumes: slice
    shells: np.ndarray
    acquisition: Acquisition
    movement: Movement
    hz: np.ndarray | None = None

    def distortion(self) -> Distortion | None:
        axis, seconds = self.acquisition.phase_axis, self.acquisition.seconds
        if self.hz is None or axis is None or seconds is None:
            return None
        return Distortion(self.hz * seconds, axis)


def correct_series(
    data: np.ndarray,
    affine: np.ndarray,
    gradients: Gradients,
    mask: np.ndarray,
    acquisitions: Sequence[Acquisition] = (),
    part: np.ndarray | None = None,
    ignore: Collection[str] = (),
    workers: Workers | None = None,
) -> Correction:
    """Correct (X, Y, Z, N) finite, F-ordered float32 `data` in place.

    `mask` outlines the object roughly. If the series joins several runs, `part` gives each
    volume's, ascending, and `acquisitions` has an entry for each. The head ends up where it lay
    for the first b=0 volume.
    """
    ignore = CorrectionSettings(ignore=tuple(ignore)).ignore
    if data.dtype != np.float32 or not data.flags.f_contiguous:
        raise ValueError("the series must be float32 in Fortran order")
    workers = workers or Workers()
    quiet = Workers(workers.threads)
    part = np.zeros(data.shape[3], int) if part is None else part
    acquisitions = acquisitions or [Acquisition()] * (part.max() + 1)
    body, axes = Body.of(mask, affine), image_axes(affine)
    dropped, notes = support.limits(body, gradients)
    steps = [step for step in CORRECTIONS if step not in {*ignore, *dropped}]
    before = data[..., gradients.is_b0].mean(3)
    said = [note for step, note in notes.items() if step not in ignore]
    result = Correction(gradients, steps, said, body.radius, before)
    local = replace(gradients, directions=gradients.directions @ axes)
    with threadpool_limits(1):
        runs = [
            _estimate(data, body, local, part == number, acquisitions[number], steps, quiet)
            for number in np.unique(part)
        ]
        if all(run.hz is None for run in runs):
            for run in runs:
                _unwarp(data, body, affine, gradients, run, result)
        _join(data, body, runs, result)
        _describe(body, axes, runs, result)
        unseen = _resample(data, body, runs, workers)
        _level(data, body, unseen, part, result)
        lost = fill_unseen(data, unseen, result.gradients)
    inside = mask.ravel("F")
    result.unseen = np.array([np.count_nonzero(inside[missed]) for missed in unseen])
    if count := np.count_nonzero(inside[lost]):
        result.notes.append(
            f"{count} voxels at the edge of the image were out of view in too many volumes to be "
            "predicted, and are empty."
        )
    return result


def _estimate(
    data: np.ndarray,
    body: Body,
    gradients: Gradients,
    own: np.ndarray,
    acquisition: Acquisition,
    steps: list[str],
    workers: Workers,
) -> _Run:
    """One run's movement and field, in the pose of its own first b=0 volume."""
    volumes = slice(np.argmax(own), np.argmax(own) + own.sum())
    phase, stack = acquisition.phase_axis, acquisition.slice_axis
    movement = estimate_movement(
        data[..., volumes],
        body,
        gradients.take(own),
        moves="motion" in steps,
        eddy_axes=support.phase_axes(body, phase, stack) if "eddy" in steps else [],
        slice_axes=support.slice_axes(body, stack, phase) if "outliers" in steps else [],
        workers=workers,
    )
    run = _Run(volumes, gradients.shells[own], acquisition, movement)
    if "fieldmaps" in steps and acquisition.measure and 0 in run.shells:
        run.hz = acquisition.measure(_mean(data, body, run, 0))
    return run


def _mean(data: np.ndarray, body: Body, run: _Run, b: int) -> np.ndarray:
    """The mean of a run's shell, free of motion and of any field that the run has by now."""
    chosen, distortion = np.flatnonzero(run.shells == b), run.distortion()
    chosen = chosen[:: -(-len(chosen) // _MOST_AVERAGED)]
    matrices = body.in_voxels(run.movement.shears @ run.movement.rigid)
    own = data[..., run.volumes]
    return np.mean([resample(own[..., n], matrices[n], distortion)[0] for n in chosen], 0)


def _unwarp(
    data: np.ndarray,
    body: Body,
    affine: np.ndarray,
    gradients: Gradients,
    run: _Run,
    result: Correction,
) -> None:
    """Give a run the field that its acquisition finds from its tensor maps, free of motion."""
    if not run.acquisition.unwarp or 0 not in run.shells:
        return
    own, table = data[..., run.volumes], gradients.take(np.arange(data.shape[3])[run.volumes])
    weighted = np.flatnonzero(np.isin(run.shells, tensor_shells(table)))
    chosen = [np.argmin(run.shells), *weighted[:: -(-len(weighted) // _MOST_FOR_A_TENSOR)]]
    matrices = body.in_voxels(run.movement.shears @ run.movement.rigid)
    near = ndimage.maximum_filter(body.mask, 7)
    signal = [_mean(data, body, run, 0)[near]]
    signal += [resample(own[..., n], matrices[n], None)[0][near] for n in chosen[1:]]
    tensors = fit_tensors(np.transpose(signal), table.take(np.array(chosen)))
    b0, fa, md = (unmask(values, near) for values in (signal[0], tensors.fa, tensors.md))
    found = run.acquisition.unwarp(Contrasts.of(b0, fa, md, body.mask, affine))
    if found.hz is not None and found.encoding:
        run.hz, run.acquisition = found.hz, replace(run.acquisition, seconds=found.encoding.seconds)
        result.steps += ["fieldmaps"] * ("fieldmaps" not in result.steps)


def _join(data: np.ndarray, body: Body, runs: list[_Run], result: Correction) -> None:
    """Refer every run's movement and field to the first run that has a b=0 volume."""
    first = next(run for run in runs if 0 in run.shells)
    differences = [0.0]
    for run in (run for run in runs if run is not first):
        measured = run.hz is not None
        if not measured:
            run.hz = first.hz
        common = np.intersect1d(first.shells, run.shells)[:2]
        lowest = [(first.shells.min(), run.shells.min())]
        (fixed, moving), *witnesses = (
            (_mean(data, body, first, own), _mean(data, body, run, other))
            for own, other in [(b, b) for b in common] or lowest
        )
        offset = np.eye(4)
        if "motion" in result.steps:
            if (found := align_runs(body, fixed, moving, len(common) > 0, *witnesses)) is None:
                result.warnings.append(
                    "A merged run could not be aligned with the first, and was joined as it lay. "
                    "Check that they show the same head, or fit the runs separately."
                )
            else:
                offset = found
        if len(common):
            differences.append(mismatch(body, fixed, moving, offset))
        run.movement.rigid = run.movement.rigid @ offset
        if measured:
            run.hz = ndimage.affine_transform(
                run.hz, body.in_voxels(offset), order=1, mode="nearest"
            )
    undone = [run.distortion() is not None for run in runs]
    polarities = {run.acquisition.polarity for run in runs}
    if not all(undone) and (any(undone) or len(polarities - {""}) > 1):
        result.warnings.append(
            "The merged runs differ in susceptibility distortion, and that could not be corrected "
            "in all of them. The difference passes into the fit."
        )
    elif max(differences) > _MOST_MISMATCH:
        result.warnings.append(
            f"The merged runs still differ by {max(differences):.0%}, as runs do that differ in "
            "susceptibility distortion. That passes into the fit. "
            + ("Add" if "" in polarities else "Check the")
            + " PhaseEncodingDirection in each sidecar, or fit the runs separately."
        )
    result.hz = next((run.hz for run in (first, *runs) if run.distortion()), None)


def _describe(body: Body, axes: np.ndarray, runs: list[_Run], result: Correction) -> None:
    """Record the movements in the world frame, and turn the gradients with them."""
    movements = [run.movement for run in runs]
    rigid = np.concatenate([movement.rigid for movement in movements])
    shears = np.concatenate([movement.shears for movement in movements])
    world = np.tile(np.eye(4), (len(rigid), 1, 1))
    world[:, :3, :3], world[:, :3, 3] = axes @ rigid[:, :3, :3] @ axes.T, rigid[:, :3, 3] @ axes.T
    result.motion = body.poses(world) / [1, 1, 1, *[body.radius] * 3]
    felt = np.einsum("ni,nij->nj", result.gradients.directions, world[:, :3, :3])
    result.gradients = replace(result.gradients, directions=felt)
    result.eddy_shifts = np.sqrt((_displacements(body, shears) ** 2).sum(2).mean(1))
    for run, movement in zip(runs, movements, strict=True):
        result.replaced += sorted((int(run.volumes.start) + n, z) for n, z in movement.replaced)
        _tell(body, movement, run.volumes.start, result)
    known = runs[0].acquisition
    likeliest = support.slice_axes(body, known.slice_axis, known.phase_axis)[0]
    result.slice_axis = next((m.slice_axis for m in movements if m.replaced), likeliest) or 0
    result.slices = len(rigid) * len(np.unique(np.nonzero(body.mask)[result.slice_axis]))
    result.eddy_axis = next((m.eddy_axis for m in movements if m.eddy_axis is not None), None)
    done = {
        "motion": not all(movement.failure for movement in movements),
        "eddy": result.eddy_axis is not None,
        "fieldmaps": result.hz is not None,
    }
    result.steps = [step for step in result.steps if done.get(step, True)]


def _tell(body: Body, movement: Movement, first: int, result: Correction) -> None:
    """Say what was not applied to the run that starts at volume `first`, and what is left."""
    if movement.failure:
        result.warnings.append(
            f"The correction for motion and eddy currents was dropped, as {movement.failure}. "
            "Look at the raw volumes before using these results."
        )
    for b in movement.timed:
        result.notes.append(
            f"The match of the b={b} volumes to the others did not hold all over the image and "
            "was not applied. They were placed by the volumes recorded just before and after."
        )
    if movement.unmoved:
        result.notes.append(
            f"Volume(s) {listing(first + np.sort(movement.unmoved))} (from 0) were not moved: the "
            "estimate of their movement made them fit the others worse."
        )
    if movement.unlike:
        result.warnings.append(
            f"Volume(s) {listing(first + np.sort(movement.unlike))} (from 0) of the corrected scan "
            "still differ much from the others, as after a move during a volume. Look at them."
        )
    if movement.through_plane > _THROUGH_PLANE * body.sizes[~body.free].max(initial=0):
        result.warnings.append(
            "The head seems to have moved across the slices. They are too few for that to be "
            "corrected, and the figures of motion leave it out. Look at the volumes."
        )


def _displacements(body: Body, matrices: np.ndarray) -> np.ndarray:
    """(N, P, 3) millimetres by which each transform moves some points of the mask."""
    voxels = np.argwhere(body.mask)
    points = apply_affine(body.to_frame, voxels[:: len(voxels) // 1000 + 1])
    return points @ (matrices[:, :3, :3] - np.eye(3)).mT + matrices[:, None, :3, 3]


def _resample(data: np.ndarray, body: Body, runs: list[_Run], workers: Workers) -> list[np.ndarray]:
    """Resample in place. Returns the F-order indices near the mask that each volume missed."""
    near = ndimage.maximum_filter(body.mask, 7).ravel("F")
    frames = np.concatenate([run.movement.shears @ run.movement.rigid for run in runs])
    still = np.abs(_displacements(body, frames) / body.sizes).max((1, 2)) < _STILL
    matrices = np.where(still[:, None, None], np.eye(4), body.in_voxels(frames))
    distortions = [each for run in runs for each in [run.distortion()] * len(run.shells)]

    def work(part: slice) -> np.ndarray:
        n = part.start
        if still[n] and not distortions[n]:
            return np.zeros(0, int)
        data[..., n], seen = resample(data[..., n], matrices[n], distortions[n])
        return np.flatnonzero(near & ~seen.ravel("F"))

    return workers.map(work, len(matrices), 1)


def _level(
    data: np.ndarray, body: Body, unseen: list[np.ndarray], part: np.ndarray, result: Correction
) -> None:
    """Divide out the gains, as measured where every volume saw the object."""
    inside = body.mask.flatten("F")
    inside[np.concatenate(unseen)] = False
    voxels = np.flatnonzero(inside if inside.any() else body.mask.ravel("F"))
    voxels, gradients = voxels[:: len(voxels) // 50_000 + 1], result.gradients
    signal = data.reshape(-1, data.shape[3], order="F")[voxels]
    levels = volume_levels(signal, gradients)
    result.gains = estimate_gains(levels, gradients, part, "drift" in result.steps)
    steady = estimate_gains(levels, gradients, part, within=False)
    if not np.allclose(result.gains.factors, steady.factors):
        places = np.transpose(np.unravel_index(voxels, body.mask.shape, "F")) * body.sizes
        regional = [volume_levels(signal[own], gradients) for own in evidence.regions(places)]
        if not is_gain(result.gains.factors, np.array(regional), gradients, part):
            result.gains = steady
            result.notes.append(
                "The signal changed over time, but not alike in all regions and in the b=0 "
                "volumes, as it does with drift. The change was not divided out."
            )
    data /= result.gains.factors.astype(np.float32)
    if any(gain is None and number in part for number, gain in enumerate(result.gains.runs)):
        result.warnings.append(
            "A merged run shares no b-value with the others, so a difference in gain could not be "
            "corrected."
        )
