"""Bring a map to a scan's grid from the space that it lies in, and check that it fits."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from fodbids.anatomy.imitation import Contrasts, terms
from fodbids.core.frames import same_grid
from fodbids.errors import InputError
from fodbids.io.derivatives import MaskedImage
from fodbids.io.images import Image
from fodbids.io.naming import OF_THE_ANATOMY, UNNAMED_SPACES, RunNames, is_template, named_space
from fodbids.io.text import naming
from fodbids.measures import describe
from fodbids.spaces.sampling import interpolate, within

_SAMPLE = 20_000  # voxels by which alignment is judged
_SHIFTS_MM = (4, 8)  # less is within what distortion and a template's warp leave
_TELLING = 0.1  # share of a map's variance that the scan must explain, to judge its alignment
_CLEARLY = 1.1  # times as much explained; no sound map of ours gained from any shift
_LEAST_INSIDE = 0.1  # as for label images
_MOSTLY = 0.9


@dataclass(frozen=True, eq=False)
class Target:
    """A scan, and how its other spaces are reached.

    Attributes
    ----------
    space : what its name gives as `space-`, if anything.
    to_anatomy : gives the (4, 4) move from its world to its anatomical image's, or None.
    in_template : gives (X, Y, Z, 3) places of its voxels in a named template, or None.
    """

    scan: Contrasts
    space: str
    to_anatomy: Callable[[], np.ndarray | None]
    in_template: Callable[[str], np.ndarray | None]


@dataclass(frozen=True, eq=False)
class PlacedMap:
    """(V,) values in the scan's mask, NaN where the map has none, and its QC entry."""

    values: np.ndarray
    facts: dict[str, Any]
    warnings: list[str]

    def image(self, names: RunNames, name: str) -> MaskedImage:
        """Its derivative."""
        return MaskedImage(names.user_map(name), self.values, describe(name).sidecar | self.facts)


