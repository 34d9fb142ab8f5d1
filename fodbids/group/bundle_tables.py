"""The runs' bundles and their profiles: the long tables, and what of them may be pooled."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fodbids.bundles.files.tables import is_whole, read_bundles, read_profiles
from fodbids.core.statistics import outlier_scores
from fodbids.errors import InputError
from fodbids.group.columns import RESCANNED, Row, columns_of, describe_table, write_table
from fodbids.group.measurements import Measurements, Part
from fodbids.group.omissions import Gathered, Omission, lacking
from fodbids.group.runs import correlation, own_models, run_labels, session_labels
from fodbids.io.stored import StoredRun
from fodbids.io.tsv import write_blocks
from fodbids.measures import in_order
from fodbids.notices import Notice
from fodbids.statistics.variables import listed

NODE_LABELS = ["tract", "hemi", "node", "x", "y", "z"]
WHOLE_LABELS = [
    *("tract", "hemi", "status", "streamlines"),
    *("support", "out_of_view", "damaged_nodes", "lost_branches"),
]
_JUDGED = ("volume", "length", "fa", "md")
_OUTLYING = 5  # robust standard deviations; a run has a hundred chances to pass the usual 3.5
_OTHER_METHOD = "bundles traced by another version of the method than most scans'"
_OTHER_DEFINITION = "other definitions than most scans'"
_OLD_METHOD = (
    "They are those of version 0.3, which measured along whichever streamlines it traced, so "
    "damage can look milder than it is. Run the participant level again."
)
_RUN_AGAIN = "Run the participant level again, with one version and the same flags for everyone."


@dataclass(eq=False)
class _Entry:
    """One model's tables of one run.

    Attributes
    ----------
    whole : indexed by the bundles' names.
    nodes : the `NODE_LABELS`, with the same index. Runs that have the same share one.
    profiles : each measure's values at the nodes.
    unlike : the cause for each bundle that cannot be pooled with that of the other runs.
    """

    run: StoredRun
    model: str
    whole: pd.DataFrame
    nodes: pd.DataFrame
    profiles: dict[str, np.ndarray]
    unlike: dict[str, str] = field(default_factory=dict)

    @property
    def facts(self) -> Row:
        return self.run.bundles(self.model)

    @property
    def method(self) -> int:
        return self.facts.get("Method", 1)

    @property
    def normalised(self) -> bool:
        return bool(self.facts.get("DensityNormalised"))

    def definition(self, bundle: str) -> str | None:
        """A digest of a bundle's meaning. Version 0.3 has one for the whole file instead."""
        own = self.facts.get("Tracts", {}).get(bundle, {})
        return own.get("Definition") or self.facts.get("Definitions")

    def labels(self, pooled: bool) -> Row:
        labels = session_labels(self.run)
        labels["included"] &= pooled
        return labels | {"model": self.model, "density_normalised": self.normalised}

    def part(self, places: pd.DataFrame, values: dict[str, np.ndarray]) -> Part:
        """What may be pooled of some values. A density that is not normalised may not."""
        kept = {n: v for n, v in values.items() if self.normalised or n.split("_")[0] != "fd"}
        if self.unlike:
            pooled = ~places.index.isin([*self.unlike])
            places, kept = places[pooled], {name: own[pooled] for name, own in kept.items()}
        return self.run.source, places, kept


