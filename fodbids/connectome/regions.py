"""Volumes and means of an atlas's regions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fodbids.connectome.matrices import rows_of

COLUMNS = {
    "index": ("The region's value in the label image", None),
    "name": ("The region's name", None),
    "voxels": ("The region's voxels inside the brain mask, over which the means are taken", None),
    "volume": ("Volume of those voxels", "mm^3"),
    "fa": ("Mean fractional anisotropy", None),
    "md": ("Mean of the mean diffusivity", "mm^2/s"),
    "fd": ("Mean fibre density: the integral of the model's fODF", None),
    "wm": ("Mean share of fibres, if the model tells tissues apart", None),
    "gm": ("Mean share of grey matter, if the model tells it apart", None),
    "csf": ("Mean share of CSF, if the model tells it apart", None),
    "fdnorm": ("Mean normalised fibre density, which is comparable between people", None),
}


def region_table(
    labels: np.ndarray,
    regions: Mapping[int, str],
    maps: Mapping[str, np.ndarray],
    voxel_volume: float,
) -> list[dict[str, Any]]:
    """One row of `COLUMNS` per region, from (V,) labels and maps. An empty region has NaN means."""
    rows = rows_of(labels, list(regions))

    def sums(values: np.ndarray | None) -> np.ndarray:
        return np.bincount(rows, values, len(regions) + 1)[1:]

    voxels = sums(None)
    with np.errstate(invalid="ignore"):
        columns = {name: sums(values) / voxels for name, values in maps.items()}
    columns |= {"voxels": voxels, "volume": voxels * voxel_volume}
    return [
        {"index": index, "name": name, **{key: values[row] for key, values in columns.items()}}
        for row, (index, name) in enumerate(regions.items())
    ]
