"""The means in the regions of atlases."""

from collections.abc import Iterable, Iterator
from functools import cache

import pandas as pd

from fodbids.connectome.files import AtlasNames
from fodbids.core.parallel import Workers
from fodbids.group.analyses.contract import Kind, Scope, Spot
from fodbids.group.measurements import Part
from fodbids.group.omissions import Gathered
from fodbids.group.region_tables import REGION_LABELS, Parcellation, gather_atlases
from fodbids.group.runs import header_of
from fodbids.io.stored import StoredRun

_NO_MEASURES = {*REGION_LABELS, "fdnorm"}


class Regions(Kind):
    """Each region of each atlas. Its `fd` is the normalised density."""

    @staticmethod
    def lacks(run: StoredRun, scope: Scope) -> str | None:
        return None if run.atlases(scope.model) else "having no regions"

    def measures(self) -> Iterable[str]:
        model = self.scope.model
        tables = (AtlasNames(r.names, a).stats(model) for r in self.runs for a in r.atlases(model))
        return {name for path in tables for name in header_of(path)} - _NO_MEASURES

    def gather(self, workers: Workers) -> Gathered:
        @cache
        def places(atlas: str, regions: tuple[tuple[int, str], ...]) -> pd.DataFrame:
            return pd.DataFrame(
                [(atlas, *one) for one in regions], columns=["atlas", "index", "name"]
            )

        def parts(one: Parcellation) -> Iterator[Part]:
            values = {n: own for n, own in one.columns.items() if n not in _NO_MEASURES}
            values["fd"] = one.column("fdnorm")
            yield one.run.source, places(one.atlas, one.regions), values

        return gather_atlases(self.runs, self.scope.model, parts)

    def spot(self, places: pd.DataFrame, peak: pd.Series) -> Spot:
        return Spot(f"the region {peak['name']} of {peak.atlas}")
