"""Gather the runs' bundles and their profiles."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from fodbids.bundles.files.tables import ASYMMETRIC, MEASURES, read_bundles, read_profiles
from fodbids.core.statistics import outlier_scores
from fodbids.errors import InputError
from fodbids.group.measurements import Measurements, bundle_names
from fodbids.group.runs import correlation, own_models, run_labels, session_labels
from fodbids.io.stored import StoredRun
from fodbids.io.tsv import write_blocks
from fodbids.reports.cohort import COLUMNS, RESCANNED, Row, describe_table, write_table
from fodbids.reports.page import Notice
from fodbids.statistics.variables import listed

WHOLE_MEASURES = (*MEASURES, "volume", "length", *(f"{name}_asymmetry" for name in ASYMMETRIC))
_JUDGED = ("volume", "length", "fa", "md")
_OUTLYING = 5  # robust standard deviations; a run has a hundred chances to pass the usual 3.5
_NODE = ["tract", "hemi", "node", "x", "y", "z"]


@dataclass(frozen=True, eq=False)
class _Entry:
    """One model's tables of one run. `profiles` are the (measures, nodes) values."""

    run: StoredRun
    model: str
    whole: pd.DataFrame
    nodes: pd.DataFrame
    profiles: np.ndarray

    @property
    def facts(self) -> Row:
        return self.run.bundles(self.model)

    @property
    def labels(self) -> Row:
        return session_labels(self.run) | {"model": self.model}


@dataclass
class BundleGathering:
    """Writes a group's bundles into `folder`. A damaged table costs only its own run.

    `errors` gathers those, `notices` what else the user must know, and `files` what was written.
    """

    folder: Path
    errors: list[tuple[str, InputError]] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    _entries: list[_Entry] = field(default_factory=list)

    def write_tables(self, runs: Sequence[StoredRun], models: Sequence[str]) -> None:
        """Write the two long tables. What is read for them is what the other methods use."""
        for run in runs:
            for model in filter(run.has_bundle_tables, own_models(run, models)):
                try:
                    self._entries.append(self._read(run, model))
                except InputError as error:
                    self.errors.append((run.source, error))
        if not self._entries:
            raise self.errors[0][1]
        write_blocks(path := self.folder / "profiles.tsv", [*COLUMNS["profiles"]], self._blocks())
        self.files += describe_table(path, COLUMNS["profiles"])
        whole = pd.concat([entry.whole for entry in self._entries], ignore_index=True)
        labels = pd.DataFrame([entry.labels for entry in self._entries], dtype=object)
        counts = [len(entry.whole) for entry in self._entries]
        whole = whole.join(labels.loc[labels.index.repeat(counts)].reset_index(drop=True))
        whole["outliers"] = _outliers(whole)
        self.files += write_table(self.folder, "bundles", whole.to_dict("records"))
        self.notices += _flags(whole)

    def measurements(self, model: str) -> dict[str, Measurements]:
        """A model's `profiles` and whole `bundles`, as far as they are comparable between runs."""
        own = [e for e in self._entries if e.model == model and not e.run.wrong_gradients]
        if not own:
            return {}
        usual = Counter(entry.facts.get("Definitions") for entry in own).most_common(1)[0][0]
        if odd := [e.run.source for e in own if e.facts.get("Definitions") != usual]:
            text = (
                f"Other definitions than most runs', so left out of plots and tests: {listed(odd)}."
            )
            self.notices.append(Notice("Bundles", text, grave=True))
            own = [entry for entry in own if entry.run.source not in odd]
        found = {
            "profiles": Measurements.join(
                MEASURES, ((e.run.source, e.nodes, e.profiles) for e in own)
            ),
            "bundles": Measurements.join(WHOLE_MEASURES, map(_whole_values, own)),
        }
        if any(raw := [not entry.facts.get("DensityNormalised") for entry in own]):
            text = f"Fibre density of {model} is not normalised in {sum(raw)} run(s), so it is"
            self.notices.append(Notice("Bundles", f"{text} left out of their plots and tests."))
            for data in found.values():
                data.values[np.ix_(raw, [name.startswith("fd") for name in data.measures])] = np.nan
        return found

    def compare(self, pairs: Iterable[tuple[str, str]]) -> list[Row]:
        """Rows of agreement between pairs of sources, per model and bundle."""
        entries = {(entry.run.source, entry.model): entry for entry in self._entries}
        return [
            row
            for first, second in pairs
            for model in dict.fromkeys(model for _, model in entries)
            if (a := entries.get((first, model))) and (b := entries.get((second, model)))
            if a.facts.get("Definitions") == b.facts.get("Definitions")
            for row in _agreement(a, b)
        ]

    def _read(self, run: StoredRun, model: str) -> _Entry:
        table = read_profiles(run.names.profile_table(model))
        nodes = table[_NODE]
        if self._entries and nodes.equals(self._entries[-1].nodes):
            nodes = self._entries[-1].nodes
        values = table[[*MEASURES]].to_numpy(np.float32).T
        return _Entry(run, model, read_bundles(run.names.bundle_table(model)), nodes, values)

    def _blocks(self) -> Iterator[tuple[list[object], list[list[object]], np.ndarray]]:
        cells: dict[int, list[list[object]]] = {}
        for entry in self._entries:
            if id(entry.nodes) not in cells:
                cells[id(entry.nodes)] = entry.nodes.to_numpy().tolist()
            yield [*entry.labels.values()], cells[id(entry.nodes)], entry.profiles.T