class BundleTables:
    """The tables of some runs and models. A damaged one costs only its own run."""

    def __init__(self, runs: Sequence[StoredRun], models: Sequence[str]) -> None:
        self.errors: dict[str, dict[str, InputError]] = defaultdict(dict)
        """By model and source."""
        self._entries: list[_Entry] = []
        for run in runs:
            for model in filter(run.has_bundle_tables, own_models(run, models)):
                try:
                    self._entries.append(self._read(run, model))
                except InputError as error:
                    self.errors[model][run.source] = error
        if not self._entries:
            raise next(error for own in self.errors.values() for error in own.values())
        for model in models:
            _mark_unlike(self._sound(model))

    def has(self, model: str) -> bool:
        """Whether any run's bundles of a model may be pooled."""
        return bool(self._sound(model))

    def write(self, folder: Path) -> tuple[list[Path], list[Notice]]:
        """Write the two long tables. Returns the files, and a notice for each odd run."""
        columns = columns_of("profiles", {n: 0 for e in self._entries for n in e.profiles})
        measures = [*columns][[*columns].index(NODE_LABELS[-1]) + 1 :]
        write_blocks(path := folder / "profiles.tsv", [*columns], self._blocks(measures))
        whole = pd.concat([entry.whole for entry in self._entries])
        labels = [e.labels(name not in e.unlike) for e in self._entries for name in e.whole.index]
        found, whole = [*whole], whole.reset_index().join(pd.DataFrame(labels, dtype=object))
        whole["outliers"] = _outliers(whole)
        files = write_table(folder, "bundles", whole.to_dict("records"), found)
        notices = [*_flags(whole, len(set(whole.model)) > 1)]
        for model, count in Counter(e.model for e in self._entries if not e.normalised).items():
            text = f"Fibre density of {model} is not normalised in {count} run(s), so it is"
            notices.append(Notice("Bundles", f"{text} left out of their plots and tests."))
        if any(e.method == 1 for model in {*whole.model} for e in self._pooled(model)):
            notices.append(Notice("Bundles", _OLD_METHOD))
        return describe_table(path, columns) + files, notices

    def profiles(self, model: str) -> Gathered:
        """A model's values at each node, as far as they are comparable between runs."""
        return self._gathered(model, [e.part(e.nodes, e.profiles) for e in self._pooled(model)])

    def wholes(self, model: str) -> Gathered:
        """The same of whole bundles. A part is not the bundle, and an asymmetry counts once."""
        parts = []
        for entry in self._pooled(model):
            table, whole = entry.whole, is_whole(entry.whole).to_numpy()
            left = whole & (table.hemi == "L").to_numpy()
            values = {
                name: np.where(left if name.endswith("_asymmetry") else whole, own, np.nan).astype(
                    float
                )
                for name, own in zip(table, table.to_numpy().T, strict=True)
                if name not in WHOLE_LABELS
            }
            parts.append(entry.part(table[["tract", "hemi"]], values))
        return self._gathered(model, parts)

    def compare(self, pairs: Iterable[tuple[str, str]]) -> list[Row]:
        """Rows of agreement between pairs of sources, per model and bundle."""
        entries = {(entry.run.source, entry.model): entry for entry in self._entries}
        return [
            row
            for first, second in pairs
            for model in dict.fromkeys(model for _, model in entries)
            if (a := entries.get((first, model))) and (b := entries.get((second, model)))
            if a.method == b.method
            for row in _agreement(a, b)
        ]

    def _sound(self, model: str) -> list[_Entry]:
        return [e for e in self._entries if e.model == model and not e.run.wrong_gradients]

    def _pooled(self, model: str) -> list[_Entry]:
        return [entry for entry in self._sound(model) if len(entry.unlike) < len(entry.whole)]

    def _gathered(self, model: str, parts: list[Part]) -> Gathered:
        omissions = []
        for entry in self._sound(model):
            for cause in dict.fromkeys(entry.unlike.values()):
                names = [*entry.unlike] if len(entry.unlike) < len(entry.whole) else []
                omissions.append(Omission(entry.run.source, cause, listed(names, 4), _RUN_AGAIN))
        sought = {entry.run.source: entry.whole.index for entry in self._pooled(model)}
        omissions += lacking(sought, "having been processed without them", _RUN_AGAIN)
        data = Measurements.join(in_order(name for *_, own in parts for name in own), parts)
        return Gathered.of(data, self.errors[model], omissions)

    def _read(self, run: StoredRun, model: str) -> _Entry:
        paths = run.names.profile_table(model), run.names.bundle_table(model)
        table, whole = read_profiles(paths[0]), read_bundles(paths[1])
        whole.index = pd.Index(_names(whole), name="bundle")
        last = self._entries[-1].nodes if self._entries else None
        if last is not None and _same(table, last):
            nodes = last
        else:
            nodes = table[NODE_LABELS].set_axis(_names(table))
        _require_whole_tables(paths, nodes, whole, run.bundles(model).get("Tracts", ()))
        values = {n: table[n].to_numpy(np.float32) for n in table if n not in NODE_LABELS}
        return _Entry(run, model, whole, nodes, values)

    def _blocks(self, measures: list[str]) -> Iterator[tuple[list[Any], list[Any], np.ndarray]]:
        cells: dict[int, list[list[object]]] = {}
        for entry in self._entries:
            if id(entry.nodes) not in cells:
                cells[id(entry.nodes)] = entry.nodes.to_numpy().tolist()
            blank = np.full(len(entry.nodes), np.nan, np.float32)
            values = np.column_stack([entry.profiles.get(name, blank) for name in measures])
            pooled = ~entry.nodes.index.isin([*entry.unlike])
            edges = [0, *np.flatnonzero(np.diff(pooled)) + 1, len(pooled)]
            for start, stop in pairwise(edges):
                labels = entry.labels(bool(pooled[start]))
                yield [*labels.values()], cells[id(entry.nodes)][start:stop], values[start:stop]


