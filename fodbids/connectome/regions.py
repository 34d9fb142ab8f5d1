"""Volumes and means of an atlas's regions."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fodbids.connectome.matrices import rows_of
from fodbids.core.means import means
from fodbids.measures import describe, in_order

_PLACE = {
    "index": ("The region's value in the label image", None),
    "name": ("The region's name", None),
    "voxels": ("The region's voxels inside the brain mask, over which the means are taken", None),
}
_ALWAYS = ("volume", "fa", "md", "fd", "wm", "gm", "csf", "fdnorm")


def region_columns(measures: Iterable[str] = ()) -> dict[str, tuple[str, str | None]]:
    """The description and unit of each column: those of every table, then any further ones."""
    names = [name for name in (*_ALWAYS, *in_order(measures)) if name not in _PLACE]
    return _PLACE | {one.name: (one.description, one.unit) for one in map(describe, names)}


COLUMNS = region_columns()


def region_table(
    labels: np.ndarray,
    regions: Mapping[int, str],
    maps: Mapping[str, np.ndarray],
    voxel_volume: float,
) -> list[dict[str, Any]]:
    """One row per region, from (V,) labels and maps. An empty region has NaN means."""
    rows = rows_of(labels, list(regions))

    def sums(values: np.ndarray | None) -> np.ndarray:
        return np.bincount(rows, values, len(regions) + 1)[1:]

    voxels = sums(None)
    columns = means(maps, sums) | {"voxels": voxels, "volume": voxels * voxel_volume}
    return [
        {"index": index, "name": name, **{key: values[row] for key, values in columns.items()}}
        for row, (index, name) in enumerate(regions.items())
    ]
