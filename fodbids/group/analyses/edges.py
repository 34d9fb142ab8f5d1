"""The connections between the regions of atlases."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from fodbids.core.parallel import Workers
from fodbids.group.analyses.contract import Kind, Scope, Spot
from fodbids.group.measurements import Part
from fodbids.group.omissions import Gathered
from fodbids.group.region_tables import Parcellation, gather_atlases, matrices_of
from fodbids.io.stored import StoredRun
from fodbids.statistics.settings import StatisticsSettings


class Edges(Kind):
    """The edges that at least half of the runs have."""

    logged = ("count",)

    @staticmethod
    def lacks(run: StoredRun, scope: Scope) -> str | None:
        return None if matrices_of(run, scope.model) else "having no connectome"

    def measures(self) -> Iterable[str]:
        return {one["meas"] for run in self.runs for one in matrices_of(run, self.scope.model)}

    def gather(self, workers: Workers) -> Gathered:
        @cache
        def places(atlas: str, track: str, regions: tuple[tuple[int, str], ...]) -> pd.DataFrame:
            a, b = np.triu_indices(len(regions), 1)
            index, name = map(np.array, zip(*regions, strict=True))
            ends = {"index1": index[a], "name1": name[a], "index2": index[b], "name2": name[b]}
            return pd.DataFrame({"atlas": atlas, "track": track, **ends})

        def parts(one: Parcellation) -> Iterator[Part]:
            edges = np.triu_indices(len(one.regions), 1)
            for method in one.methods:
                values = {name: own[edges] for name, own in one.matrices(method).items()}
                values |= {name: np.log1p(values[name]) for name in self.logged}
                yield one.run.source, places(one.atlas, method, one.regions), values

        gathered = gather_atlases(self.runs, self.scope.model, parts)
        data = gathered.data
        counts = data.values[:, data.measures.index("count")]
        kept = 2 * (counts > 0).sum(0) >= np.isfinite(counts).sum(0)
        usual = data.places[kept].reset_index(drop=True)
        return replace(gathered, data=replace(data, places=usual, values=data.values[..., kept]))

    def methods(self, places: pd.DataFrame, asked: StatisticsSettings) -> list[str]:
        return ["Edges were those that half of the scans had, with counts as log(1 + count)."]

    def spot(self, places: pd.DataFrame, peak: pd.Series) -> Spot:
        return Spot(f"the connection between {peak.name1} and {peak.name2} of {peak.atlas}")