def _names(table: pd.DataFrame) -> list[str]:
    pairs = zip(table.tract.tolist(), table.hemi.tolist(), strict=True)
    return [f"{tract}_{hemi}" if hemi else tract for tract, hemi in pairs]


def _same(table: pd.DataFrame, nodes: pd.DataFrame) -> bool:
    return all(np.array_equal(table[name].to_numpy(), nodes[name].to_numpy()) for name in nodes)


def _require_whole_tables(
    paths: Sequence[Path], nodes: pd.DataFrame, whole: pd.DataFrame, recorded: Iterable[str]
) -> None:
    """Refuse a table that lacks nodes, or a bundle that the other one or the record has."""
    counts, rows = Counter(nodes.index.tolist()), whole.index.tolist()
    every = {*counts, *rows, *recorded}
    numbers = np.tile(range(max(counts.values(), default=0)), len(every))
    sound = (every and np.array_equal(nodes.node, numbers), sorted(rows) == sorted(every))
    for path, is_sound in zip(paths, sound, strict=True):
        if not is_sound:
            raise InputError(
                f"{path}: is cut short or was edited; delete it and run the participant level again"
            )


def _mark_unlike(entries: Sequence[_Entry]) -> None:
    """Nodes mean the same only under one method and one definition: those of most runs."""
    methods = Counter(entry.method for entry in entries)
    method = max(methods, key=lambda own: (methods[own], own), default=None)
    versions: dict[str, Counter[str | None]] = defaultdict(Counter)
    for entry in entries:
        for name in entry.whole.index if entry.method == method else ():
            versions[name][entry.definition(name)] += 1
    for entry in entries:
        for name in entry.whole.index:
            if entry.method != method:
                entry.unlike[name] = _OTHER_METHOD
            elif entry.definition(name) != versions[name].most_common(1)[0][0]:
                entry.unlike[name] = _OTHER_DEFINITION


def _outliers(whole: pd.DataFrame) -> list[str]:
    sound = whole[(whole.status == "found") & whole.included]
    scores = sound.groupby(["model", "bundle"])[[*_JUDGED]].transform(
        lambda values: outlier_scores(values.to_numpy())
    )
    flagged = (scores.abs() > _OUTLYING).reindex(whole.index, fill_value=False).to_numpy(bool)
    return [",".join(np.compress(own, _JUDGED)) for own in flagged]


def _flags(whole: pd.DataFrame, name_models: bool) -> Iterator[Notice]:
    """One notice for each run, however many of its bundles are odd."""
    odd: dict[tuple[str, str], dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for row in whole[(whole.status != "found") | (whole.outliers != "")].itertuples():
        if row.outliers:
            odd[row.source, row.model]["unlike the others'"].append(
                f"{row.bundle} ({row.outliers})"
            )
        else:
            odd[row.source, row.model][row.status].append(row.bundle)
    for (source, model), kinds in odd.items():
        text = "; ".join(f"{kind}: {listed(names, 6)}" for kind, names in kinds.items())
        yield Notice(source, f"Bundles{f' of {model}' * name_models} that are {text}.")


def _agreement(first: _Entry, second: _Entry) -> Iterator[Row]:
    row = run_labels(second.run) | {"first": first.run.source, "model": first.model}
    pair = (first, second)
    a, b = (entry.whole[is_whole(entry.whole)] for entry in pair)
    for name in a.index.intersection(b.index, sort=False):
        if first.definition(name) != second.definition(name):
            continue
        figures, nodes = {}, [entry.nodes.index == name for entry in pair]
        for column in RESCANNED:
            measure, kind = column.split("_")
            if kind == "correlation":
                along = (e.profiles[measure][own] for e, own in zip(pair, nodes, strict=True))
                figures[column] = correlation(*along)
            else:
                one, other = a.at[name, measure], b.at[name, measure]
                figures[column] = 200 * abs(one - other) / (one + other or np.nan)
        yield row | {"bundle": name} | figures