def place_map(image: Image, target: Target) -> PlacedMap:
    """Raises `InputError` if it cannot be placed, or misses the brain."""
    if image.count != 1:
        raise InputError(f"{image.path}: has {image.count} volumes, but a map is one")
    (volume,), scan = image.volumes(), target.scan
    volume = np.where(np.isfinite(volume), volume, np.nan)
    world = apply_affine(scan.affine, np.argwhere(scan.mask))
    some = slice(None, None, len(world) // _SAMPLE + 1)
    design = terms(scan.channels[:, scan.mask][:, some]).T.astype(float)

    def likeness(points: np.ndarray) -> float:
        return _explained(design, _sample(volume, image.affine, points))

    with naming(image.path):
        places = _places(image, target, world)
        space = max(places, key=lambda name: likeness(places[name][some]))
        exact = space == "scan" and _on_grid(image, scan)
        values = volume[scan.mask] if exact else _sample(volume, image.affine, places[space])
        if not np.isfinite(values).any() or not (exact or _reaches(volume, image, places[space])):
            raise InputError(
                "misses the brain; if it is in the T1w's or a template's space, say so in its "
                "name, as in space-T1w or space-MNI152NLin2009cAsym"
            )
    own = likeness(places[space][some])
    others = {how: likeness(points) for how, points in _misplaced(places[space][some]).items()}
    doubt = _doubt(own, others, exact or space != "scan")
    zeros, gaps = float(np.mean(values == 0)), float(np.isnan(values).mean())
    warnings = [f"{image.path.name} {doubt}."] if doubt else []
    if gaps > 1 - _MOSTLY:
        warnings.append(f"{image.path.name} has no value in {gaps:.0%} of the brain.")
    if zeros > 2 * (1 - _MOSTLY):
        warnings.append(
            f"{image.path.name} is 0 in {zeros:.0%} of the brain. That counts as a value; where it "
            "stands for none, write NaN."
        )
    facts = {"Source": image.path.name, "Space": space, "Likeness": round(own, 3)}
    return PlacedMap(values.astype(np.float32), facts | {"Missing": round(gaps, 4)}, warnings)


def _places(image: Image, target: Target, world: np.ndarray) -> dict[str, np.ndarray]:
    """Where the scan's voxels lie in the map's world, for each space that it may be in."""
    space, scan = named_space(image.path.name), target.scan
    if space and space.replace(":cohort-", "+") == target.space:
        return {"scan": world}
    if is_template(space):
        if (warp := target.in_template(space)) is None:
            raise InputError(f"cannot be placed, as the scan could not be registered to {space}")
        return {space: warp[scan.mask]}
    if _on_grid(image, scan) or space == "dwi":
        return {"scan": world}
    if image.in_template and not space:
        raise InputError(
            "its header puts it in a template's space, and its name does not say which; add that, "
            "as in space-MNI152NLin2009cAsym"
        )
    if (move := target.to_anatomy()) is not None:
        through = {"anat": apply_affine(move, world)}
        return through if space in OF_THE_ANATOMY else through | {"scan": world}
    if space not in UNNAMED_SPACES:
        raise InputError(
            f"is in the space {space}, but no anatomical image was aligned with the scan; put that "
            "image in anat/, or give it with --anat"
        )
    return {"scan": world}


def _on_grid(image: Image, scan: Contrasts) -> bool:
    return image.grid == scan.mask.shape and same_grid(image.grid, scan.affine, image.affine)


def _sample(volume: np.ndarray, affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Trilinear values of the voxels that have one; NaN where those are the lesser part."""
    voxels = apply_affine(np.linalg.inv(affine), points)
    known = interpolate(np.isfinite(volume), voxels) * within(volume.shape, voxels)
    return interpolate(np.nan_to_num(volume), voxels) / np.where(known >= 0.5, known, np.nan)


def _reaches(volume: np.ndarray, image: Image, points: np.ndarray) -> bool:
    """Whether enough of what is not blank lies in the brain. A whole head need only cover it."""
    filled = np.nan_to_num(volume) != 0
    voxels = np.rint(apply_affine(np.linalg.inv(image.affine), points)).astype(int)
    met = filled[tuple(voxels[within(filled.shape, voxels)].T)].sum()
    spanned = len(np.unique(voxels // 8, axis=0)) * 8**3
    return bool(met / len(points) > _LEAST_INSIDE * min(1, filled.sum() / spanned))


def _explained(design: np.ndarray, values: np.ndarray) -> float:
    """The share of the variance of (N,) values that the scan's contrasts explain."""
    known = np.isfinite(values)
    if known.sum() < 10 * design.shape[1]:
        return 0.0
    values = values[known].clip(*np.percentile(values[known], [1, 99]))
    left = values - design[known] @ np.linalg.lstsq(design[known], values)[0]
    return float(1 - left.var() / values.var()) if np.ptp(values) else 0.0


def _misplaced(points: np.ndarray) -> dict[str, np.ndarray]:
    """The points as they would be if the map were shifted or mirrored, by a clause that says so."""
    mirrored = points * [-1, 1, 1] + [2 * points[:, 0].mean(), 0, 0]
    return {"with left and right exchanged": mirrored} | {
        f"when moved by {step:+d} mm along {'xyz'[axis]}": points + step * np.eye(3)[axis]
        for axis, size in product(range(3), _SHIFTS_MM)
        for step in (size, -size)
    }


def _doubt(own: float, others: dict[str, float], vouched: bool) -> str | None:
    """`vouched` says that more than its header speaks for its place."""
    best = max(others, key=others.__getitem__)
    if others[best] > max(_CLEARLY * own, _TELLING):
        return (
            f"seems not to be aligned with the scan: it fits better {best}. Check it in the viewer"
        )
    if own < _TELLING and not vouched:
        return "was placed by its header alone, and is too unlike the scan for that to be checked"
    return None
