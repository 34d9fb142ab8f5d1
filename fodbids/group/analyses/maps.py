"""The runs' own maps in the voxels of a template's brain."""

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from fodbids.core.parallel import Workers
from fodbids.core.scan import unmask
from fodbids.errors import InputError
from fodbids.group.analyses.contract import Kind, Scope, Spot, coordinates
from fodbids.group.grid import Grid, has_density, sample
from fodbids.group.measurements import Measurements
from fodbids.group.omissions import Gathered
from fodbids.group.study.analysis import Analysis
from fodbids.group.study.findings import clusters_of, figures_of, peak_of
from fodbids.group.study.methods import CLUSTERS
from fodbids.io.images import save_image
from fodbids.io.naming import space_entities, xform_code
from fodbids.io.qc import further_maps
from fodbids.io.stored import StoredRun
from fodbids.measures import in_order, of_source
from fodbids.statistics.clusters import Enhancement
from fodbids.statistics.permutation import Enhancer
from fodbids.statistics.settings import StatisticsSettings

_USUAL = ("fa", "md", "fd")  # each takes 1 MB a run at 2 mm, so the others wait to be asked for
_SIGMAS_IN_FWHM = 2.355


class Maps(Kind):
    """Each voxel. A finding is a cluster."""

    permutations = 1000

    @staticmethod
    def lacks(run: StoredRun, scope: Scope) -> str | None:
        if (found := run.registration(scope.space)) and not found.get("Plausible"):
            return f"a registration to {scope.space} that failed or looks wrong"
        placed = found and scope.space in run.spaces(scope.model)
        return None if placed else f"having no results in {scope.space}"

    def measures(self) -> Iterable[str]:
        return in_order(name for run in self.runs for name in self._files(run))

    def further_measures(self) -> tuple[str, ...]:
        asked = {*self.scope.measures} - {*_USUAL}
        return tuple(name for name in self.measures() if name in asked) if asked else ()

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.runs, self.scope.space)

    def gather(self, workers: Workers) -> Gathered:
        grid, measures = self.grid, [*_USUAL, *self.further_measures()]
        values = np.full((len(self.runs), len(measures), grid.brain.sum()), np.nan, np.float32)

        def read(part: slice) -> InputError | None:
            (run,) = self.runs[part]
            own = self._files(run)
            files = {place: own[name] for place, name in enumerate(measures) if name in own}
            try:
                points = grid.load(run.in_space(grid.space).warp)[grid.brain]
                values[part.start, [*files]] = sample(run, [*files.values()], points)
            except InputError as error:
                return error
            return None

        each = zip(self.runs, workers.map(read, len(self.runs), 1), strict=True)
        errors = {run.source: error for run, error in each if error}
        read_well = [run.source not in errors for run in self.runs]
        sources = [run.source for run in self.runs if run.source not in errors]
        places = pd.DataFrame(apply_affine(grid.affine, np.argwhere(grid.brain)), columns=[*"xyz"])
        data = Measurements(sources, measures, places, values[read_well] if errors else values)
        return Gathered.of(data, errors)

    def prepare(self, data: Measurements, asked: StatisticsSettings, workers: Workers) -> Enhancer:
        """Smooth each map within the voxels that it has."""
        brain = self.grid.brain
        sigmas = asked.smoothing / _SIGMAS_IN_FWHM / voxel_sizes(self.grid.affine)

        def blurred(values: np.ndarray) -> np.ndarray:
            return ndimage.gaussian_filter(unmask(values, brain), sigmas, truncate=3)[brain]

        def smooth(part: slice) -> None:
            for values in data.values[part.start]:
                seen = np.isfinite(values)
                weights = blurred(seen.astype(np.float32))
                values[seen] = blurred(np.nan_to_num(values))[seen] / weights[seen]

        workers.map(smooth, len(data.sources), 1)
        return Enhancement(brain)

    def methods(self, places: pd.DataFrame, asked: StatisticsSettings) -> list[str]:
        smoothed = f"were smoothed by {asked.smoothing:g} mm FWHM"
        return [f"Maps in {self.scope.space} {smoothed}.", CLUSTERS]

    def clusters(self, places: pd.DataFrame, marked: np.ndarray) -> list[np.ndarray]:
        labels = ndimage.label(unmask(marked, self.grid.brain))[0][self.grid.brain]
        return [own for (own,) in ndimage.value_indices(labels, ignore_value=0).values()]

    def spot(self, places: pd.DataFrame, peak: pd.Series) -> Spot:
        volume = len(places) * abs(np.linalg.det(self.grid.affine))
        name = f"a cluster of {volume:,.0f} mm³" if len(places) > 1 else "one voxel"
        at = coordinates(peak)
        voxels = f"{len(places):,} voxels, peak at " * (len(places) > 1)
        return Spot(name, f"at {at}", f"{voxels}{at} mm in {self.scope.space}")

    def tabulate(self, analysis: Analysis, folder: Path) -> pd.DataFrame:
        """The peak of each significant cluster, or the best voxel of a map that has none."""
        rows = []
        for measure, number, columns in figures_of(analysis):
            self._write_images(folder / "maps", f"meas-{measure}_contrast-{number + 1}", columns)
            clusters = clusters_of(self, analysis.data.places, columns)
            peaks = [peak_of(columns, own) for own in clusters or [np.arange(len(columns["p"]))]]
            for peak, size in zip(peaks, [*map(len, clusters)] or [0], strict=True):
                contrast = analysis.inference.effects[number].contrast
                place = dict(analysis.data.places.iloc[peak]) | {"voxels": size}
                figures = {name: values[peak] for name, values in columns.items()}
                rows.append(place | {"measure": measure, "contrast": contrast} | figures)
        return pd.DataFrame(rows)

    def _write_images(self, folder: Path, label: str, columns: dict[str, np.ndarray]) -> None:
        """An image of each figure. Untested voxels are NaN, since a p of 0 would be a finding."""
        for name, values in columns.items():
            volume = np.full(self.grid.brain.shape, np.nan, np.float32)
            volume[self.grid.brain] = values
            stem = f"{space_entities(self.grid.space)}_{label}_stat-{name.replace('_', '')}"
            code = xform_code(stem, template=True)
            save_image(folder / f"{stem}_statmap.nii.gz", volume, self.grid.affine, code)

    def _files(self, run: StoredRun) -> dict[str, Path]:
        """A run's maps, by their measures. Its `fd` is the normalised density."""
        files = {name: run.names.tensor_map(name) for name in of_source("tensor")}
        if has_density(run, self.scope.model):
            files["fd"] = run.names.dwimap(self.scope.model, "fdnorm")
        return files | further_maps(run.names, run.qc)
