"""A fixel directory on which MRtrix3's statistics run as it stands."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.scan import unmask
from fodbids.errors import InputError
from fodbids.group.grid import Grid, sample
from fodbids.group.measurements import Measurements, mean_by
from fodbids.group.runs import mean_over_subjects
from fodbids.group.study.analysis import Question
from fodbids.group.study.mrtrix import write_design
from fodbids.io.derivatives import copy_file, write_text
from fodbids.io.mif import save_mif
from fodbids.io.naming import entities
from fodbids.io.stored import StoredRun
from fodbids.io.tractograms import ReferenceGrid, write_tractograms
from fodbids.settings import TrackSettings
from fodbids.statistics.fixels import Fixels
from fodbids.tractography.whole_brain import Tractography

_MEASURES = ["fd", "log_fc", "fdc"]
_TEMPLATE = ("index.mif", "directions.mif", "tracks.tck")


def measure_fixels(
    folder: Path,
    runs: Sequence[StoredRun],
    model: str,
    space: str,
    streamlines: int,
    workers: Workers,
) -> Path:
    """Write the fixels and streamlines of the runs' mean fODF, and each run's measures."""
    grid = Grid.of(runs, space)
    mask = grid.brain.copy()
    for run in runs:
        mask &= grid.load(run.in_space(space).mask) > 0
    if not mask.any():
        raise InputError(f"the runs have no voxel of {space} in common")

    def read(step: int) -> Iterator[tuple[StoredRun, np.ndarray, np.ndarray]]:
        for done, run in enumerate(runs):
            if report := workers.part(step, 2).progress:
                report(done / len(runs))
            names = run.in_space(space)
            warp = grid.load(names.warp)
            bias = sample(run, [run.names.dwimap(model, "bias")], warp[mask]).T
            yield run, np.nan_to_num(grid.load(names.dwimap(model, "fod"))[mask] / bias), warp

    mean = mean_over_subjects((run.subject, sh, np.ones((1, 1))) for run, sh, _ in read(0))[0]
    fixels = _write_template(folder, mean.astype(np.float32), mask, grid, streamlines, workers)
    cells, values = fixels.cells(), []
    for _, sh, warp in read(1):
        per_voxel = np.stack([np.gradient(warp, axis=axis)[mask] for axis in range(3)], -1)
        fc = fixels.cross_section(per_voxel @ np.linalg.inv(grid.affine[:3, :3]))
        fd = fixels.density(sh, cells)
        values.append(np.array([fd, np.log(fc), fd * fc], np.float32))
    found = Measurements([run.source for run in runs], _MEASURES, pd.DataFrame(), np.array(values))
    return found.save(folder / "fixels.npz")


def _write_template(
    folder: Path, sh: np.ndarray, mask: np.ndarray, grid: Grid, streamlines: int, workers: Workers
) -> Fixels:
    quiet = Workers(workers.threads)
    peaks = find_peaks(sh, quiet)
    fixels = Fixels.of_peaks(peaks)
    counts = fixels.kept.sum(1)
    index = unmask(np.column_stack([counts, (counts.cumsum() - counts) * (counts > 0)]), mask)
    save_mif(folder / "index.mif", index, grid.affine, nfixels=counts.sum())
    save_mif(folder / "directions.mif", fixels.axes[fixels.kept][..., None])
    tracts = Tractography(sh, peaks, mask, grid.affine, {}, TrackSettings("prob", streamlines), 0)
    reference = ReferenceGrid(mask.shape, grid.affine)
    write_tractograms([folder / "tracks.tck"], tracts.batches(quiet), reference, tracts.rules.step)
    return fixels


def write_fixels(parent: Path, gathered: Path, question: Question | None) -> None:
    """Write `fixels` in a folder, with one value a subject, and another for each later design."""
    data = Measurements.load(gathered)
    if question is None:
        subjects = [f"sub-{entities(source)['sub']}" for source in data.sources]
        _write_data(parent / "fixels", gathered.parent, *mean_by(subjects, data.values))
        return
    for number, design in enumerate(question.of(data.sources).model().designs, 1):
        folder = parent / ("fixels" if number == 1 else f"fixels{number}")
        values = np.stack([design.reduce(own) for own in data.values.swapaxes(0, 1)], 1)
        write_design(folder, design)
        _write_data(folder, gathered.parent, design.subjects, values)


def _write_data(folder: Path, template: Path, subjects: Sequence[str], values: np.ndarray) -> None:
    for measure, own in zip(_MEASURES, values.swapaxes(0, 1), strict=True):
        for earlier in folder.glob(f"sub-*_{measure}.mif"):
            earlier.unlink()
        names = [f"{subject}_{measure}.mif" for subject in subjects]
        for name, row in zip(names, own, strict=True):
            save_mif(folder / name, row[:, None, None])
        write_text(folder / f"files_{measure}.txt", "".join(f"{name}\n" for name in names))
    for name in _TEMPLATE:
        copy_file(template / name, folder)
