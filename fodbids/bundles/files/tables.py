"""A run's two tables: one row for each bundle, and one for each node of its profile."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fodbids.errors import InputError
from fodbids.io.derivatives import write_json
from fodbids.io.naming import RunNames, sidecar_of
from fodbids.io.tsv import write_tsv

if TYPE_CHECKING:
    import pandas as pd

    from fodbids.bundles.finding import Bundle

_Columns = Mapping[str, tuple[str, str | None]]

MEASURES: _Columns = {
    "fa": ("Fractional anisotropy", None),
    "md": ("Mean diffusivity", "mm^2/s"),
    "ad": ("Axial diffusivity", "mm^2/s"),
    "rd": ("Radial diffusivity", "mm^2/s"),
    "csf": ("Share of CSF, if the model tells it apart", None),
    "fd": ("Fibre density: the integral of the fODF's lobe that the streamlines follow", None),
}
ASYMMETRIC = ("volume", "fa", "md", "fd")
_NAME: _Columns = {
    "tract": ("The bundle's name", None),
    "hemi": ("L or R; n/a for a bundle that crosses the midline", None),
}
BUNDLE_COLUMNS: _Columns = {
    **_NAME,
    "status": ("found, partial or missing", None),
    "streamlines": ("Number of streamlines", None),
    "volume": ("Volume of the voxels that two or more streamlines pass", "mm^3"),
    "length": ("Mean length of the streamlines", "mm"),
    **MEASURES,
    **{
        f"{name}_asymmetry": (f"(L - R) / (L + R) of {name}, if both sides were found", None)
        for name in ASYMMETRIC
    },
}
PROFILE_COLUMNS: _Columns = {
    **_NAME,
    "node": ("From 0 to 99 along the bundle's course in the template", None),
    **{axis: (f"The node's {axis} in MNI152NLin2009aSym, the same in all", "mm") for axis in "xyz"},
    **MEASURES,
}
_TEXT = ("tract", "hemi", "status")


def bundle_rows(bundles: Sequence[Bundle]) -> Iterator[dict[str, Any]]:
    """A row of `BUNDLE_COLUMNS` for each bundle, without the figures that it lacks."""
    found = {one.definition.name: one.whole for one in bundles if one.status == "found"}
    for one in bundles:
        row = {**_named(one), "status": one.status, "streamlines": len(one.lengths), **one.whole}
        left, right = (found.get(f"{one.definition.tract}_{side}", {}) for side in "LR")
        for name in ASYMMETRIC if left and right else ():
            row[f"{name}_asymmetry"] = (left[name] - right[name]) / (left[name] + right[name])
        yield row


def profile_rows(bundles: Sequence[Bundle]) -> Iterator[dict[str, Any]]:
    """Likewise, a row of `PROFILE_COLUMNS` for each node."""
    for one in bundles:
        for node, point in enumerate(one.definition.node_points.round(1) + 0.0):
            values = {name: along[node] for name, along in one.profile.items()}
            yield {**_named(one), "node": node, **dict(zip("xyz", point, strict=True)), **values}


def _named(bundle: Bundle) -> dict[str, str]:
    return {"tract": bundle.definition.tract, "hemi": bundle.definition.hemi}


def write_tables(
    names: RunNames, model: str, bundles: Sequence[Bundle], about: Mapping[str, Any]
) -> list[Path]:
    """Write both tables, with `about` in their sidecars; return the four files."""
    paths = []
    for path, columns, rows in (
        (names.bundle_table(model), BUNDLE_COLUMNS, bundle_rows(bundles)),
        (names.profile_table(model), PROFILE_COLUMNS, profile_rows(bundles)),
    ):
        described = {
            name: {"Description": description, **({"Units": units} if units else {})}
            for name, (description, units) in columns.items()
        }
        write_tsv(path, list(columns), rows)
        write_json(sidecar_of(path), {**described, **about})
        paths += [path, sidecar_of(path)]
    return paths


def read_bundles(path: Path) -> pd.DataFrame:
    """The table of whole bundles. `hemi` is empty where there is none, and gaps are NaN."""
    return _read(path, BUNDLE_COLUMNS)


def read_profiles(path: Path) -> pd.DataFrame:
    """The table of profiles. `hemi` is empty where there is none, and gaps are NaN."""
    return _read(path, PROFILE_COLUMNS)


def _read(path: Path, columns: Collection[str]) -> pd.DataFrame:
    import pandas as pd

    counts = dict.fromkeys(("node", "streamlines"), int)
    kinds = {name: str if name in _TEXT else counts.get(name, float) for name in columns}
    try:
        table = pd.read_csv(
            path, sep="\t", usecols=[*kinds], dtype=kinds, na_values="n/a", keep_default_na=False
        )
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: is not a table that fodbids wrote ({error})") from error
    return table.fillna({"hemi": ""})
