"""Where a bundle should run, whether or not it does, and the means of maps over that place.

Streamlines that are traced avoid damage, so a profile along them describes the survivors. Those
here are drawn from the definition alone and carried by the registration. They pass through a scar.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

from fodbids.bundles.definitions import NODES, Definition
from fodbids.bundles.lobes import lobe_densities, nearest_axes
from fodbids.bundles.subject import Subject
from fodbids.core.means import means
from fodbids.core.sphere import lengths, unit
from fodbids.spaces.sampling import pull

_EXPECTED = 480  # streamlines of a bundle
_SPREAD = 0.38  # their standard deviation about a route, in radii, much as traced ones have
_WANDER = 10  # the nodes over which one keeps its distance from the route
_STAGGER = 3  # mm either way along the route: a thin, oblique bundle would ripple with the voxels
_OUTSIDE_WHITE = 0.02  # a point's weight beyond the template's white matter, as in the thalamus
_OFF_COURSE = 0.25  # a point with less of its node's best weight is beside the bundle, not in it
_LEAST_COVERED = 0.25  # a node with less of its weight in the mask has no values


@dataclass(frozen=True, eq=False)
class Territory:
    """E entries, each the weight of one voxel in one node. Voxels are rows of the scan's mask."""

    voxels: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray

    def measure(
        self, maps: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, float], dict[str, np.ndarray]]:
        """The mean of each (V,) map over the whole bundle, and at each of its nodes."""
        return self.average({name: values[self.voxels] for name, values in maps.items()})

    def average(
        self, entries: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, float], dict[str, np.ndarray]]:
        """Likewise, of (E,) values."""

        def sums(values: np.ndarray) -> np.ndarray:
            each = np.bincount(self.nodes, self.weights * values, NODES)
            return np.append(each, each.sum())

        found = means(entries, sums)
        whole = {name: float(values[-1]) for name, values in found.items()}
        return whole, {name: values[:-1] for name, values in found.items()}


@dataclass(frozen=True, eq=False)
class Expected:
    """S streamlines that a bundle would have in a sound brain, with a point at each node.

    Attributes
    ----------
    routes : (S,) the route that each follows. The first ones follow each route in turn.
    points : (S, `NODES`, 3) in the scan's world.
    voxels, seen : (S, `NODES`) each point's row of the mask, or -1; and whether the field of view
        and the mask's outer edge leave it.
    axes : likewise, the index in `lobes.AXES` of the way that the fibres should run.
    white, weights : likewise, the template's share of white matter, and what the point counts for.
    """

    routes: np.ndarray
    points: np.ndarray
    voxels: np.ndarray
    seen: np.ndarray
    axes: np.ndarray
    white: np.ndarray
    weights: np.ndarray

    def share(self, values: np.ndarray, some: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The weighted mean of (S, `NODES`) values at each node, over `some` streamlines."""
        return (self.weights[some] * values[some]).sum(0) / self.weights[some].sum(0)

    def load(self, hit: np.ndarray) -> float:
        """The share of the streamlines that have one of the (S, `NODES`) points that are `hit`."""
        counts = self.weights / self.weights.max(0)
        return float(np.average((counts * hit).max(1) > _OFF_COURSE, weights=counts.mean(1)))

    def territory(self, subject: Subject) -> tuple[Territory, np.ndarray]:
        """The nodes that the scan covers, and each entry's density of fibres along the bundle."""
        inside = self.voxels >= 0
        inside &= self.share(inside) >= _LEAST_COVERED
        voxels, weights = self.voxels[inside], self.weights[inside]
        keys, entry = np.unique(voxels * NODES + np.nonzero(inside)[1], return_inverse=True)
        totals = np.bincount(entry, weights)
        densities = lobe_densities(subject.sh, voxels, self.axes[inside])
        densities *= ~subject.empty[voxels + 1]
        rows, nodes = np.divmod(keys, NODES)
        own = Territory(rows.astype(np.int32), nodes.astype(np.uint8), totals.astype(np.float32))
        return own, np.bincount(entry, weights * densities) / totals


def expect(subject: Subject, bundle: Definition) -> Expected:
    """A bundle's expected streamlines. They are the same in the template for everyone."""
    courses = np.array([route.at_nodes for route in bundle.routes])
    centres, radii = courses[..., :3], courses[..., 3:]
    routes = np.arange(_EXPECTED) % len(courses)
    along = unit(np.gradient(centres, axis=1))[routes]
    offsets = _offsets() * ([-1, 1, 1] if bundle.hemi == "L" else 1)
    offsets -= along * np.einsum("snd,snd->sn", offsets, along)[..., None]
    offsets /= lengths(offsets).clip(1)[..., None]
    stagger = np.linspace(-_STAGGER, _STAGGER, _EXPECTED)[:, None, None]
    places = centres[routes] + radii[routes] * offsets + stagger * along
    white = pull(subject.white, subject.grid, places)
    points = subject.from_template(places)
    carried = gaussian_filter1d(subject.from_template(centres), 1.5, 1, mode="nearest")
    axes = nearest_axes(np.gradient(carried, axis=1).reshape(-1, 3)).reshape(-1, NODES)
    return Expected(
        routes,
        points,
        subject.rows_at(points) - 1,
        subject.in_view(points) & ~np.array([subject.unseen(way) for way in carried])[routes],
        axes[routes],
        white,
        white + _OUTSIDE_WHITE,
    )


@cache
def _offsets() -> np.ndarray:
    """(S, `NODES`, 3) smooth random walks about a route, in radii. Each has its opposite."""
    noise = np.random.default_rng(0).standard_normal((_EXPECTED // 2, 2 * NODES, 3))
    smooth = gaussian_filter1d(noise, _WANDER, 1, mode="wrap")[:, :NODES]
    return np.vstack([smooth, -smooth]) * (_SPREAD / smooth.std())
