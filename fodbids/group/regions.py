"""Gather the runs' regional tables and connectomes."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fodbids.connectome.files import MEASURES, AtlasNames, read_matrix, write_matrix
from fodbids.connectome.regions import COLUMNS as REGION_COLUMNS
from fodbids.errors import InputError
from fodbids.group.measurements import Measurements
from fodbids.group.runs import (
    correlation,
    mean_over_subjects,
    own_models,
    run_labels,
    session_labels,
)
from fodbids.io.derivatives import bids_uri, write_json
from fodbids.io.naming import entities, sidecar_of
from fodbids.io.stored import StoredRun
from fodbids.io.text import read_text
from fodbids.io.tsv import write_tsv
from fodbids.reports.cohort import COLUMNS, Row, write_table
from fodbids.reports.page import Notice

REGION_MEASURES = ("fa", "md", "fd", "volume", "wm", "gm", "csf")
MEAN_MATRIX = "stat-mean_model-{}_track-{}_seg-{}_meas-{}_relmat.tsv"
_MEANINGS = {
    "count": "Streamlines between two regions",
    "length": "Mean length of the streamlines in mm, over the runs that have any; else 0",
    "fa": "Mean FA along the streamlines, over the runs that have any; else 0",
}


@dataclass(frozen=True)
class _Entry:
    """What one model of one run has of one atlas. `regions` are the indices and names."""

    run: StoredRun
    atlas: str
    model: str
    regions: tuple[tuple[str, str], ...]

    @property
    def names(self) -> AtlasNames:
        return AtlasNames(self.run.names, self.atlas)

    @property
    def methods(self) -> list[str]:
        """The ways of tracking that it has connectomes of."""
        made = self.run.outputs(self.model)
        found = sorted({entities(path.name).get("track", "") for path in made})
        return [each for each in found if self.names.matrix(self.model, each, "count") in made]

    def matrix(self, method: str, measure: str) -> np.ndarray:
        path = self.names.matrix(self.model, method, measure)
        if len(matrix := read_matrix(path)) != len(self.regions):
            raise InputError(f"{path}: has {len(matrix)} rows for {len(self.regions)} regions")
        return matrix

    def column(self, name: str) -> np.ndarray:
        cells = (row.get(name, "n/a") for row in _read_stats(self.names.stats(self.model)))
        return np.array([cell.replace("n/a", "nan") for cell in cells], float)


@dataclass
class Gathering:
    """Writes a group's regional results into `folder`. A damaged file costs only its own part.

    `errors` gathers those, `notices` what else the user must know, and `files` what was written.
    """

    folder: Path
    errors: list[tuple[str, InputError]] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    _entries: list[_Entry] = field(default_factory=list)

    def write_regions(self, runs: Sequence[StoredRun], models: Sequence[str]) -> None:
        """Write the long table. What is read for it is what the other methods use."""
        self.files += write_table(self.folder, "regions", self._rows(runs, models))

    def write_means(self) -> None:
        """Write each atlas's regions and mean matrices."""
        for atlas in sorted({entry.atlas for entry in self._entries}):
            own = [e for e in self._entries if e.atlas == atlas and not e.run.wrong_gradients]
            for regions, _ in Counter(entry.regions for entry in own).most_common(1):
                text = f"Its regions of {atlas} are not the others', so the means leave it out."
                odd = {entry.run.source for entry in own if entry.regions != regions}
                self.notices += [Notice(source, text, grave=True) for source in sorted(odd)]
                self.files.append(table := self.folder / f"seg-{atlas}_dseg.tsv")
                write_tsv(table, ("index", "name"), ({"index": i, "name": n} for i, n in regions))
                groups = defaultdict(list)
                for entry in own:
                    for method in entry.methods if entry.regions == regions else ():
                        groups[entry.model, method].append(entry)
                for (_, method), group in groups.items():
                    self._write_mean(group, method, table)

    def compare(self, pairs: Iterable[tuple[str, str]]) -> list[Row]:
        """Rows of agreement between pairs of sources, per atlas, model and way of tracking."""
        by_source = {s: list(own) for s, own in groupby(self._entries, lambda e: e.run.source)}
        return [
            row
            for first, second in pairs
            for a in by_source.get(first, ())
            for b in by_source.get(second, ())
            if (a.atlas, a.model, a.regions) == (b.atlas, b.model, b.regions)
            for row in _agreement(a, b)
        ]

    def _rows(self, runs: Sequence[StoredRun], models: Sequence[str]) -> Iterator[Row]:
        for run in runs:
            labels = session_labels(run)
            for model in own_models(run, models):
                for atlas in run.atlases(model):
                    try:
                        entry, rows = _read_entry(run, atlas, model)
                        for method in entry.methods:
                            for measure in MEASURES:
                                entry.matrix(method, measure)
                    except InputError as error:
                        self.errors.append((run.source, error))
                        continue
                    self._entries.append(entry)
                    for row in rows:
                        yield labels | {"atlas": atlas, "model": model} | _typed(row)

    def _write_mean(self, group: Sequence[_Entry], method: str, regions: Path) -> None:
        def sample(entry: _Entry, measure: str) -> tuple[str, np.ndarray, np.ndarray]:
            exists = (entry.matrix(method, "count") > 0) | (measure == "count")
            return entry.run.subject, entry.matrix(method, measure) * exists, exists

        model, atlas, root = group[0].model, group[0].atlas, {"": group[0].run.names.output_dir}
        totals = [entry.run.qc["Models"][model].get("Streamlines") for entry in group]
        if all(totals) and max(totals) > 1.05 * min(totals):
            text = f"The runs have from {min(totals):,} to {max(totals):,} streamlines of {model},"
            self.notices.append(Notice(atlas, f"{text} so they weigh unequally in mean counts."))
        for measure in MEASURES:
            path = self.folder / MEAN_MATRIX.format(model, method, atlas, measure)
            write_matrix(path, mean_over_subjects(sample(entry, measure) for entry in group)[0])
            sidecar = {
                "Description": f"{_MEANINGS[measure]}. Each subject counts once.",
                "NodeFiles": [f"bids::group/{regions.name}"],
                "Subjects": len({entry.run.subject for entry in group}),
                "Sources": [bids_uri(e.names.matrix(model, method, measure), root) for e in group],
            }
            write_json(sidecar_of(path), sidecar)
            self.files += [path, sidecar_of(path)]


