"""The runs' regional tables and connectomes: the long table, the means and the rescans."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

import numpy as np

from fodbids.connectome.files import (
    MEASURES,
    SUMMED,
    AtlasNames,
    edge_description,
    read_matrix,
    read_stats,
    write_matrix,
)
from fodbids.errors import InputError
from fodbids.group.columns import COLUMNS, Row, write_table
from fodbids.group.measurements import Measurements, Part
from fodbids.group.omissions import Gathered, lacking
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
from fodbids.io.tsv import write_tsv
from fodbids.notices import Notice

REGION_LABELS = ("index", "name", "voxels")
MEAN_MATRIX = "stat-mean_model-{}_track-{}_seg-{}_meas-{}_relmat.tsv"


def matrices_of(run: StoredRun, model: str) -> list[dict[str, str]]:
    """The entities of each of a model's matrices."""
    return [entities(path.name) for path in run.outputs(model) if path.name.endswith("_relmat.tsv")]


class Parcellation:
    """What one model of one run has of one atlas.

    Attributes
    ----------
    regions : their indices and names.
    columns : their values of each measure.
    methods : the measures of the matrices, for each way of tracking.
    """

    def __init__(self, run: StoredRun, atlas: str, model: str) -> None:
        self.run, self.atlas, self.model = run, atlas, model
        self.names = AtlasNames(run.names, atlas)
        rows = read_stats(self.names.stats(model))
        self.regions = tuple((row["index"], row["name"]) for row in rows)
        self.columns = {
            name: np.array([row[name] for row in rows], float) for name in rows[0] if name != "name"
        }
        self.methods: dict[str, dict[str, None]] = {}
        for found in matrices_of(run, model):
            if found["seg"] == atlas:
                self.methods.setdefault(found["track"], dict.fromkeys(MEASURES))[found["meas"]] = (
                    None
                )

    @property
    def streamlines(self) -> int | None:
        """How many were counted; unknown if the run has been tracked since without this atlas."""
        entry = self.run.qc["Models"][self.model]
        counted = self.atlas in entry.get("Tracking", {}).get("Connectomes", ())
        return entry.get("Streamlines") if counted else None

    def column(self, name: str) -> np.ndarray:
        """A measure in each region; NaN if the table lacks it."""
        return self.columns.get(name, np.full(len(self.regions), np.nan))

    def matrix(self, method: str, measure: str) -> np.ndarray:
        """A matrix as it is stored."""
        path = self.names.matrix(self.model, method, measure)
        if len(matrix := read_matrix(path)) != len(self.regions):
            raise InputError(f"{path}: has {len(matrix)} rows for {len(self.regions)} regions")
        return matrix

    def matrices(self, method: str) -> dict[str, np.ndarray]:
        """Every matrix. A mean over no streamlines is NaN."""
        found = {measure: self.matrix(method, measure) for measure in self.methods[method]}
        joined = found["count"] > 0
        return {
            n: own if n in SUMMED else np.where(joined, own, np.nan) for n, own in found.items()
        }


def gather_atlases(
    runs: Sequence[StoredRun], model: str, parts: Callable[[Parcellation], Iterable[Part]]
) -> Gathered:
    """Join the `parts` of each run's atlases. Regions are matched by index and name."""
    errors, held = {}, {}

    def read() -> Iterator[Part]:
        for run in runs:
            try:
                atlases = [Parcellation(run, atlas, model) for atlas in run.atlases(model)]
                own = [part for one in atlases for part in parts(one)]
            except InputError as error:
                errors[run.source] = error
                continue
            held[run.source] = [
                f"{one.atlas} {n} {name}" for one in atlases for n, name in one.regions
            ]
            yield from own

    data = Measurements.join((), read())
    return Gathered.of(data, errors, lacking(held, "having a table without them"))


@dataclass
class RegionalTables:
    """Writes a group's regional results into `folder`. A damaged file costs only its own part.

    `errors` gathers those, `notices` what else the user must know, and `files` what was written.
    """

    folder: Path
    errors: list[tuple[str, InputError]] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    _entries: list[Parcellation] = field(default_factory=list)

    def write_regions(self, runs: Sequence[StoredRun], models: Sequence[str]) -> None:
        """Write the long table. What is read for it is what the other methods use."""
        for run in runs:
            for model in own_models(run, models):
                for atlas in run.atlases(model):
                    try:
                        entry = Parcellation(run, atlas, model)
                        for method in entry.methods:
                            entry.matrices(method)
                        self._entries.append(entry)
                    except InputError as error:
                        self.errors.append((run.source, error))
        found = [name for entry in self._entries for name in entry.columns]
        self.files += write_table(self.folder, "regions", self._rows(), found)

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

    def _rows(self) -> Iterator[Row]:
        for entry in self._entries:
            labels = session_labels(entry.run) | {"atlas": entry.atlas, "model": entry.model}
            voxels = entry.column("voxels")
            for row, (index, name) in enumerate(entry.regions):
                values = {column: own[row] for column, own in entry.columns.items()}
                count = int(voxels[row]) if np.isfinite(voxels[row]) else None
                yield labels | values | {"index": index, "name": name, "voxels": count}

    def _write_mean(self, group: Sequence[Parcellation], method: str, regions: Path) -> None:
        def sample(entry: Parcellation, measure: str) -> tuple[str, np.ndarray, np.ndarray]:
            exists = (entry.matrix(method, "count") > 0) | (measure in SUMMED)
            return entry.run.subject, entry.matrix(method, measure) * exists, exists

        model, atlas, root = group[0].model, group[0].atlas, {"": group[0].run.names.output_dir}
        totals = [entry.streamlines for entry in group if entry.streamlines]
        if totals and max(totals) > 1.05 * min(totals):
            text = f"The runs have from {min(totals):,} to {max(totals):,} streamlines of {model},"
            self.notices.append(Notice(atlas, f"{text} so they weigh unequally in mean counts."))
        for measure in dict.fromkeys(name for entry in group for name in entry.methods[method]):
            own = [entry for entry in group if measure in entry.methods[method]]
            path = self.folder / MEAN_MATRIX.format(model, method, atlas, measure)
            write_matrix(path, mean_over_subjects(sample(entry, measure) for entry in own)[0])
            over = "all runs" if measure in SUMMED else "the runs that have any streamline there"
            sidecar = {
                "Description": f"{edge_description(measure)}. Averaged over {over}, with each "
                "subject counting once.",
                "NodeFiles": [f"bids::group/{regions.name}"],
                "Subjects": len({entry.run.subject for entry in own}),
                "Sources": [bids_uri(e.names.matrix(model, method, measure), root) for e in own],
            }
            write_json(sidecar_of(path), sidecar)
            self.files += [path, sidecar_of(path)]


def _agreement(first: Parcellation, second: Parcellation) -> Iterator[Row]:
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
