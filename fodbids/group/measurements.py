"""What a group's scans have measured, as one array."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fodbids.io.naming import entities
from fodbids.statistics.design import Visit
from fodbids.statistics.variables import listed

Part = tuple[str, pd.DataFrame, np.ndarray | Mapping[str, np.ndarray]]


def visit_of(source: str) -> Visit:
    """A run's subject and session, with their prefixes."""
    found = entities(source)
    return f"sub-{found['sub']}", f"ses-{found['ses']}" if "ses" in found else ""


def bundle_names(places: pd.DataFrame) -> pd.Series:
    """Such as `AF_L`, from the columns `tract` and `hemi`."""
    return places.tract + places.hemi.where(places.hemi == "", "_" + places.hemi)


@dataclass(frozen=True, eq=False)
class Measurements:
    """(scans, measures, places) `values`, NaN where there is none.

    `sources` name the scans. A row of `places` is a node, bundle, region, edge, voxel or fixel.
    """

    sources: list[str]
    measures: list[str]
    places: pd.DataFrame
    values: np.ndarray

    @classmethod
    def join(cls, measures: Collection[str], parts: Iterable[Part]) -> Measurements:
        """From a scan's source, some of its places, and their values each.

        The values are a (measures, places) array, or a mapping from any measures to their rows.
        Those that are not among `measures` follow them, and a scan has NaN for those that it lacks.
        """
        layouts: list[pd.DataFrame] = []
        names, held = {name: place for place, name in enumerate(measures)}, []
        for source, places, values in parts:
            same = (n for n, known in enumerate(layouts) if known is places or known.equals(places))
            if (layout := next(same, len(layouts))) == len(layouts):
                layouts.append(places)
            own: Collection[str] = measures
            if not isinstance(values, np.ndarray):
                own, values = values, np.reshape([*values.values()], (len(values), len(places)))
            layers = np.array([names.setdefault(name, len(names)) for name in own], int)
            held.append((source, layout, layers, values.astype(np.float32)))
        if not held:
            return cls([], [], pd.DataFrame(), np.empty((0, 0, 0), np.float32))
        every = pd.concat(layouts, ignore_index=True)
        numbers = every.groupby([*every], sort=False, dropna=False).ngroup().to_numpy()
        columns = np.split(numbers, np.cumsum([len(layout) for layout in layouts]))
        rows = {source: row for row, source in enumerate(dict.fromkeys(s for s, *_ in held))}
        joined = np.empty((len(rows), len(names), numbers.max() + 1), np.float32)
        begun = set()
        while held:  # each part is freed once it is in its place
            source, layout, layers, values = held.pop()
            if source not in begun:
                begun.add(source)
                joined[rows[source]] = np.nan
            joined[rows[source]][np.ix_(layers, columns[layout])] = values
        return cls([*rows], [*names], every.drop_duplicates(ignore_index=True), joined)

    @classmethod
    def load(cls, path: Path) -> Measurements:
        """What `save` kept."""
        with np.load(path) as stored:
            places = {name[1:]: stored[name] for name in stored if name.startswith("_")}
            names = (stored[name].tolist() for name in ("sources", "measures"))
            return cls(next(names), next(names), pd.DataFrame(places), stored["values"])

    def save(self, path: Path) -> Path:
        """Keep it in an .npz file."""
        places: dict[str, Any] = {f"_{n}": np.array(v.tolist()) for n, v in self.places.items()}
        np.savez(path, sources=self.sources, measures=self.measures, values=self.values, **places)
        return path

    def named(self, scans: np.ndarray) -> str:
        """Some scans, by their numbers or marks, for a message."""
        return listed([*dict.fromkeys(map(str.strip, np.array(self.sources)[scans].tolist()))])

    def profiles(self) -> dict[str, np.ndarray]:
        """The numbers of each tract's places, by its name. Empty if the places are not nodes."""
        if "node" not in self.places:
            return {}
        labels = self.places.filter(["model", "tract", "hemi"])
        groups = labels.groupby([*labels], sort=False, dropna=False).indices.values()
        return {" ".join(filter(None, labels.iloc[own[0]])): own for own in groups}

    def only(self, measures: Collection[str] = ()) -> Measurements:
        """With those of some measures, by default all, that any scan has."""
        kept = [
            place
            for place, name in enumerate(self.measures)
            if (not measures or name in measures) and np.isfinite(self.values[:, place]).any()
        ]
        if len(kept) == len(self.measures):
            return self
        return replace(self, measures=[self.measures[k] for k in kept], values=self.values[:, kept])


def mean_by(labels: Sequence[Any], values: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """The different labels, and the mean of the values that the rows of each have."""
    codes, names = pd.factorize(pd.Series(list(labels), dtype=object))
    if len(names) == len(values):
        return list(names), values
    means = pd.DataFrame(values.reshape(len(values), -1)).groupby(codes).mean()
    return list(names), means.to_numpy().reshape(-1, *values.shape[1:])
