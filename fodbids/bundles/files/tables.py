"""A run's two tables: one row for each bundle, and one for each node of its profile."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fodbids.errors import InputError
from fodbids.io.derivatives import read_json_or_empty, write_json
from fodbids.io.naming import RunNames, sidecar_of
from fodbids.io.tsv import write_tsv
from fodbids.measures import describe, in_order

if TYPE_CHECKING:
    import pandas as pd

    from fodbids.bundles.finding import Bundle

METHOD = 3
"""How bundles are measured: over their territories. In method 2 a node was half as long. Tables
that name no method have 1, the means along whichever streamlines were traced. None are pooled."""
STATUSES = ("found", "interrupted", "doubtful", "partial", "missing")

_Columns = Mapping[str, tuple[str, str | None]]


def _described(*names: str) -> _Columns:
    return {name: (describe(name).description, describe(name).unit) for name in names}


MEASURES = _described("fa", "md", "ad", "rd", "csf", "fd")
"""Those of every run. A lesion mask and further maps add columns after all the others."""
ASYMMETRIC = ("volume", "fa", "md", "fd")
_NAME: _Columns = {
    "tract": ("The bundle's name", None),
    "hemi": ("L or R; n/a for a bundle that crosses the midline", None),
}
BUNDLE_COLUMNS: _Columns = {
    **_NAME,
    "status": (", ".join(STATUSES), None),
    "streamlines": ("Number of streamlines, with the pieces of an interrupted bundle", None),
    "volume": ("Volume that the streamlines would fill at an even density", "mm^3"),
    **_described("length"),
    **MEASURES,
    **_described(*(f"{name}_asymmetry" for name in ASYMMETRIC)),
    "support": ("How well the scan's fibres hold the course: 0 for a wrong one, 1 at best", None),
    **_described("lesion_load"),
    "out_of_view": ("How much of its course or of a branch the field of view cuts off", "mm"),
    "damaged_nodes": ("Nodes at which it is interrupted", None),
    "lost_branches": ("Branches of its definition that could not be traced", None),
}
PROFILE_COLUMNS: _Columns = {
    **_NAME,
    "node": ("From 0 to 99 along the bundle's course in the template", None),
    **{axis: (f"The node's {axis} in MNI152NLin2009aSym, the same in all", "mm") for axis in "xyz"},
    **MEASURES,
}
_TEXT = ("tract", "hemi", "status", "damaged_nodes", "lost_branches")
_KEYS = ("tract", "hemi", "status", "node")
_COUNTS = ("node", "streamlines")


def with_reason(status: str, reason: str) -> str:
    """The end of a sentence about a bundle."""
    return f"{status}{', but' if status == 'found' else ':'} {reason}"


def bundle_rows(bundles: Sequence[Bundle]) -> Iterator[dict[str, Any]]:
    """A row of `BUNDLE_COLUMNS` for each bundle, without the figures that it lacks."""
    seen = {one.definition.name: one.whole for one in bundles if not one.whole["out_of_view"]}
    for one in bundles:
        row = {
            **_named(one),
            "status": one.status,
            "streamlines": len(one.lengths),
            "damaged_nodes": ", ".join(f"{first}-{last}" for first, last in one.damaged_nodes),
            "lost_branches": ", ".join(one.lost_branches),
            **one.whole,
        }
        left, right = (seen.get(f"{one.definition.tract}_{side}", {}) for side in "LR")
        for name in ASYMMETRIC:
            if name in left and name in right:
                total = left[name] + right[name] or np.nan
                row[f"{name}_asymmetry"] = (left[name] - right[name]) / total
        yield row


def profile_rows(bundles: Sequence[Bundle]) -> Iterator[dict[str, Any]]:
    """Likewise, a row of `PROFILE_COLUMNS` for each node."""
    for one in bundles:
        for node, point in enumerate(one.definition.node_points.round(1) + 0.0):
            values = {name: along[node] for name, along in one.profile.items()}
            yield {**_named(one), "node": node, **dict(zip("xyz", point, strict=True)), **values}


def _named(bundle: Bundle) -> dict[str, str]:
    return {"tract": bundle.definition.tract, "hemi": bundle.definition.hemi}


def columns_of(usual: Collection[str], bundles: Sequence[Bundle]) -> list[str]:
    """A table's `usual` columns, and then the further measures that these bundles have."""
    further = (name for one in bundles for name in one.profile if name not in usual)
    return [*usual, *in_order(further)]


