"""FA, MD and fibre density in a template: gathered from the runs' own maps, and the results."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from fodbids.core.frames import same_grid
from fodbids.core.parallel import Workers
from fodbids.core.scan import unmask
from fodbids.errors import InputError
from fodbids.group.measurements import Measurements
from fodbids.group.study.analysis import Analysis
from fodbids.io.images import load_image, save_image
from fodbids.io.naming import space_entities, xform_code
from fodbids.io.stored import StoredRun
from fodbids.spaces.sampling import pull
from fodbids.statistics.inference import ALPHA

MAP_MEASURES = ("fa", "md", "fd")
_SIGMAS_IN_FWHM = 2.355


@dataclass(frozen=True, eq=False)
class Grid:
    """A template's label, its brain and its affine."""

    space: str
    brain: np.ndarray
    affine: np.ndarray

    @classmethod
    def of(cls, run: StoredRun, space: str) -> "Grid":
        """As a run has stored it."""
        brain, affine = load_image(run.in_space(space).template_mask)
        return cls(space, brain > 0, affine)

    def load(self, path: Path) -> np.ndarray:
        """An image that must be on this grid."""
        values, affine = load_image(path)
        shape = self.brain.shape
        if values.shape[:3] != shape or not same_grid(shape, affine, self.affine):
            raise InputError(
                f"{path}: is not on the grid that the other runs have for {self.space}"
            )
        return values


def has_density(run: StoredRun, model: str) -> bool:
    """Whether a model's fibre density was normalised."""
    return run.names.dwimap(model, "fdnorm") in run.outputs(model)


def sample(run: StoredRun, paths: Sequence[Path], points: np.ndarray) -> np.ndarray:
    """(maps, N) values of a run's own maps at world points; NaN outside its mask."""
    mask, affine = load_image(run.names.mask)
    maps = np.stack([mask, *(load_image(path)[0] for path in paths)], -1)
    inside, *values = pull(maps, affine, points).T
    # The zeros around the mask must not darken its edge.
    return np.array(values) / np.where(inside > 0.5, inside, np.nan)


def measure_maps(
    runs: Sequence[StoredRun], model: str, space: str, workers: Workers
) -> Measurements:
    """The runs' maps in the voxels of a template's brain."""
    grid = Grid.of(runs[0], space)
    values = np.full((len(runs), len(MAP_MEASURES), grid.brain.sum()), np.nan, np.float32)

    def read(part: slice) -> None:
        (run,) = runs[part]
        paths = [run.names.tensor_map("fa"), run.names.tensor_map("md")]
        paths += [run.names.dwimap(model, "fdnorm")] * has_density(run, model)
        points = grid.load(run.in_space(space).warp)[grid.brain]
        values[part.start, : len(paths)] = sample(run, paths, points)

    workers.map(read, len(runs), 1)
    places = pd.DataFrame(apply_affine(grid.affine, np.argwhere(grid.brain)), columns=[*"xyz"])
    return Measurements([run.source for run in runs], [*MAP_MEASURES], places, values)


def smooth(data: Measurements, grid: Grid, fwhm: float, workers: Workers) -> None:
    """Smooth each map in place, within the voxels that it has."""
    sigmas = fwhm / _SIGMAS_IN_FWHM / voxel_sizes(grid.affine)

    def blurred(values: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(unmask(values, grid.brain), sigmas, truncate=3)[grid.brain]

    def work(part: slice) -> None:
        for values in data.values[part.start]:
            seen = np.isfinite(values)
            weights = blurred(seen.astype(np.float32))
            values[seen] = blurred(np.nan_to_num(values))[seen] / weights[seen]

    workers.map(work, len(data.sources), 1)


def result_maps(analysis: Analysis) -> Iterator[tuple[str, int, dict[str, np.ndarray]]]:
    """Each measure, each effect's place among the analysis's, and its (V,) figures."""
    measures = analysis.data.measures
    for number, effect in enumerate(analysis.inference.effects):
        for place, measure in enumerate(measures):
            columns = effect.columns.items()
            yield measure, number, {n: v.reshape(len(measures), -1)[place] for n, v in columns}


def write_maps(folder: Path, analysis: Analysis, grid: Grid) -> None:
    """An image of each figure. Untested voxels are NaN, since a p of 0 would be a finding."""
    space = space_entities(grid.space)
    for measure, number, columns in result_maps(analysis):
        for name, values in columns.items():
            volume = np.full(grid.brain.shape, np.nan, np.float32)
            volume[grid.brain] = values
            stem = f"{space}_meas-{measure}_contrast-{number + 1}_stat-{name.replace('_', '')}"
            code = xform_code(stem, template=True)
            save_image(folder / f"{stem}_statmap.nii.gz", volume, grid.affine, code)


def cluster_table(analysis: Analysis, grid: Grid) -> pd.DataFrame:
    """The peak of each significant cluster, or the best voxel of a map that has none."""
    rows = []
    for measure, number, columns in result_maps(analysis):
        found, p = columns["p_fwe"] <= ALPHA, np.nan_to_num(columns["p"], nan=2)
        clusters = []
        for side in (True, False):
            own = found & ((columns.get("t", p) > 0) == side)
            labels = ndimage.label(unmask(own, grid.brain))[0][grid.brain]
            clusters += [np.flatnonzero(labels == label) for label in range(1, labels.max() + 1)]
        peaks = [voxels[p[voxels].argmin()] for voxels in clusters] or [p.argmin()]
        for peak, size in zip(peaks, [*map(len, clusters)] or [0], strict=True):
            contrast = analysis.inference.effects[number].contrast
            place = dict(analysis.data.places.iloc[peak]) | {"voxels": size}
            figures = {name: values[peak] for name, values in columns.items()}
            rows.append(place | {"measure": measure, "contrast": contrast} | figures)
    return pd.DataFrame(rows)
