"""Means of measures over bundles, nodes or regions, each averaged as its row says."""

from collections.abc import Callable, Mapping

import numpy as np

from fodbids.measures import describe

LEAST_MEASURED = 0.5
"""Share of a place that must have values. With less, the mean would be another place's."""


def means(
    maps: Mapping[str, np.ndarray], sums: Callable[[np.ndarray], np.ndarray]
) -> dict[str, np.ndarray]:
    """Each (V,) map's means over some places; NaN for a place that is empty or mostly NaN.

    `sums` turns (V,) values into their sum in each place, with whatever weights the places give
    their voxels.
    """
    found = {}
    for name, values in maps.items():
        fluid = describe(name).fluid
        tissue = 1 - maps[fluid] if fluid and fluid in maps else np.ones(len(values))
        weights = np.where(np.isfinite(values), np.nan_to_num(tissue), 0)
        total, whole = sums(weights), sums(np.nan_to_num(tissue, nan=1))
        total = np.where((total > 0) & (total >= LEAST_MEASURED * whole), total, np.nan)
        found[name] = sums(np.where(weights > 0, values, 0) * weights) / total
    return found
