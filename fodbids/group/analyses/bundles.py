"""Named bundles: node by node, and as wholes."""

from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from fodbids.core.parallel import Workers
from fodbids.group.analyses.contract import Kind, Scope, Spot, coordinates
from fodbids.group.bundle_tables import NODE_LABELS, WHOLE_LABELS, BundleTables
from fodbids.group.measurements import bundle_names
from fodbids.group.omissions import Gathered
from fodbids.group.runs import header_of
from fodbids.group.study.methods import joined
from fodbids.group.titles import BundleTitles
from fodbids.io.stored import StoredRun
from fodbids.io.templates import OFFLINE_SPACE
from fodbids.statistics.settings import StatisticsSettings


class OfBundles(Kind):
    """An analysis of the bundles' tables, which are read once for all such and the long tables."""

    @staticmethod
    def lacks(run: StoredRun, scope: Scope) -> str | None:
        return None if run.has_bundle_tables(scope.model) else "having no bundles"

    def gather(self, workers: Workers) -> Gathered:
        return self.take(BundleTables(self.runs, [self.scope.model]), self.scope.model)

    @staticmethod
    @abstractmethod
    def take(tables: BundleTables, model: str) -> Gathered:
        """Its values, from tables that have been read."""

    def methods(self, places: pd.DataFrame, asked: StatisticsSettings) -> list[str]:
        names = dict.fromkeys(bundle_names(places))
        paired = {name for name in names if {f"{name[:-2]}_L", f"{name[:-2]}_R"} <= names.keys()}
        both = [self.titles.title(n, sided=False) for n in names if n in paired and n[-1] == "L"]
        single = [self.titles.title(name) for name in names if name not in paired]
        parts = [f"the {joined(both)} of each hemisphere"] if both else []
        parts += [f"the {joined(single)}"] if single else []
        return [f"The bundles were {', and '.join(parts)}."]

    @cached_property
    def titles(self) -> BundleTitles:
        """The bundles' names in full."""
        return BundleTitles(self.runs, self.scope.model)


class Profiles(OfBundles):
    """Each node of each bundle. A finding is a stretch of nodes."""

    @staticmethod
    def take(tables: BundleTables, model: str) -> Gathered:
        return tables.profiles(model)

    def measures(self) -> Iterable[str]:
        tables = (run.names.profile_table(self.scope.model) for run in self.runs)
        return {name for path in tables for name in header_of(path)} - {*NODE_LABELS}

    def clusters(self, places: pd.DataFrame, marked: np.ndarray) -> list[np.ndarray]:
        found = np.flatnonzero(marked)
        nodes, names = places.node.to_numpy()[found], bundle_names(places).to_numpy()[found]
        breaks = (np.diff(nodes) != 1) | (names[1:] != names[:-1])
        return np.split(found, np.flatnonzero(breaks) + 1) if len(found) else []

    def spot(self, places: pd.DataFrame, peak: pd.Series) -> Spot:
        ends = places.iloc[sorted({0, len(places) - 1})]
        nodes = " to ".join(map(str, ends.node))
        points = " to ".join(coordinates(end) for _, end in ends.iterrows())
        return Spot(
            f"the {self.titles.title(bundle_names(places).iloc[0])}",
            f"from node {nodes}" if len(ends) > 1 else f"at node {nodes}",
            f"{points} mm in {OFFLINE_SPACE}" + f", peak at node {peak.node}" * (len(ends) > 1),
        )


class WholeBundles(OfBundles):
    """Each bundle's means and sizes."""

    @staticmethod
    def take(tables: BundleTables, model: str) -> Gathered:
        return tables.wholes(model)

    def measures(self) -> Iterable[str]:
        tables = (run.names.bundle_table(self.scope.model) for run in self.runs)
        return {name for path in tables for name in header_of(path)} - {*WHOLE_LABELS}

    def methods(self, places: pd.DataFrame, asked: StatisticsSettings) -> list[str]:
        cut = "A bundle that the field of view cut was not tested as a whole."
        return [*super().methods(places, asked), cut]

    def spot(self, places: pd.DataFrame, peak: pd.Series) -> Spot:
        # An asymmetry is kept with the left side, but is of both.
        sided = not peak.measure.endswith("_asymmetry")
        return Spot(f"the {self.titles.title(bundle_names(places).iloc[0], sided=sided)}")