def write_tables(
    names: RunNames, model: str, bundles: Sequence[Bundle], about: Mapping[str, Any]
) -> list[Path]:
    """Write both tables, with `about` in their sidecars; return the four files."""
    whole, nodes = (columns_of(usual, bundles) for usual in (BUNDLE_COLUMNS, PROFILE_COLUMNS))
    return [
        *_write(names.bundle_table(model), whole, bundle_rows(bundles), about),
        *_write(names.profile_table(model), nodes, profile_rows(bundles), about),
    ]


def add_measures(
    names: RunNames, model: str, maps: Mapping[str, np.ndarray], into: RunNames | None = None
) -> list[Path]:
    """Measure (V,) maps in a finished run's territories, and write its tables again with them.

    They take the place of any maps that were added before. Returns the four files.
    """
    from fodbids.bundles.files.territories import load_territories

    territories, count = load_territories(names.territories(model))
    if odd := [name for name, values in maps.items() if values.shape != (count,)]:
        raise InputError(f"{names.territories(model)}: is not of the mask that {odd[0]} is in")
    measured = {name: one.measure(maps) for name, one in territories.items()}
    paths = []
    for kind, (path_of, usual) in enumerate(
        ((RunNames.bundle_table, BUNDLE_COLUMNS), (RunNames.profile_table, PROFILE_COLUMNS))
    ):
        table = _read(path := path_of(names, model), usual)
        about = {k: v for k, v in read_json_or_empty(sidecar_of(path)).items() if k not in table}
        kept = [name for name in table if name in usual or name == "lesion"]
        rows = table[kept].to_dict("records")
        for row in rows:
            own = measured["_".join(filter(None, (row["tract"], row["hemi"])))]
            row |= {name: own[1][name][row["node"]] for name in maps} if kind else own[0]
        columns = [*usual, *in_order(name for name in (*kept, *maps) if name not in usual)]
        paths += _write(path_of(into or names, model), columns, rows, about)
    return paths


def _write(
    path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]], about: Mapping[str, Any]
) -> list[Path]:
    known = {**_described(*columns), **BUNDLE_COLUMNS, **PROFILE_COLUMNS}
    described = {
        name: {"Description": known[name][0]} | ({"Units": u} if (u := known[name][1]) else {})
        for name in columns
    }
    write_tsv(path, columns, rows)
    write_json(sidecar_of(path), {**described, **about})
    return [path, sidecar_of(path)]


def read_bundles(path: Path) -> pd.DataFrame:
    """The table of whole bundles, with any further columns. Gaps are NaN, or empty in text."""
    return _read(path, BUNDLE_COLUMNS)


def read_profiles(path: Path) -> pd.DataFrame:
    """The table of profiles, with any further columns. Gaps are NaN, or empty in text."""
    return _read(path, PROFILE_COLUMNS)


def measures_of(table: pd.DataFrame) -> list[str]:
    """The columns of either table that can be compared between people."""
    return [name for name in table if name not in (*_TEXT, *_COUNTS, *"xyz", "out_of_view")]


def is_whole(table: pd.DataFrame) -> pd.Series:
    """Which rows of a table of bundles describe all of their bundle, be it sound or not."""
    return (table.out_of_view == 0) | (table.status == "found")


def _read(path: Path, usual: Collection[str]) -> pd.DataFrame:
    """Columns that name a row are required; any other that an older table lacks is empty."""
    import pandas as pd

    kinds = {n: str if n in _TEXT else int if n in _COUNTS else float for n in usual}
    try:
        table = pd.read_csv(path, sep="\t", dtype=kinds, na_values="n/a", keep_default_na=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: is not a table that fodbids wrote ({error})") from error
    if absent := [name for name in _KEYS if name in usual and name not in table]:
        raise InputError(f"{path}: is not a table that fodbids wrote (it has no {absent[0]})")
    further = [name for name in table if name not in usual and table[name].dtype.kind in "if"]
    table = table.reindex(columns=[*usual, *further]).astype(dict.fromkeys(further, float))
    for name in set(_TEXT) & set(usual):
        table[name] = table[name].astype(object).fillna("")
    return table
