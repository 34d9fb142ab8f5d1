"""One scan as the search for bundles sees it: its fibres, and its place in the template."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from fodbids.bundles.guided import CUTOFF, FULL, Field
from fodbids.bundles.lobes import AXES, amplitudes
from fodbids.core.parallel import ONE_THREAD, Workers
from fodbids.spaces.sampling import interpolate, pull, pull_labels, within

_PURE = 0.9  # the template's share of white matter where every brain has some
_FLUID = 2.8  # times the MD of white matter; CSF has 4, and oedema about 2
_VOID = 0.25  # times the b=0 signal of white matter
_LEAST_FA = 0.08
_ISOTROPIC_FA = (0.13, 0.22)  # from wholly to not at all
_WEAK = 0.15  # sound white matter has an amplitude above this
_LONGEST_STEP = 1.5  # mm


@dataclass(frozen=True, eq=False)
class Subject:
    """A fit in the V voxels of `mask`, and its registration to the template.

    Attributes
    ----------
    sh : (V, C) fODFs, divided by their bias field if there is one.
    b0 : (V,) unweighted signal.
    maps : (V,) measures by name, `fa` and `md` among them.
    template_points : (V, 3) where each voxel is in the template.
    warp, white, grid : on the template's grid, where each voxel is in the scan; the template's
        share of white matter; and that grid's affine.
    lesion : the user's boolean mask of one, on the grid of `mask`.
    """

    sh: np.ndarray
    mask: np.ndarray
    affine: np.ndarray
    b0: np.ndarray
    maps: Mapping[str, np.ndarray]
    template_points: np.ndarray
    warp: np.ndarray
    white: np.ndarray
    grid: np.ndarray
    workers: Workers = ONE_THREAD
    lesion: np.ndarray | None = None

    def from_template(self, points: np.ndarray) -> np.ndarray:
        """Where (N, 3) points of the template are in the scan's world."""
        return interpolate(self.warp, apply_affine(np.linalg.inv(self.grid), points))

    def in_view(self, points: np.ndarray) -> np.ndarray:
        """Which of (N, 3) points of the scan's world are in its image."""
        return within(self.mask.shape, apply_affine(np.linalg.inv(self.affine), points))

    def unseen(self, route: np.ndarray) -> np.ndarray:
        """Which of a route's (N, 3) world points are beyond the image, or past the mask's edge.

        A gap in the mask, after which the route enters it again, is not an edge.
        """
        inside = pull_labels(self.mask, self.affine, route)
        between = inside.cumsum() * inside[::-1].cumsum()[::-1] > 0
        return ~(between & self.in_view(route))

    def amplitudes_at(self, points: np.ndarray) -> np.ndarray:
        """The field's (N, axes) amplitudes in the voxels at points of the scan's world."""
        return self.field.amplitudes[self.rows_at(points)]

    def rows_at(self, points: np.ndarray) -> np.ndarray:
        """The field's rows at (..., 3) points of the scan's world: 0 outside the mask."""
        return pull_labels(self.field.rows[1:-1, 1:-1, 1:-1], self.affine, points)

    @cached_property
    def scale(self) -> float:
        """The brain's length, as a share of the template's."""
        voxels = np.argwhere(self.white > _PURE)[::16]
        design = np.column_stack([apply_affine(self.grid, voxels), np.ones(len(voxels))])
        linear = np.linalg.lstsq(design, self.warp[tuple(voxels.T)])[0][:3]
        return float(abs(np.linalg.det(linear)) ** (1 / 3))

    @cached_property
    def field(self) -> Field:
        """The fibres to track through: the lobes that stand out from the noise."""
        scales, floors = self._levels()
        table = np.zeros((len(self.sh) + 1, len(AXES)), np.uint8)

        def fill(part: slice) -> None:
            scaled = _lobes(self.sh[part] * scales[part, None])
            scaled -= floors[part, None]
            table[1:][part] = scaled.clip(0, 255, out=scaled)

        Workers(self.workers.threads).map(fill, len(self.sh))
        rows = np.zeros(np.add(self.mask.shape, 2), np.int32)
        rows[1:-1, 1:-1, 1:-1][self.mask] = np.arange(1, len(table))
        to_rows = np.ascontiguousarray(np.linalg.inv(self.affine)[:3] + [0, 0, 0, 1])
        step = min(_LONGEST_STEP, float(voxel_sizes(self.affine).max()))
        return Field(rows, table, to_rows, step)

    @cached_property
    def empty(self) -> np.ndarray:
        """Which rows of the field have no fibres at all."""
        return self.field.amplitudes.max(1) == 0

    @cached_property
    def bare(self) -> np.ndarray:
        """Which rows of the field have no fibres to speak of, the outside of the mask among them.

        Gaps of under three voxels do not count: they are sulci, or the rims of the ventricles.
        """
        weak = self.field.amplitudes.max(1) < _WEAK * FULL
        return np.r_[True, ndimage.binary_opening(weak[self.field.rows])[self.field.rows > 0]]

    def _levels(self) -> tuple[np.ndarray, np.ndarray]:
        """(V,) what multiplies each voxel's lobes, and what is then taken off them.

        The scale is this scan's own white matter, so that any model's fODFs serve. Some models make
        fibres of noise. So CSF and voxels without signal have none, and in nearly isotropic tissue
        the lobes that are usual there are brought down to the cutoff.
        """
        white = np.flatnonzero(pull(self.white, self.grid, self.template_points) > _PURE)[::8]
        scale = FULL / max(np.percentile(_lobes(self.sh[white]).max(1), 80), 1e-30)
        fa, md = self.maps["fa"], self.maps["md"]
        solid = (md < _FLUID * np.median(md[white])) & (self.b0 > _VOID * np.median(self.b0[white]))
        isotropic = _lobes(self.sh[np.flatnonzero(solid & (fa < _ISOTROPIC_FA[0]))[::8]]).max(1)
        noise = max(scale * np.median(isotropic) - CUTOFF * FULL, 0) if len(isotropic) else 0
        scales = scale * (solid & (fa > _LEAST_FA))
        floors = np.interp(fa, _ISOTROPIC_FA, (noise, 0))
        return scales.astype(np.float32), floors.astype(np.float32)


def _lobes(sh: np.ndarray) -> np.ndarray:
    """Amplitudes above each fODF's mean: a round one has no fibre, however large it is."""
    return amplitudes(sh * (np.arange(sh.shape[1]) > 0))
