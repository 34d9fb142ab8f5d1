"""What tissue maps say about where a streamline may run and end."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

TISSUES = ("wm", "gm", "csf")
WHITE, FLUID, SHORE = range(3)

_PUREST = 95  # the percentile that stands for pure white matter
_LEAST_PURE = 0.25
_SHORE_VOXELS = 1.5
_STEM_WIDTH, _STEM_HEIGHT = 0.25, 0.25  # of the brain's
_LEAST_HEIGHT = 0.6  # of its width; anything flatter is a slab


class Limits(NamedTuple):
    """Thresholds on shares, and counts of steps.

    White matter is taken as a share of what is not fluid, so that oedema and the fornix stay white.

    Attributes
    ----------
    may_end : a streamline may end where there is less white matter than this.
    shore : it may also run out of fibres where more of the surroundings than this are grey.
    grey, depth : it does end after `depth` steps in a row with less white matter than `grey`.
    wet : it may not start or end where there is more fluid than this.
    fluid : it may not pass where there is more than this.
    retries : how often each half of a streamline is taken `back` steps and tried again.
    drift : a retry moves sideways by this share of each step, until it is past the place.
    deep : streamlines start in more white matter than this.
    gliding, inertia, memory : accepted for the sake of earlier callers, and without effect.
    """

    may_end: float = 0.6
    shore: float = 0.15
    grey: float = 0.3
    depth: int = 6
    wet: float = 0.5
    fluid: float = 0.7
    retries: int = 1
    back: int = 10
    drift: float = 0.2
    deep: float = 0.8
    gliding: float = 0.0
    inertia: int = 20
    memory: float = 0.17


@dataclass(frozen=True, eq=False)
class Tissues:
    """(V, 3) float32 shares: each voxel's `WHITE` matter and `FLUID`, and its `SHORE`.

    The last is how much of its surroundings is grey matter or outside the mask, and more than 1
    where the brain stem leaves.
    """

    field: np.ndarray
    limits: Limits = Limits()

    @property
    def seeds(self) -> np.ndarray:
        """(V,) True where streamlines may start."""
        white, fluid, _ = self.field.T
        return (white > self.limits.deep * (1 - fluid)) & (fluid < self.limits.wet)


def tissue_fractions(sh: np.ndarray, maps: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Those of `TISSUES` that a model tells apart, as (V,) shares that sum to 1; or none.

    A multi-tissue deconvolution has no map of white matter, which is the integral of its fODF.
    """
    if "csf" not in maps:
        return {}
    amounts = {"wm": fibre_density(sh), **maps}
    parts = {name: amounts[name].clip(0) for name in TISSUES if name in amounts}
    total = np.maximum(sum(parts.values()), 1e-9)
    return {name: part / total for name, part in parts.items()}


def fibre_density(sh: np.ndarray) -> np.ndarray:
    """(V,) integrals of the fODFs over the sphere."""
    return sh[:, 0] * np.float32(np.sqrt(4 * np.pi))


def find_tissues(
    sh: np.ndarray, mask: np.ndarray, affine: np.ndarray, maps: Mapping[str, np.ndarray]
) -> Tissues | None:
    """The tissues of a model's fit, if it has any."""
    if not (fractions := tissue_fractions(sh, maps)):
        return None
    white, fluid, limits = fractions["wm"], fractions["csf"], Limits()
    solid = fluid < limits.wet
    if "gm" not in fractions or not solid.any():
        # Grey matter then counts as white, so any tissue may hold an end.
        field = np.column_stack([white, fluid, 0 * fluid])
        return Tissues(field.astype(np.float32), Limits(may_end=np.inf))
    # Against the scan's own purest white matter, a neonate's is as white as an adult's.
    white = white / max(np.percentile(white[solid] / (1 - fluid[solid]), _PUREST), _LEAST_PURE)
    ends = np.ones(mask.shape, np.float32)
    ends[mask] = solid & (white < limits.may_end * (1 - fluid))
    shore = gaussian_filter(ends, _SHORE_VOXELS, mode="constant", cval=1, truncate=2)[mask]
    shore = np.where(_brain_stem(mask, affine, solid), 2, shore.clip(max=0.99))
    return Tissues(np.column_stack([white, fluid, shore]).astype(np.float32))


def _brain_stem(mask: np.ndarray, affine: np.ndarray, solid: np.ndarray) -> np.ndarray:
    """(V,) the middle of the tissue's lowest part, where bundles thin out and fade into fluid."""
    across, up = affine[[0, 2], :3] @ np.argwhere(mask).T
    left, right = np.percentile(across[solid], [0.5, 99.5])
    bottom, top = np.percentile(up[solid], [0.1, 99.9])
    whole = top - bottom > _LEAST_HEIGHT * (right - left)
    middle = np.abs(across - (left + right) / 2) < _STEM_WIDTH * (right - left) / 2
    return whole & middle & (up < bottom + _STEM_HEIGHT * (top - bottom))