def _whole_values(entry: _Entry) -> tuple[str, pd.DataFrame, np.ndarray]:
    """A part of a bundle is not the bundle, and an asymmetry counts once."""
    values = entry.whole[[*WHOLE_MEASURES]].to_numpy(copy=True).T
    values[:, entry.whole.status != "found"] = np.nan
    values[-len(ASYMMETRIC) :, entry.whole.hemi != "L"] = np.nan
    return entry.run.source, entry.whole[["tract", "hemi"]], values


def _outliers(whole: pd.DataFrame) -> list[str]:
    sound = whole[(whole.status == "found") & whole.included]
    scores = sound.groupby(["model", "tract", "hemi"])[[*_JUDGED]].transform(
        lambda values: outlier_scores(values.to_numpy())
    )
    flagged = (scores.abs() > _OUTLYING).reindex(whole.index, fill_value=False).to_numpy(bool)
    return [",".join(np.compress(own, _JUDGED)) for own in flagged]


def _flags(whole: pd.DataFrame) -> Iterator[Notice]:
    """One notice for each bundle, however many runs there are."""
    for (model, name), rows in whole.groupby([whole.model, bundle_names(whole)], sort=False):
        odd = rows[rows.outliers != ""]
        who = {
            "Missing": rows.source[rows.status == "missing"],
            "Partial": rows.source[rows.status == "partial"],
            "An outlier": odd.source + " (" + odd.outliers + ")",
        }
        if parts := [f"{what} in {listed([*runs])}." for what, runs in who.items() if len(runs)]:
            yield Notice(f"{name} of {model}", " ".join(parts))


def _agreement(first: _Entry, second: _Entry) -> Iterator[Row]:
    row = run_labels(second.run) | {"first": first.run.source, "model": first.model}
    pair = (first, second)
    a, b = (e.whole.set_index(bundle_names(e.whole)).query("status == 'found'") for e in pair)
    nodes = [bundle_names(entry.nodes).to_numpy() for entry in pair]
    for name in a.index.intersection(b.index, sort=False):
        profiles = [e.profiles[:, own == name] for e, own in zip(pair, nodes, strict=True)]
        figures = {}
        for column in RESCANNED:
            measure, kind = column.split("_")
            if kind == "correlation":
                figures[column] = correlation(*(p[[*MEASURES].index(measure)] for p in profiles))
            else:
                one, other = a.at[name, measure], b.at[name, measure]
                figures[column] = 200 * abs(one - other) / (one + other or np.nan)
        yield row | {"bundle": name} | figures