def measure_regions(runs: Sequence[StoredRun], model: str) -> Measurements:
    """The regional tables, for tests. Their `fd` is the normalised density."""
    columns = {name: name for name in REGION_MEASURES} | {"fd": "fdnorm"}

    def parts() -> Iterator[tuple[str, pd.DataFrame, np.ndarray]]:
        for entry in _entries(runs, model):
            places = pd.DataFrame([(entry.atlas, *region) for region in entry.regions])
            values = np.array([entry.column(column) for column in columns.values()])
            yield entry.run.source, places.set_axis(["atlas", "index", "name"], axis=1), values

    return Measurements.join(REGION_MEASURES, parts())


def measure_edges(runs: Sequence[StoredRun], model: str) -> Measurements:
    """The edges that at least half of the runs have, for tests. `count` is log(1 + count)."""

    @cache
    def places(atlas: str, track: str, regions: tuple[tuple[str, str], ...]) -> pd.DataFrame:
        (a, b), (index, name) = np.triu_indices(len(regions), 1), np.array(regions).T
        ends = {"index1": index[a], "name1": name[a], "index2": index[b], "name2": name[b]}
        return pd.DataFrame({"atlas": atlas, "track": track, **ends})

    def parts() -> Iterator[tuple[str, pd.DataFrame, np.ndarray]]:
        for entry in _entries(runs, model):
            for method in entry.methods:
                edges = np.triu_indices(len(entry.regions), 1)
                count, *means = (entry.matrix(method, measure)[edges] for measure in MEASURES)
                values = np.vstack([np.log1p(count), np.where(count > 0, means, np.nan)])
                yield entry.run.source, places(entry.atlas, method, entry.regions), values

    found = Measurements.join(MEASURES, parts())
    counts = found.values[:, 0]
    kept = 2 * (counts > 0).sum(0) >= np.isfinite(counts).sum(0)
    places_kept = found.places[kept].reset_index(drop=True)
    return replace(found, places=places_kept, values=found.values[..., kept])


def _entries(runs: Sequence[StoredRun], model: str) -> Iterator[_Entry]:
    return (_read_entry(run, atlas, model)[0] for run in runs for atlas in run.atlases(model))


def _read_entry(run: StoredRun, atlas: str, model: str) -> tuple[_Entry, list[dict[str, str]]]:
    rows = _read_stats(AtlasNames(run.names, atlas).stats(model))
    return _Entry(run, atlas, model, tuple((row["index"], row["name"]) for row in rows)), rows


def _agreement(first: _Entry, second: _Entry) -> Iterator[Row]:
    row = run_labels(second.run) | {"first": first.run.source, "atlas": first.atlas}
    row |= {"model": first.model} | {
        f"{name}_correlation": correlation(first.column(name), second.column(name))
        for name in ("volume", "fa", "fd")
    }
    methods = [method for method in first.methods if method in second.methods]
    if not methods:
        yield dict.fromkeys(COLUMNS["connectome_consistency"]) | row
    for method in methods:
        edges = np.triu_indices(len(first.regions), 1)
        a, b = (entry.matrix(method, "count")[edges] for entry in (first, second))
        joined = np.count_nonzero(a) + np.count_nonzero(b)
        yield row | {
            "track": method,
            "log_count_correlation": correlation(np.log1p(a), np.log1p(b)),
            "edge_dice": 2 * np.count_nonzero(a * b) / joined if joined else np.nan,
        }


def _read_stats(path: Path) -> list[dict[str, str]]:
    header, *lines = (line.split("\t") for line in read_text(path).splitlines() or [""])
    try:
        rows = [dict(zip(header, line, strict=True)) for line in lines]
        if rows and all(map(_typed, rows)):
            return rows
    except (KeyError, ValueError):
        pass
    raise InputError(f"{path}: is damaged; delete it and run the participant level again")


def _typed(row: dict[str, str]) -> dict[str, Any]:
    numbers = (name for name in REGION_COLUMNS if name != "name")
    cells = {"fdnorm": "n/a"} | row  # which version 0.2 did not write
    kinds: dict[str, type] = {"index": int, "voxels": int}
    return {"name": row["name"]} | {
        name: None if cells[name] == "n/a" else kinds.get(name, float)(cells[name])
        for name in numbers
    }
