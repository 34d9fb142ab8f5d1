"""What defines a bundle, in the template's millimetres: its routes and its regions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from nibabel.affines import from_matvec, voxel_sizes
from scipy import ndimage

from fodbids.spaces.sampling import pull_labels

NODES = 100
SPACING = 1.0
"""Millimetres between the points of a route."""
LEAST_SUPPORT = 0.46
"""Sound bundles have a support of about 0.65. Nine in ten made-up courses through white matter
have less than this, or cannot be traced."""

_MIRROR = np.diag([-1.0, 1, 1, 1])


@dataclass(frozen=True, eq=False)
class Box:
    """The points between two (3,) corners, which may be infinite."""

    low: np.ndarray
    high: np.ndarray

    def contains(self, points: np.ndarray, margin: float) -> np.ndarray:
        """Which of (N, 3) points are inside, or within `margin` of it."""
        x, y, z = (
            (along >= low - margin) & (along <= high + margin)
            for along, low, high in zip(points.T, self.low, self.high, strict=True)
        )
        return x & y & z

    def mirrored(self) -> Box:
        """The same on the other side."""
        return Box(np.r_[-self.high[0], self.low[1:]], np.r_[-self.low[0], self.high[1:]])


@dataclass(frozen=True, eq=False)
class Mask:
    """The voxels of a boolean image."""

    voxels: np.ndarray
    affine: np.ndarray

    def contains(self, points: np.ndarray, margin: float) -> np.ndarray:
        """Which of (N, 3) points are inside, or within `margin` of a voxel's centre."""
        reach = np.rint(margin / voxel_sizes(self.affine) - 0.25).astype(int)
        padded = np.pad(self.voxels, np.column_stack([reach, reach]))
        affine = self.affine @ from_matvec(np.eye(3), -reach)
        return pull_labels(ndimage.maximum_filter(padded, 2 * reach + 1), affine, points)

    def mirrored(self) -> Mask:
        """The same on the other side."""
        return Mask(self.voxels, _MIRROR @ self.affine)


Region = tuple[Box | Mask, ...]
"""The union of its parts."""


@dataclass(frozen=True, eq=False)
class Route:
    """One way from a bundle's start to its end, as N points `SPACING` apart.

    Attributes
    ----------
    radii : (N,) how far a streamline may stray from each point.
    nodes : (N,) the place of each point in the bundle's profile, from 0 to `NODES` - 1.
    branches : the indices of the bundle's branches that it takes.
    """

    points: np.ndarray
    radii: np.ndarray
    nodes: np.ndarray
    branches: tuple[int, ...] = ()

    @property
    def at_nodes(self) -> np.ndarray:
        """(`NODES`, 4) its point and its radius at each node."""
        columns = (*self.points.T, self.radii)
        return np.column_stack([np.interp(range(NODES), self.nodes, one) for one in columns])


@dataclass(frozen=True, eq=False)
class Definition:
    """One bundle. `hemi` is L or R, or empty if it crosses the midline.

    Attributes
    ----------
    routes : the first is the course, along which the profile's nodes lie.
    start, end : where its streamlines end. An empty region is the route's own last stretch.
    through, avoid : a streamline passes each of the first, and no part of the second.
    branches, ends : the names of its branches, and of the places of its first and last node.
    least_support : with less support from the scan, it is doubtful.
    digest : stands for all that shapes its numbers. Only bundles that share it can be compared.
    """

    tract: str
    hemi: str
    title: str
    anatomy: str
    routes: tuple[Route, ...]
    start: Region = ()
    end: Region = ()
    through: tuple[Region, ...] = ()
    avoid: Region = ()
    branches: tuple[str, ...] = ()
    ends: tuple[str, ...] = ()
    least_support: float = LEAST_SUPPORT
    digest: str = ""

    @property
    def name(self) -> str:
        """Such as AF_L or FMinor."""
        return f"{self.tract}_{self.hemi}" if self.hemi else self.tract

    @property
    def node_points(self) -> np.ndarray:
        """(`NODES`, 3) where the profile's nodes are."""
        return self.routes[0].at_nodes[:, :3]

    def mirrored(self) -> Definition:
        """The same bundle on the other side."""
        return replace(
            self,
            hemi={"L": "R", "R": "L"}[self.hemi],
            routes=tuple(replace(r, points=r.points * [-1, 1, 1]) for r in self.routes),
            start=mirrored(self.start),
            end=mirrored(self.end),
            through=tuple(map(mirrored, self.through)),
            avoid=mirrored(self.avoid),
        )


def mirrored(region: Region) -> Region:
    """A region on the other side."""
    return tuple(part.mirrored() for part in region)


def routes_of(
    course: np.ndarray, branches: Sequence[np.ndarray], *, midline: bool
) -> tuple[Route, ...]:
    """Every way along a course and its branches, which are (N, 4) points with their radii.

    A branch that ends at a point of the course joins it there, and one that starts at such a point
    leaves it. Any other runs beside it. With `midline`, all go on as their own mirror images.
    """
    main = np.column_stack([course, _arc(course) / _arc(course)[-1]])
    heads: list[tuple[int, np.ndarray, tuple[int, ...]]] = [(0, main[:0], ())]
    tails: list[tuple[int, np.ndarray, tuple[int, ...]]] = [(len(main) - 1, main[:0], ())]
    beside = []
    for number, branch in enumerate(branches):
        first, last = (_index_of(point, course) for point in branch[[0, -1]])
        low, high = 0 if first is None else main[first, 4], 1 if last is None else main[last, 4]
        own = np.column_stack([branch, low + (high - low) * _arc(branch) / _arc(branch)[-1]])
        if first is None and last is not None:
            heads.append((last, own[:-1], (number,)))
        elif last is None and first is not None:
            tails.append((first, own[1:], (number,)))
        else:
            after = main[:0] if last is None else main[last + 1 :]
            beside.append((np.vstack([main[: first or 0], own, after]), (number,)))
    joined = [
        (np.vstack([head, main[joins : leaves + 1], tail]), early + late)
        for (joins, head, early), (leaves, tail, late) in product(heads, tails)
        if joins <= leaves
    ]
    return tuple(
        _smooth_route(_both_sides(way) if midline else way, taken)
        for way, taken in [*joined, *beside]
    )


def _index_of(point: np.ndarray, course: np.ndarray) -> int | None:
    same = np.flatnonzero((course[:, :3] == point[:3]).all(1))
    return int(same[0]) if len(same) else None


def _arc(points: np.ndarray) -> np.ndarray:
    """The distance along a polyline to each of its points."""
    return np.r_[0, np.linalg.norm(np.diff(points[:, :3], axis=0), axis=1).cumsum()]


def _both_sides(way: np.ndarray) -> np.ndarray:
    """(N, 5) points, radii and progress from the midline, as a way from left to right."""
    right = np.column_stack([np.abs(way[:, 0]), way[:, 1:4], 0.5 + way[:, 4] / 2])
    return np.vstack([right[:0:-1] * [-1, 1, 1, 1, -1] + [0, 0, 0, 0, 1], right])


def _smooth_route(way: np.ndarray, branches: tuple[int, ...]) -> Route:
    from scipy.interpolate import CubicSpline

    knots = _arc(way)
    curve, fine = CubicSpline(knots, way[:, :3], bc_type="natural"), np.linspace(0, knots[-1], 400)
    arc = _arc(curve(fine))
    at = np.interp(np.linspace(0, arc[-1], round(arc[-1] / SPACING) + 1), arc, fine)
    radii, progress = (np.interp(at, knots, values) for values in way[:, 3:].T)
    return Route(curve(at), radii, progress * (NODES - 1), branches)
