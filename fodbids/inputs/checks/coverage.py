"""How a table samples b-values and directions: ladders beside the shells, and holes."""

import numpy as np

from fodbids.core.harmonics import DEFAULT_ORDER
from fodbids.core.scan import Gradients
from fodbids.core.shells import MIN_DIRECTIONS, Shell, distinct_axes
from fodbids.core.sphere import hemisphere

_RUNGS = 4
_TOP = 1000
"""A perfusion ladder ends at this b-value at the latest."""


def ladder(
    bvals: np.ndarray, directions: np.ndarray, b0_threshold: float, gap: float
) -> np.ndarray:
    """(N,) True on a perfusion (IVIM) ladder: many low b-values with few directions each.

    Its lowest rungs lie under the b=0 threshold. `gap` is the step in b that parts two shells.
    """
    found = np.zeros(len(bvals), bool)
    rungs = [
        rung
        for group in _groups(bvals, np.flatnonzero(directions.any(1)), gap)
        if np.ptp(bvals[group]) > max(gap, 0.2 * bvals[group].mean())
        or _is_small(directions[group])
        for rung in _groups(bvals, group, 7)
        if bvals[rung].max() <= _TOP and _is_small(directions[rung])
    ]
    references = bvals <= b0_threshold
    low = references & (bvals > bvals[references].min(initial=np.inf) + 7)
    steps = np.array([bvals[rung[0]] for rung in _groups(bvals, np.flatnonzero(low), 7) + rungs])
    if len(rungs) < 2 or (steps <= _TOP / 2).sum() < _RUNGS:
        return found
    found[np.concatenate(rungs)] = True
    # A q-space grid has few directions at each low b-value too, but other ones at each.
    repeated = len(distinct_axes(directions[found])) <= MIN_DIRECTIONS
    close = np.diff(steps).min() <= gap
    if (repeated and (close or len(rungs) > 6)) or (steps <= _TOP / 5).sum() >= _RUNGS:
        return found | low
    return np.zeros_like(found)


def widest_hole(axes: np.ndarray) -> tuple[float, np.ndarray]:
    """The largest angle in degrees from any axis to the nearest of (N, 3) axes, and that axis."""
    probes = hemisphere(2000)
    nearest = np.abs(probes @ axes.T).max(1)
    return float(np.degrees(np.arccos(min(nearest.min(), 1)))), probes[nearest.argmin()]


def hole_warnings(axes: np.ndarray, b: int) -> list[str]:
    """A warning if a shell's (N, 3) world directions leave far more open than N need to."""
    angle, centre = widest_hole(axes)
    if angle <= max(32, 145 / np.sqrt(len(distinct_axes(axes)))):
        return []
    nearest = ("left-right", "front-back", "head-foot")[np.abs(centre).argmax()]
    return [
        f"The directions at b={b} leave a hole: none lies within {angle:.0f} degrees of an axis "
        f"near {nearest}, as in Philips' overplus tables. With every model, fibres along that "
        "axis and crossings are less certain than the number of directions suggests."
    ]


def coverage_warnings(gradients: Gradients, main: Shell) -> list[str]:
    """What the directions of a table, and of its `main` shell, are too few or too uneven for."""
    count = len(distinct_axes(gradients.directions[~gradients.is_b0]))
    if count < MIN_DIRECTIONS:
        return [
            f"With only {count} directions, crossing fibres cannot be measured. The tensor's maps "
            "and each voxel's main direction hold. Any further peak is a guess, at best from the "
            "neighbouring voxels, and tracking through crossings is unreliable."
        ]
    if not gradients.shelled:
        return []
    coarse = (
        f"The {main.directions} directions at b={main.b} determine spherical harmonics up to "
        f"order {main.order}. Finer detail in an fODF of order {DEFAULT_ORDER} "
        "comes from the model's constraints or training."
    )
    holes = hole_warnings(gradients.directions[gradients.shells == main.b], main.b)
    return [coarse] * (main.order < DEFAULT_ORDER) + holes


def _groups(bvals: np.ndarray, volumes: np.ndarray, gap: float) -> list[np.ndarray]:
    order = volumes[np.argsort(bvals[volumes], kind="stable")]
    return np.split(order, np.flatnonzero(np.diff(bvals[order]) > gap) + 1) if len(order) else []


def _is_small(axes: np.ndarray) -> bool:
    return len(distinct_axes(axes)) < MIN_DIRECTIONS
