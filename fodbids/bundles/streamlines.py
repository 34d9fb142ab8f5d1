"""Seed and track one bundle, and prune its strays."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from nibabel.affines import voxel_sizes
from scipy.ndimage import gaussian_filter1d

from fodbids.bundles import guided
from fodbids.bundles.definitions import NODES, Definition, Region, Route
from fodbids.bundles.guided import OVERSHOOT, UNSEEN
from fodbids.bundles.lobes import AXES
from fodbids.bundles.subject import Subject
from fodbids.core.sphere import lengths, unit

_SEEDS_EACH = 24  # for each streamline asked for; a thinned callosum passes one seed in sixty
_LAST_STRETCH = 12  # mm of its route in which a streamline ends, if no region says where
_LEAST_NODES = 0.45 * NODES  # what the field of view leaves of a streamline must span these
_LEAST_PIECE = 10  # points
_CELL, _MOST_ALONE = 2.0, 3  # a stray has more points than this in cells that no other passes


@dataclass(frozen=True, eq=False)
class Streamlines:
    """S streamlines with P points in all, each running from the bundle's start to its end.

    Attributes
    ----------
    points, lengths : (P, 3) float32 world positions, and the (S,) numbers of points.
    nodes, voxels, axes : (P,) each point's place in the profile, its row of the mask, and the
        index in `lobes.AXES` of the fibre that it follows.
    routes, pieces : (S,) the route of each streamline, and whether damage ends it.
    """

    points: np.ndarray
    lengths: np.ndarray
    nodes: np.ndarray
    voxels: np.ndarray
    axes: np.ndarray
    routes: np.ndarray
    pieces: np.ndarray

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def owners(self) -> np.ndarray:
        """(P,) the streamline of each point."""
        return np.repeat(np.arange(len(self)), self.lengths)

    def take(self, kept: np.ndarray) -> "Streamlines":
        """Those that a boolean (S,) array picks."""
        own = np.repeat(kept, self.lengths)
        nodes, voxels, axes = (values[own] for values in (self.nodes, self.voxels, self.axes))
        each = (self.routes[kept], self.pieces[kept])
        return Streamlines(self.points[own], self.lengths[kept], nodes, voxels, axes, *each)

    def shared(self, cells: np.ndarray) -> np.ndarray:
        """Which cells two streamlines or more pass, given the (P,) cell of each point."""
        owners, visitor = self.owners, np.zeros(cells.max(initial=0) + 1, np.intp)
        visitor[cells] = owners
        return np.bincount(cells, visitor[cells] != owners) > 0

    def pruned(self, count: int) -> "Streamlines":
        """The first `count` of those that do not run alone for a stretch."""
        if not len(self):
            return self
        index = [((along - along.min()) / _CELL).astype(np.intp) for along in self.points.T]
        cells = np.ravel_multi_index(index, [along.max() + 1 for along in index])
        kept = np.bincount(self.owners, ~self.shared(cells)[cells]) <= _MOST_ALONE
        return self.take(kept & (kept.cumsum() <= count))

    def mean_length(self) -> float:
        """In millimetres."""
        steps = lengths(np.diff(self.points, axis=0))[np.diff(self.owners) == 0]
        return float(steps.sum(dtype=float) / len(self))

    def effective_voxels(self) -> float:
        """How many voxels they would fill at an even density.

        That is one over the chance that points of two streamlines share a voxel. Unlike a count of
        the voxels that are visited, it does not grow with the number of streamlines.
        """
        visits = np.unique(self.voxels * np.int64(len(self)) + self.owners, return_counts=True)[1]
        shared = (np.bincount(self.voxels) ** 2).sum() - (visits**2).sum()
        return float((len(self.voxels) ** 2 - (self.lengths**2).sum()) / (shared or np.nan))


def track_bundle(
    subject: Subject, bundle: Definition, count: int, seed: int, damage: np.ndarray | None = None
) -> Streamlines:
    """Streamlines that keep to a bundle's routes and regions: enough to prune to `count`.

    Those that can go no further in the (V,) voxels of `damage` are kept as pieces. They stop short
    of its bare voxels, whose faint lobes are noise.
    """
    routes = [_in_scan(subject, route) for route in bundle.routes]
    half = min(map(len, routes)) // 2
    rules = guided.Rules(
        np.vstack(routes),
        np.cumsum([0, *map(len, routes)]),
        *_regions(subject, bundle, routes),
        (half if bundle.start else _LAST_STRETCH, half if bundle.end else _LAST_STRETCH),
    )
    if damage is not None:
        rules.regions[1:] |= guided.DAMAGE * damage | guided.EMPTY * (damage & subject.bare[1:])
    own_seed = zlib.crc32(f"{seed} {bundle.name}".encode())
    wanted = count + count // 10  # some will be pruned
    out, facts = guided.trace(subject.field, rules, wanted, _SEEDS_EACH * count, own_seed)
    voxels, headings = out[:, [guided.ROW, guided.HEADING]].astype(np.int32).T
    nodes, (sizes, taken, pieces) = out[:, guided.POINT_NODE], facts.T
    axes = headings % len(AXES)
    lines = Streamlines(out[:, :3], sizes, nodes, voxels - 1, axes, taken, pieces > 0)
    spans = nodes[sizes.cumsum() - 1] - nodes[sizes.cumsum() - sizes]
    return lines.take(np.where(pieces, sizes >= _LEAST_PIECE, spans > _LEAST_NODES))


def _in_scan(subject: Subject, route: Route) -> np.ndarray:
    """A route as `guided.trace` takes it. Smoothing takes out the warp's wrinkles."""
    points = subject.from_template(route.points)
    unseen = np.pad(subject.unseen(points), OVERSHOOT, "edge")
    points = gaussian_filter1d(_extended(points), 1.5, 0, mode="nearest")
    radii = np.pad(route.radii, OVERSHOOT, "edge") * subject.scale
    columns = [points, unit(np.gradient(points, axis=0)), radii, _extended(route.nodes)]
    return np.column_stack([*columns, unseen]).astype(np.float32, order="C")


def _extended(values: np.ndarray) -> np.ndarray:
    """Values along a route, carried on for `OVERSHOOT` points at each end."""
    ends = [(OVERSHOOT, OVERSHOOT)] + [(0, 0)] * (values.ndim - 1)
    return np.pad(values, ends, "reflect", reflect_type="odd")


def _regions(
    subject: Subject, bundle: Definition, routes: Sequence[np.ndarray]
) -> tuple[np.ndarray, int]:
    """The bits of each row of the field, and those of the regions to pass that are in view."""
    margin = max(voxel_sizes(subject.affine).max(), 2) / 2  # so that a thin region has no holes

    def inside(region: Region, points: np.ndarray = subject.template_points) -> np.ndarray:
        return np.any([part.contains(points, margin) for part in region], axis=0)

    bits, required = np.zeros(len(subject.sh) + 1, np.int32), 0
    bits[1:] += guided.START * (inside(bundle.start) if bundle.start else 1)
    bits[1:] += guided.END * (inside(bundle.end) if bundle.end else 1)
    bits[1:] += guided.AVOID * inside(bundle.avoid)
    bits += guided.EMPTY * subject.empty
    along = np.vstack([route.points for route in bundle.routes])
    unseen = np.concatenate([route[OVERSHOOT:-OVERSHOOT, UNSEEN] for route in routes]) > 0
    for number, region in enumerate(bundle.through):
        bits[1:] += (bit := guided.FIRST_THROUGH << number) * inside(region)
        required += 0 if unseen[inside(region, along)].any() else bit
    return bits, required
