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
from fodbids.core.sphere import unit

_SEEDS_EACH = 8  # for each streamline that is asked for
_LAST_STRETCH = 12  # mm of its route in which a streamline ends, if no region says where
_LEAST_NODES = 0.45 * NODES  # what the field of view leaves of a streamline must span these
_CELL, _MOST_ALONE = 2.0, 3  # a stray has more points than this in cells that no other passes


@dataclass(frozen=True, eq=False)
class Streamlines:
    """S streamlines with P points in all, each running from the bundle's start to its end.

    Attributes
    ----------
    points, lengths : (P, 3) float32 world positions, and the (S,) numbers of points.
    nodes, voxels, axes : (P,) each point's place in the profile, its row of the mask, and the
        index in `lobes.AXES` of the fibre that it follows.
    """

    points: np.ndarray
    lengths: np.ndarray
    nodes: np.ndarray
    voxels: np.ndarray
    axes: np.ndarray

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def owners(self) -> np.ndarray:
        """(P,) the streamline of each point."""
        return np.repeat(np.arange(len(self)), self.lengths)

    def take(self, kept: np.ndarray) -> "Streamlines":
        """Those that a boolean (S,) array picks."""
        own = np.repeat(kept, self.lengths)
        along = (values[own] for values in (self.nodes, self.voxels, self.axes))
        return Streamlines(self.points[own], self.lengths[kept], *along)

    def shared(self, cells: np.ndarray) -> np.ndarray:
        """Which cells two streamlines or more pass, given the (P,) cell of each point."""
        owners, visitor = self.owners, np.zeros(cells.max() + 1, np.intp)
        visitor[cells] = owners
        return np.bincount(cells, visitor[cells] != owners) > 0


def track_bundle(subject: Subject, bundle: Definition, count: int, seed: int) -> Streamlines:
    """Up to `count` streamlines that keep to a bundle's routes and regions."""
    routes = [_in_scan(subject, route) for route in bundle.routes]
    half = min(map(len, routes)) // 2
    rules = guided.Rules(
        np.vstack(routes),
        np.cumsum([0, *map(len, routes)]),
        *_regions(subject, bundle, routes),
        (half if bundle.start else _LAST_STRETCH, half if bundle.end else _LAST_STRETCH),
    )
    own_seed = zlib.crc32(f"{seed} {bundle.name}".encode())
    wanted = count + count // 10  # some will be pruned
    out, lengths = guided.trace(subject.field, rules, wanted, _SEEDS_EACH * count, own_seed)
    voxels, headings = out[:, [guided.ROW, guided.HEADING]].astype(np.int32).T
    nodes = out[:, guided.POINT_NODE]
    lines = Streamlines(out[:, :3], lengths, nodes, voxels - 1, headings % len(AXES))
    if not len(lines):
        return lines
    ends = lengths.cumsum()
    kept = (nodes[ends - 1] - nodes[ends - lengths] > _LEAST_NODES) & ~_strays(lines)
    return lines.take(kept & (kept.cumsum() <= count))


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


def _strays(lines: Streamlines) -> np.ndarray:
    """(S,) True on streamlines that run alone for a stretch."""
    index = [((along - along.min()) / _CELL).astype(np.intp) for along in lines.points.T]
    cells = np.ravel_multi_index(index, [along.max() + 1 for along in index])
    return np.bincount(lines.owners, ~lines.shared(cells)[cells]) > _MOST_ALONE
