"""Register a scan to a template, judge the result, and carry fODFs along it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from fodbids.core.parallel import ONE_THREAD, Workers
from fodbids.errors import InputError
from fodbids.spaces.affine import extent, register
from fodbids.spaces.damage import Expectation, Mass, find_damage, largest_piece
from fodbids.spaces.filters import gaussian
from fodbids.spaces.nonlinear import Deformation, deform
from fodbids.spaces.reorient import reorient
from fodbids.spaces.sampling import grid_points, interpolate, pull

_LEAST_DICE = 0.8
_LEAST_COVERAGE = 0.5
_MOST_STRETCH = 1.5
_WEIGHTS = (0.3, 1.0)  # of b=0 and FA
# Lengths are shares of the brain's RMS radius, which is about 57 mm in an adult.
_RIM = 1 / 24
_LEAST_MASS = 1 / 5  # a smaller ball moves its neighbours less than people differ
_SURROUNDINGS = 1 / 9
_NEW_SHARES = (0.4, 0.7, 0.95)  # of a lesion's volume; the rest took the place of tissue
_CLEARLY_BETTER = 0.015  # in correlation; tumours gained 0.03 to 0.24, and scars at most 0.001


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
    One that is not plausible is not refined. The scan's `ignored` voxels count in neither,
    and the deformation also passes over the holes that it finds in the white matter.
    """
    transform = register(template, grid, scan, affine, "affine", ignored, workers)
    facts = _judge(np.any(scan, axis=3), affine, transform, brain, grid)
    there, back = grid_points(brain.shape, grid), grid_points(scan.shape, affine)
    if not facts["Plausible"]:
        there, back = apply_affine(transform, there), apply_affine(np.linalg.inv(transform), back)
        facts["Nonlinear"] = False
        return Registration(transform, there.astype(np.float32), back.astype(np.float32), facts)
    pair = _Pair(scan, affine, template, grid, transform, workers)
    warp, damage = pair.around_damage(ignored)
    back = np.concatenate(workers.share(lambda part: warp.backward(back[part]), len(back)))
    change = warp.bend.volume_change()
    facts |= {
        "Jacobian": [round(float(value), 3) for value in (change.min(), change.max())],
        "Nonlinear": True,
        "IgnoredVolume": round(float(damage.sum() * abs(np.linalg.det(affine)) / 1000), 1),
        "DisplacedVolume": round(warp.mass.volume / 1000, 1) if warp.mass else 0.0,
    }
    there = warp.forward(there)
    return Registration(transform, there.astype(np.float32), back.astype(np.float32), facts)


@dataclass(frozen=True, eq=False)
class _Warp:
    """From the template's world to the scan's: a bend, an affine, and the growth of any mass."""

    bend: Deformation
    transform: np.ndarray
    mass: Mass | None

    def forward(self, points: np.ndarray) -> np.ndarray:
        points = apply_affine(self.transform, self.bend.forward(points))
        return self.mass.forward(points) if self.mass else points

    def backward(self, points: np.ndarray) -> np.ndarray:
        points = self.mass.backward(points) if self.mass else points
        return self.bend.backward(apply_affine(np.linalg.inv(self.transform), points))


class _Pair:
    """A scan and a template, with the affine between them."""

    def __init__(
        self,
        scan: np.ndarray,
        affine: np.ndarray,
        template: np.ndarray,
        grid: np.ndarray,
        transform: np.ndarray,
        workers: Workers,
    ) -> None:
        self.scan, self.affine, self.template, self.grid = scan, affine, template, grid
        self.transform, self.workers = transform, workers
        self.radius = extent(scan, affine)[1]
        self.faded = _without_rim(scan, _RIM * self.radius / voxel_sizes(affine))

    def around_damage(self, given: np.ndarray | None) -> tuple[_Warp, np.ndarray]:
        """The warp, and the voxels that had no say in it: those `given`, and those found."""
        damage = np.zeros(self.scan.shape[:3], bool) if given is None else given > 0
        rough = self._warp(damage, stiff=True)
        expected = Expectation.of(self.scan, self.affine, self.template, self.grid, rough.forward)
        damage = damage | find_damage(self.scan, self.affine, self.radius, expected, rough.backward)
        return self._warp(damage, self._mass(damage, expected)), damage

    def _mass(self, damage: np.ndarray, expected: Expectation) -> Mass | None:
        """The growth of the largest lesion that best explains the tissue around it, if any does."""
        lesion = largest_piece(damage)
        points = apply_affine(self.affine, np.argwhere(lesion))
        voxel = abs(np.linalg.det(self.affine))
        if len(points) * voxel < 4 / 3 * np.pi * (_LEAST_MASS * self.radius) ** 3:
            return None
        away = ndimage.distance_transform_edt(~lesion, voxel_sizes(self.affine))
        around = (away < _SURROUNDINGS * self.radius) & ~damage & self.scan.any(3)
        places, fa = apply_affine(self.affine, np.argwhere(around)), self.faded[around, 1]

        def likeness(mass: Mass | None) -> float:
            warp = self._warp(damage, mass, stiff=True)
            return np.corrcoef(fa, expected.at(warp.backward(places)))[0, 1]

        masses = [Mass.of(points, voxel, share) for share in _NEW_SHARES]
        gains = np.array([likeness(mass) for mass in masses]) - likeness(None)
        if not gains.max() > _CLEARLY_BETTER:
            return None
        # The stiff warp follows part of a push by itself, so the best gain understates it.
        return masses[np.flatnonzero(gains > gains.max() / 2)[-1]]

    def _warp(self, damage: np.ndarray, mass: Mass | None = None, *, stiff: bool = False) -> _Warp:
        scan = self.faded
        if mass:
            grown = mass.forward(grid_points(scan.shape, self.affine))
            voxels = apply_affine(np.linalg.inv(self.affine), grown)
            scan, damage = interpolate(scan, voxels), interpolate(damage, voxels) > 0.5
        images = (self.template, self.grid, scan, self.affine)
        ignored = damage if damage.any() else None
        bend = deform(*images, self.transform, _WEIGHTS, ignored, self.workers, stiff=stiff)
        return _Warp(bend, self.transform, mass)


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


def _without_rim(scan: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """Fade out FA towards the mask's edge, where noise and motion pass for white matter."""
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
