"""What a registration must not take for anatomy: holes in white matter, and the push of a mass.

A scar looks like grey matter, so a supple warp squeezes it out of the white matter, and the
bundles that it cuts then seem to pass it by. A tumour looks the same, but has truly moved them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from fodbids.spaces.affine import contrast_basis
from fodbids.spaces.filters import gaussian
from fodbids.spaces.sampling import pull

Move = Callable[[np.ndarray], np.ndarray]

_DEEP = 0.98  # of the template's blurred outline; nearer the surface, noise passes for fibres
_WHITE = 75  # the percentile of the expected FA that stands for white matter
_ISOTROPIC = 0.4  # times the FA of white matter
_FLUID = 1.9  # times its b=0 signal. Wide ventricles are anatomy, and the warp must follow them.
_LEAST_DEPTH = 1 / 15  # of the brain's radius, or 4 mm: the cortex is thinner
_LEAST_WHITE = 0.4  # the share of white matter that the template has around a hole's middle


@dataclass(frozen=True, eq=False)
class Expectation:
    """What a template of any contrast leads one to expect of a scan.

    Attributes
    ----------
    fa, white : on the template's `grid`, the FA and the share of deep white matter nearby.
    levels : the scan's usual b=0 and FA in that white matter.
    """

    fa: np.ndarray
    white: np.ndarray
    grid: np.ndarray
    levels: np.ndarray

    @classmethod
    def of(
        cls,
        scan: np.ndarray,
        affine: np.ndarray,
        template: np.ndarray,
        grid: np.ndarray,
        to_scan: Move,
    ) -> "Expectation":
        """From a scan's b=0 and FA, and a rough warp."""
        step = max(round((template.any(3).sum() / 250_000) ** (1 / 3)), 1)  # 2 mm for an adult
        template, grid = template[::step, ::step, ::step], grid @ np.diag([step, step, step, 1])
        brain = np.asarray(template.any(3))
        deep = gaussian(brain, 2.5)[brain] > _DEEP
        values = pull(scan, affine, to_scan(apply_affine(grid, np.argwhere(brain))))
        basis, seen = contrast_basis(template[brain]), deep & (values[:, 0] > 0)
        fa, white = np.zeros((2, *brain.shape), np.float32)
        if not seen.any():
            return cls(fa, white, grid, np.zeros(2))
        known = basis[seen]
        fitted = basis @ np.linalg.lstsq(known.T @ known, known.T @ values[seen, 1], 1e-8)[0]
        grey, full = np.percentile(fitted[seen], [100 - _WHITE, _WHITE])
        fa[brain], white[brain] = fitted, deep & (fitted > (grey + 2 * full) / 3)
        levels = np.median(values[seen & (fitted >= full)], axis=0)
        return cls(fa, gaussian(white, 1.5), grid, levels)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The FA at (N, 3) points of the template."""
        return pull(self.fa, self.grid, points)


def find_damage(
    scan: np.ndarray, affine: np.ndarray, radius: float, expected: Expectation, to_template: Move
) -> np.ndarray:
    """The scan's balls of solid tissue without fibres, where the template has white matter.

    This guards a registration, and is no outline of a lesion.
    """
    sizes, inside = voxel_sizes(affine), np.asarray(scan.any(3))
    (box,) = ndimage.find_objects(inside.view(np.uint8))
    smooth = gaussian(scan[box], radius / 60 / sizes)
    bare = inside[box] & (smooth < expected.levels * [_FLUID, _ISOTROPIC]).all(3)
    depth = ndimage.distance_transform_edt(np.pad(bare, 1), sizes)[1:-1, 1:-1, 1:-1]
    middles = np.argwhere(depth > _LEAST_DEPTH * radius)
    places = to_template(apply_affine(affine, middles + [part.start for part in box]))
    middles = middles[pull(expected.white, expected.grid, places) > _LEAST_WHITE]
    damage = np.zeros(inside.shape, bool)
    for middle in middles:
        _add_ball(damage[box], middle, (depth[tuple(middle)] + radius / 60) / sizes)
    return damage


def _add_ball(mask: np.ndarray, middle: np.ndarray, reach: np.ndarray) -> None:
    low, high = np.maximum(middle - reach, 0), np.minimum(middle + reach + 1, mask.shape)
    box = tuple(slice(int(first), int(last)) for first, last in zip(low, high, strict=True))
    x, y, z = (((at - middle[i]) / reach[i]) ** 2 for i, at in enumerate(np.ogrid[box]))
    mask[box] |= x + y + z < 1


def largest_piece(mask: np.ndarray) -> np.ndarray:
    """The largest connected part of a mask, which may be empty."""
    pieces = ndimage.label(mask)[0]
    return pieces == np.bincount(pieces[mask], minlength=2)[1:].argmax() + 1


@dataclass(frozen=True, eq=False)
class Mass:
    """A growth that has pushed incompressible tissue straight outwards from its `centre`.

    What lay at the distances `before` now lies at those `after`. `volume` is what it added, in mm³.
    """

    centre: np.ndarray
    before: np.ndarray
    after: np.ndarray
    volume: float

    @classmethod
    def of(cls, points: np.ndarray, voxel: float, share: float) -> "Mass":
        """From the (N, 3) voxels of a lesion, each of `voxel` mm³, of which a `share` is new."""
        centre = points.mean(0)
        distances = np.sort(np.linalg.norm(points - centre, axis=1))
        after = np.r_[0, distances[-1] * np.geomspace(0.1, 100, 140)]
        shells = 4 / 3 * np.pi * np.diff(after**3)
        filled = np.searchsorted(distances, after[1:], "right") * voxel
        new = share * np.minimum(np.diff(np.minimum(filled, shells.cumsum()), prepend=0), shells)
        before = np.r_[0, np.cbrt((shells - new).cumsum() * 3 / (4 * np.pi))]
        return cls(centre, before, after, float(new.sum()))

    def forward(self, points: np.ndarray) -> np.ndarray:
        """Where it has pushed (..., 3) points."""
        return self._moved(points, self.before, self.after)

    def backward(self, points: np.ndarray) -> np.ndarray:
        """Where they were before."""
        return self._moved(points, self.after, self.before)

    def _moved(self, points: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        offsets = points - self.centre
        distances = np.linalg.norm(offsets, axis=-1, keepdims=True).clip(1e-6)
        return self.centre + offsets * np.interp(distances, old, new) / distances
