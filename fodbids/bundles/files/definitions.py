"""Read bundle definitions from TOML, and choose among them."""

import hashlib
import json
import math
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from fodbids.bundles.definitions import (
    LEAST_SUPPORT,
    NODES,
    Box,
    Definition,
    Mask,
    Region,
    mirrored,
    routes_of,
)
from fodbids.errors import InputError
from fodbids.io.images import load_image
from fodbids.io.toml import read_toml

BUILT_IN = Path(__file__).parents[2] / "data" / "bundles.toml"

_KEYS = (
    *("title", "anatomy", "ends", "least_support"),
    *("midline", "course", "branches", "start", "end", "through", "avoid"),
)
_TEMPLATE_BOUNDS = np.array([[-80, -115, -75], [80, 85, 90]])  # a little beyond its brain
_RADII = (1, 40)
_LEAST_LENGTH, _MOST_BRANCHES, _MOST_THROUGH, _MOST_BUNDLES = 10, 20, 12, 1000
_SIDES = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))


@dataclass(frozen=True)
class Selection:
    """Some bundles of a file of definitions, or built-in ones; without `names`, all of the file's.

    `masks` are the images that the file names, which count for a run's fingerprint.
    """

    names: tuple[str, ...] = ()
    file: Path = BUILT_IN
    masks: tuple[Path, ...] = ()

    @property
    def digest(self) -> str:
        """Stands for what the file's definitions mean. Each bundle has a digest of its own too."""
        return _digest(sorted((one.name, one.digest) for one in read_definitions(self.file)))

    def load(self) -> tuple[Definition, ...]:
        """The definitions, in the file's order."""
        return _chosen(read_definitions(self.file), self.names)


def select_bundles(names: Sequence[str] = (), file: str | Path | None = None) -> Selection:
    """Bundles named as `AF` or `AF_L`, once their definitions are known to be sound."""
    path, masks = Path(file).expanduser().absolute() if file else BUILT_IN, list[Path]()
    chosen = _chosen(read_definitions(path, masks), [names] if isinstance(names, str) else names)
    return Selection(tuple(one.name for one in chosen), path, tuple(masks))


def read_definitions(
    path: Path = BUILT_IN, masks: list[Path] | None = None
) -> tuple[Definition, ...]:
    """Both sides of every bundle in a file. The images that it names are added to `masks`."""
    return _built_in() if path == BUILT_IN else _read(path, [] if masks is None else masks)


@cache
def _built_in() -> tuple[Definition, ...]:
    return _read(BUILT_IN, [])


def _read(path: Path, masks: list[Path]) -> tuple[Definition, ...]:
    entries = read_toml(path)
    include = None if isinstance(entries.get("include"), Mapping) else entries.pop("include", None)
    if include not in (None, "built-in"):
        raise InputError(f'{path}: include can only be "built-in"')
    if not entries:
        raise InputError(f"{path}: defines no bundle")
    if len(entries) > _MOST_BUNDLES:
        raise InputError(f"{path}: has {len(entries):,} bundles; the most is {_MOST_BUNDLES:,}")
    if len({tract.lower() for tract in entries}) < len(entries):
        raise InputError(f"{path}: two bundles' names differ only in case")
    found: list[Definition] = []
    for tract, entry in entries.items():
        try:
            found += _both_sides(tract, entry, _Regions(path.parent, masks))
        except InputError as error:
            raise InputError(f"{path}: [{tract}] {error}") from None
    return _with_built_in(found) if include else tuple(found)


def _with_built_in(own: Sequence[Definition]) -> tuple[Definition, ...]:
    """A user's bundle takes the place of a built-in one with its name."""
    taken = {one.tract.lower() for one in own}
    return (*(one for one in _built_in() if one.tract.lower() not in taken), *own)


