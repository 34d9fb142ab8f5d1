"""The scans that a norm or a harmonisation learns from, or is applied to."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fodbids.errors import InputError
from fodbids.group.measurements import Measurements
from fodbids.group.study.people import Levels, People, read_column
from fodbids.group.study.tables import Tables
from fodbids.measures import describe
from fodbids.normative.places import Places
from fodbids.statistics.design import Visit
from fodbids.statistics.variables import Variable, folded, listed

Facts = Mapping[str, Any]
"""Values that JSON can hold, by names that a warning can quote."""

_SITES = ("site", "scanner", "centre", "center", "batch", "protocol")
_GROUPS = ("group", "diagnosis", "dx", "class", "case", "patient", "disease")


@dataclass(frozen=True, eq=False)
class Sample:
    """N scans.

    Attributes
    ----------
    data : their `profiles`, `bundles` or `regions`, each with a row for every scan.
    acquisitions, methods : how each was scanned, and how it was processed, as far as is known.
    figures : variables that the scans have of their own, such as `scanner`.
    """

    sources: Sequence[str]
    visits: Sequence[Visit]
    data: Mapping[str, Measurements]
    people: People
    acquisitions: Sequence[Facts]
    methods: Sequence[Facts]
    figures: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, tables: Tables) -> Sample:
        """Of bare tables. All that they tell of the scanning is in columns such as `scanner`."""
        kind = "regions" if "atlas" in tables.data.places else "bundles"
        kind = "profiles" if Places.of(tables.data.places).are_profiles else kind
        people, visits = tables.people, tables.visits
        cells = {name: people.cells(name, visits)[0] for name in _SITES if people.has(name)}
        acquisitions = [
            {f"the column {name}": folded(own[scan]) for name, own in cells.items() if own[scan]}
            for scan in range(len(visits))
        ]
        sources = [source.strip() for source in tables.data.sources]
        return cls(sources, visits, {kind: tables.data}, people, acquisitions, [{}] * len(visits))

    @cached_property
    def places(self) -> dict[str, Places]:
        """Those of each kind of data."""
        return {kind: Places.of(own.places) for kind, own in self.data.items()}

    def series(self) -> Iterator[tuple[str, str]]:
        """Each kind and measure. A lesion mask is drawn and not measured, so it is none."""
        for kind, own in self.data.items():
            yield from ((kind, m) for m in own.measures if describe(m).source != "lesion")

    def values(
        self, kind: str, measure: str, scans: np.ndarray, columns: np.ndarray | None = None
    ) -> np.ndarray:
        """(scans, P) at `columns` of a kind's places. A column of -1, or no measure, is NaN."""
        data, names = self.data[kind], [*map(folded, self.data[kind].measures)]
        values = np.full((len(scans), len(data.places) + 1), np.nan)
        if folded(measure) in names:
            values[:, :-1] = data.values[scans, names.index(folded(measure))]
            values[np.isinf(values)] = np.nan
        return values[:, :-1] if columns is None else values[:, columns]

    def has_values(self, scan: int) -> bool:
        """Whether anything was measured in a scan."""
        return any(np.isfinite(own.values[scan]).any() for own in self.data.values())

    def variable(self, name: str, levels: Levels = None) -> Variable:
        """A column of the people's tables, or one of the `figures`."""
        return read_column(self.people, name, self.visits, self.figures, levels)

    def named(self, scans: np.ndarray) -> str:
        """Some scans, by their numbers or marks, for a message."""
        return listed([*dict.fromkeys(np.array(self.sources)[scans].tolist())])

    def count(self, marked: np.ndarray) -> int:
        """The people whom some scans are of."""
        return len({self.visits[scan][0] for scan in np.flatnonzero(marked).tolist()})

    def gathered(self, texts: Iterable[tuple[int, str]]) -> list[str]:
        """Sentences about single scans, each once and after the names of its scans."""
        scans = defaultdict(list)
        for scan, text in texts:
            scans[text].append(scan)
        return [f"{self.named(np.array(own))}: {text}" for text, own in scans.items()]

    def controls(self, asked: str) -> np.ndarray:
        """Marks on the scans that `VARIABLE=LEVEL` names."""
        name, _, level = (part.strip() for part in asked.partition("="))
        if not (name and level):
            raise InputError(f"the controls {asked!r} are not named like group=control")
        if not (self.people.has(name) or folded(name) in {*map(folded, self.figures), "session"}):
            raise InputError(
                f"the controls are named by {name!r}, but the participants' tables have "
                f"{listed(self.people.columns, 30) or 'no variables'}"
            )
        found = self.variable(name, (level,))
        if not (found.values == 0).any():
            others = listed(found.levels[1:]) or "missing"
            raise InputError(f"nobody with results has {asked}; {name} is {others}")
        return found.values == 0

    def groups(self, scans: np.ndarray, besides: Collection[str]) -> dict[str, Variable]:
        """The columns that seem to tell patients from controls, where some scans differ in them."""
        names = [
            n for n in self.people.columns if folded(n) in {*_GROUPS} - {*map(folded, besides)}
        ]
        found = {name: self.variable(name, True) for name in names}
        return {
            name: own
            for name, own in found.items()
            if len(np.unique(own.values[scans][np.isfinite(own.values[scans])])) > 1
        }
