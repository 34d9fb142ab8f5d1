"""Register a scan to a template, judge the result, and carry fODFs along it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

from fodbids.core.parallel import ONE_THREAD, Workers
from fodbids.errors import InputError
from fodbids.spaces.affine import extent, register
from fodbids.spaces.filters import gaussian
from fodbids.spaces.nonlinear import deform
from fodbids.spaces.reorient import reorient
from fodbids.spaces.sampling import grid_points, pull

_LEAST_DICE = 0.8
_LEAST_COVERAGE = 0.5
_MOST_STRETCH = 1.5
_WEIGHTS = (0.3, 1.0)  # of b=0 and FA
_RIM = 1 / 24  # as a share of the brain's radius


@dataclass(frozen=True, eq=False)
class Registration:
    """How a scan relates to a template.

    Attributes
    ----------
    transform : (4, 4), from the template's world to the scan's.
    warp, inverse_warp : on the template's grid and on the scan's. Both include the affine.
    facts : figures of its quality, as in the QC file.
    """

    transform: np.ndarray
    warp: np.ndarray
    inverse_warp: np.ndarray
    facts: dict[str, Any]


def anatomy(b0: np.ndarray, fa: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(X, Y, Z, 2) b=0 and FA, to register by. The brightest fluid is cut off."""
    if not mask.any():
        raise InputError("the mask is empty")
    both = np.nan_to_num(np.stack([b0, fa], -1), posinf=0, neginf=0) * mask[..., None]
    both[..., 0] = np.minimum(both[..., 0], np.percentile(both[..., 0][mask], 98))
    return both


def normalise(
    scan: np.ndarray,
    affine: np.ndarray,
    template: np.ndarray,
    brain: np.ndarray,
    grid: np.ndarray,
    ignored: np.ndarray | None = None,
    workers: Workers = ONE_THREAD,
) -> Registration:
    """Register a scan's `anatomy` to a template's (X, Y, Z, contrasts) images and brain mask.

    The affine is what is judged, since a deformation makes almost any two outlines agree.
    One that is not plausible is not refined. The scan's `ignored` voxels count in neither.
    """
    transform = register(template, grid, scan, affine, "affine", ignored, workers)
    facts = _judge(np.any(scan, axis=3), affine, transform, brain, grid)
    there = grid_points(brain.shape, grid)
    back = grid_points(scan.shape, np.linalg.inv(transform) @ affine)
    if facts["Plausible"]:
        faded = _without_rim(scan, affine)
        bend = deform(template, grid, faded, affine, transform, _WEIGHTS, ignored, workers)
        there, change = bend.forward(there), bend.volume_change()
        back = np.concatenate(workers.share(lambda part: bend.backward(back[part]), len(back)))
        facts["Jacobian"] = [round(float(value), 3) for value in (change.min(), change.max())]
    there, back = apply_affine(transform, there).astype(np.float32), back.astype(np.float32)
    return Registration(transform, there, back, facts | {"Nonlinear": facts["Plausible"]})


def coverage(
    mask: np.ndarray, affine: np.ndarray, warp: np.ndarray, brain: np.ndarray
) -> np.ndarray:
    """The voxels of the template's brain that a warp takes from inside the scan's mask."""
    covered = brain.copy()
    covered[brain] = pull(mask, affine, warp[brain]) > 0.5
    return covered


def warp_fod(
    volume: np.ndarray,
    affine: np.ndarray,
    warp: np.ndarray,
    grid: np.ndarray,
    where: np.ndarray,
    workers: Workers,
) -> np.ndarray:
    """(V, C) values of an (X, Y, Z, C) fODF at voxels of a warp, turned by its local Jacobian."""
    per_voxel = np.stack([np.gradient(warp, axis=axis)[where] for axis in range(3)], -1)
    to_template = grid[:3, :3] @ np.linalg.inv(per_voxel)
    return reorient(pull(volume, affine, warp[where]), to_template, workers)


def _without_rim(scan: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Fade out FA towards the mask's edge, where noise and motion pass for white matter."""
    sigmas = _RIM * extent(scan, affine)[1] / voxel_sizes(affine)
    depth = gaussian(np.any(scan, axis=3), sigmas, truncate=4)
    return np.stack([scan[..., 0], scan[..., 1] * np.clip((depth - 0.6) / 0.35, 0, 1)], -1)


def _judge(
    mask: np.ndarray, affine: np.ndarray, transform: np.ndarray, brain: np.ndarray, grid: np.ndarray
) -> dict[str, Any]:
    """Figures of an affine. Stretch is the ratio of its largest to its smallest scaling."""
    # One pass gives the field of view and the mask: 0 outside the first, 2 inside the second.
    levels = pull(mask + np.float32(1), affine, grid_points(brain.shape, transform @ grid))
    in_view, inside = levels > 0.5, levels > 1.5
    if not (shared := (inside & brain).sum()):
        raise InputError("the registered scan misses the template's brain")
    dice, covered = 2 * shared / (inside.sum() + (brain & in_view).sum()), shared / brain.sum()
    stretch = np.linalg.cond(transform[:3, :3])
    plausible = dice >= _LEAST_DICE and covered >= _LEAST_COVERAGE and stretch <= _MOST_STRETCH
    return {
        "Dice": round(float(dice), 4),
        "Coverage": round(float(covered), 4),
        "Stretch": round(float(stretch), 4),
        "Plausible": bool(plausible),
    }