def _chosen(definitions: Sequence[Definition], names: Sequence[str]) -> tuple[Definition, ...]:
    def labels(one: Definition) -> set[str]:
        return {one.tract.lower(), one.name.lower()}

    if not names:
        return tuple(definitions)
    offered = _with_built_in(definitions)
    known = set().union(*map(labels, offered))
    if unknown := [name for name in names if name.lower() not in known]:
        tracts = " ".join(dict.fromkeys(one.tract for one in offered))
        raise InputError(
            f"there is no bundle {unknown[0]!r}; choose from {tracts}; add _L or _R for one side"
        )
    asked = {name.lower() for name in names}
    return tuple(one for one in offered if asked & labels(one))


def _digest(meaning: object) -> str:
    def plain(part: np.ndarray | Box | Mask) -> object:
        if isinstance(part, Box):
            return [part.low, part.high]
        if isinstance(part, Mask):  # the same however its image is cropped or ordered
            centres = apply_affine(part.affine, np.argwhere(part.voxels))
            return np.unique(centres.round(2), axis=0)
        return (part + 0.0).tolist()

    return hashlib.sha256(json.dumps(meaning, default=plain).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class _Regions:
    """Reads the regions of a file in `folder`, and lists the `masks` among them."""

    folder: Path
    masks: list[Path]

    def read(self, key: str, value: Any) -> Region:
        parts = value if isinstance(value, list) else [value]
        return tuple(self._mask(p) if isinstance(p, str) else _box(key, p) for p in parts)

    def _mask(self, name: str) -> Mask:
        path = self.folder / Path(name).expanduser()
        if not path.exists() and re.search(r"^[A-Za-z]:|[\\\x00-\x1f]", name):
            raise InputError(
                f"{name!r} looks like a Windows path, and no such file is here; write it with /, "
                "relative to this file"
            )
        self.masks.append(path)
        values, affine = load_image(path)
        if values.size != math.prod(values.shape[:3]) or not (values > 0.5).any():
            raise InputError(f"{path}: is not a 3D mask with any voxel above 0.5")
        voxels = values.reshape(values.shape[:3]) > 0.5
        low, high = np.percentile(np.argwhere(voxels), [0, 100], axis=0).astype(int)
        cropped = voxels[tuple(map(slice, low, high + 1))]
        return Mask(cropped, affine @ from_matvec(np.eye(3), low))


def _both_sides(tract: str, entry: Any, regions: _Regions) -> list[Definition]:
    if not isinstance(entry, Mapping) or not re.fullmatch("[A-Za-z0-9]+", tract):
        raise InputError("must be a table whose name has only letters and digits")
    if unknown := [key for key in entry if key not in _KEYS]:
        raise InputError(f"has the key {unknown[0]!r}; the keys are {', '.join(_KEYS)}")
    if not isinstance(midline := entry.get("midline", False), bool):
        raise InputError("midline must be true or false")
    if not (_numbers([least := entry.get("least_support", LEAST_SUPPORT)], 1) and 0 <= least <= 1):
        raise InputError("least_support must be a number from 0 to 1")
    course = _polyline("course", entry.get("course"))
    branches = {name: _polyline("each branch", way) for name, way in _branches(entry).items()}
    start, end, avoid = (regions.read(k, entry.get(k, [])) for k in ("start", "end", "avoid"))
    left = course[:, 0].mean() < 0
    one = Definition(
        tract,
        "L" if left else "R",
        str(entry.get("title") or tract),
        str(entry.get("anatomy", "")),
        routes_of(course, [*branches.values()], midline=midline),
        start=start,
        end=end,
        avoid=avoid,
        through=tuple(regions.read("through", r) for r in _list(entry, "through", _MOST_THROUGH)),
        branches=tuple(branches),
        least_support=least,
    )
    meaning = [midline, course, [*branches.values()], one.start, one.end, one.through, one.avoid]
    one = replace(one, ends=_ends(entry, one.node_points), digest=_digest(meaning))
    if min(len(route.points) for route in one.routes) < _LEAST_LENGTH:
        raise InputError(f"has a course or branch that is shorter than {_LEAST_LENGTH} mm")
    if midline:
        if course[0, 0] != 0 or one.start:
            raise InputError("crosses the midline, so its course starts at x = 0, and has no start")
        end = mirrored(one.end) if left else one.end
        one = replace(
            one,
            hemi="",
            start=mirrored(end),
            end=end,
            through=(*one.through, *map(mirrored, one.through)),
            avoid=one.avoid + mirrored(one.avoid),
        )
    _require_on_course(one)
    return [one] if midline else sorted([one, one.mirrored()], key=lambda side: side.hemi)


def _require_on_course(one: Definition) -> None:
    """A region in another space or on the other side would silently leave the bundle missing."""
    points = np.vstack([route.points for route in one.routes])
    early = np.concatenate([route.nodes for route in one.routes]) < NODES / 2
    margin = max(route.radii.max() for route in one.routes)
    for key, regions, stretch in (
        ("start", [one.start], points[early]),
        ("end", [one.end], points[~early]),
        ("through", one.through, points),
    ):
        for region in filter(None, regions):
            if not any(part.contains(stretch, margin).any() for part in region):
                raise InputError(f"has a region under {key!r} that its course does not come near")


def _branches(entry: Mapping[str, Any]) -> Mapping[str, Any]:
    """By their names. Those of a list are numbered."""
    named = entry.get("branches")
    if isinstance(named, Mapping) and len(named) <= _MOST_BRANCHES:
        return named
    ways = _list(entry, "branches", _MOST_BRANCHES)
    return {f"branch {number}": way for number, way in enumerate(ways, 1)}


def _ends(entry: Mapping[str, Any], nodes: np.ndarray) -> tuple[str, ...]:
    """As they are named, or else by the way that the course mostly runs."""
    if ends := _list(entry, "ends", 2):
        if len(ends) != 2:
            raise InputError("ends must be two names")
        return tuple(map(str, ends))
    span = nodes[-1] - nodes[0]
    axis = int(np.abs(span).argmax())
    if axis == 0 and not entry.get("midline"):
        return ("medial", "lateral")[:: 1 if abs(nodes[-1, 0]) > abs(nodes[0, 0]) else -1]
    return _SIDES[axis][:: 1 if span[axis] > 0 else -1]


def _list(entry: Mapping[str, Any], key: str, most: int) -> list[Any]:
    if not isinstance(value := entry.get(key, []), list) or len(value) > most:
        raise InputError(f"{key} must be a list in [ ], of at most {most}")
    return value


def _numbers(value: Any, count: int) -> bool:
    kinds = [type(number) for number in value] if isinstance(value, list) else []
    if len(kinds) != count or not set(kinds) <= {int, float}:
        return False
    return all(abs(number) <= sys.float_info.max or abs(number) == math.inf for number in value)


def _polyline(what: str, value: Any) -> np.ndarray:
    if not (isinstance(value, list) and len(value) > 1 and all(_numbers(p, 4) for p in value)):
        raise InputError(f"{what} must be a list of two or more points [x, y, z, radius]")
    points = np.array(value, float)
    low, high = np.column_stack([_TEMPLATE_BOUNDS, _RADII])
    if (beyond := ((points < low) | (points > high)).any(1)).any():
        raise InputError(
            f"{value[beyond.argmax()]} must be in the template's brain, in millimetres, with a "
            f"radius from {_RADII[0]} to {_RADII[1]}"
        )
    if not np.diff(points[:, :3], axis=0).any(1).all():
        raise InputError(f"{what} must not give a point twice in a row")
    return points


def _box(key: str, value: Any) -> Box:
    if not (
        isinstance(value, Mapping)
        and value
        and all(axis in ("x", "y", "z") and _numbers(span, 2) for axis, span in value.items())
    ):
        raise InputError(
            f"{key}: a region is the name of a NIfTI mask, or a box such as "
            "{ x = [10, 20], z = [-5, 5] }"
        )
    low, high = np.sort(np.array([value.get(axis, [-np.inf, np.inf]) for axis in "xyz"], float)).T
    return Box(low, high)
