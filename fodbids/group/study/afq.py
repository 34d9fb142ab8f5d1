"""Profiles as `nodes.csv` and `subjects.csv`, the tables of AFQ-Insight and tractable."""

import csv
import gzip
import io
import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from fodbids.errors import InputError
from fodbids.group.measurements import Measurements, bundle_names, mean_by, visit_of
from fodbids.group.study.people import SESSION, SUBJECT, People
from fodbids.io.delimited import Rows, find_header, plain_name
from fodbids.io.derivatives import write_text
from fodbids.io.text import read_text, require_content
from fodbids.io.tsv import cell_text, write_blocks
from fodbids.statistics.design import Visit
from fodbids.statistics.variables import (
    MISSING,
    folded,
    is_missing,
    is_number,
    level_key,
    read_variable,
    to_numbers,
)

_PLACES = {
    "model": ("model",),
    "tract": ("tractid", "tract_id", "tract", "bundle"),
    "hemi": ("hemi",),
    "node": ("nodeid", "node_id", "node"),
}
_NO_MEASURES = re.compile(r"[xyz]?|included|streamlines|index|unnamed:.*")
_MOST_BYTES = 2**31


def write_nodes(path: Path, profiles: Measurements) -> Path:
    """One profile for each session of a subject: the mean of its runs."""
    visits, values = mean_by([*map(visit_of, profiles.sources)], profiles.values)
    kept = 2 if any(session for _, session in visits) else 1  # of the subject and the session
    header = ["subjectID", "sessionID"][:kept] + ["tractID", "nodeID", *profiles.measures]
    places = list(zip(bundle_names(profiles.places), profiles.places.node, strict=True))
    blocks = ((visit[:kept], places, own.T) for visit, own in zip(visits, values, strict=True))
    write_blocks(path, header, blocks, separator=",", missing="")
    return path


def write_subjects(path: Path, people: People, visits: Sequence[Visit]) -> Path:
    """One row for each subject, with the variables that are the same in all of its sessions."""
    table = pd.DataFrame({"subjectID": [subject for subject, _ in visits]})
    for name in people.columns:
        if plain_name(name) not in (*SUBJECT, *SESSION):
            table[cell_text(name)] = _tidy(name, people, visits)
    steady = table.groupby("subjectID").nunique(dropna=False).max() == 1
    table = table[["subjectID", *steady.index[steady]]].drop_duplicates()
    write_text(path, table.to_csv(index=False, float_format="%.12g"))
    return path


def _tidy(name: str, people: People, visits: Sequence[Visit]) -> Sequence[object]:
    """Numbers with a decimal point, or one spelling of each level."""
    cells, places = people.cells(name, visits)
    try:
        return to_numbers(name, cells, places).tolist()
    except InputError:
        groups = read_variable(name, cells, places, grouped=True)
        return [None if np.isnan(v) else cell_text(groups.levels[int(v)]) for v in groups.values]


def read_nodes(
    given: Path | pd.DataFrame, measures: Sequence[str] = (), variables: Collection[str] = ()
) -> tuple[Measurements, list[Visit]]:
    """A long table of profiles or of whole bundles, and the visit of each of its scans.

    Without `measures`, they are the columns with numbers, less the participants' `variables`.
    """
    name, table = (str(given), _read(given)) if isinstance(given, Path) else ("nodes", given)
    labels, table = _split_off_labels(name, table)
    asked, others = {*map(folded, measures)}, {*map(folded, variables)}
    offered = [
        c for c in table if not _NO_MEASURES.fullmatch(plain_name(c)) and _has_numbers(table[c])
    ]
    chosen = [c for c in offered if (folded(c) in asked if asked else folded(c) not in others)]
    if len(chosen) < max(len(asked), 1):
        raise InputError(f"{name}: its columns of measures are {', '.join(offered) or 'none'}")
    row, scans = _numbered(labels.filter(["subject", "session", "source"]))
    column, places = _numbered(labels.filter([*_PLACES]))
    if (twice := pd.Series(row * len(places) + column).duplicated().to_numpy()).any():
        raise InputError(
            f"{name}: has {', '.join(labels[twice].iloc[0])} more than once; tell repeated scans "
            "apart in a sessionID column"
        )
    if "node" in places and places.node.str.fullmatch(r"\d+([.,]0*)?").all():
        places["node"] = places.node.str.extract(r"(\d+)")[0].astype(int)
    values = np.full((len(scans), len(chosen), len(places)), np.nan)
    for place, measure in enumerate(chosen):
        values[row, place, column] = _numbers(name, table[measure])
    sessions = scans.session if "session" in scans else [""] * len(scans)
    visits = list(zip(scans.subject, sessions, strict=True))
    return Measurements([*map(" ".join, visits)], chosen, places, values), visits


def _split_off_labels(name: str, table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns that say what a row is about, and the others, of the rows that count."""
    columns = [str(column).strip() for column in table.columns]
    table, header = table.set_axis(columns, axis=1), Rows(columns, {}, "")
    wanted = {"subject": SUBJECT, "session": SESSION, "source": ("source",), **_PLACES}
    keys = {k: columns[n] for k, names in wanted.items() if (n := header.place(names)) is not None}
    if not {"subject", "tract"} <= keys.keys() or len(set(columns)) < len(columns):
        raise InputError(f"{name}: needs subjectID, tractID and measures, each in one column")
    labels = pd.DataFrame({key: _labels(table[c], key != "subject") for key, c in keys.items()})
    named = (labels[["subject", "tract"]] != "").to_numpy()
    if (half := named[:, 0] != named[:, 1]).any():
        raise InputError(f"{name}, line {table.index[half][0]}: lacks a subject or a tract")
    kept = named[:, 0]
    for column, unsound in (("included", ["false"]), ("status", ["partial", "missing"])):
        if column in table:  # as in the group level's own tables
            kept = kept & ~table[column].astype(str).str.lower().isin(unsound).to_numpy()
    if not kept.any():
        raise InputError(f"{name}: has no rows")
    table = table.drop(columns=[*keys.values()])
    return (labels, table) if kept.all() else (labels[kept], table[kept])


def _has_numbers(column: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(column):
        return bool(column.notna().any())
    return any(is_number(str(cell)) for cell in column.dropna().unique())


def _read(path: Path) -> pd.DataFrame:
    """Through pandas, since a study has millions of rows. They are labelled by their lines."""
    require_content(path)
    try:
        if path.suffix == ".gz":
            content = gzip.decompress(path.read_bytes())
        else:
            content = read_text(path, _MOST_BYTES).encode(errors="replace")
        lines = re.split(r"\r\n|\r|\n", content[: 2**16].decode("utf-8-sig", "replace"))
        start, separator, columns = find_header(path, lines, [SUBJECT, _PLACES["tract"]])
        text = {*SUBJECT, *SESSION, "source", *(n for names in _PLACES.values() for n in names)}
        width = max(len(line.split(separator)) for line in lines[start : start + 50])
        table = pd.read_csv(
            io.BytesIO(content),
            sep=r"\s+" if separator == " " else separator,
            skiprows=start + 1,
            names=range(max(width, len(columns))),
            index_col=False,
            dtype={n: "category" for n, column in enumerate(columns) if plain_name(column) in text},
            na_values=[*MISSING, "NA", "N/A", "NaN"],
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        )
    except InputError:
        raise
    except (OSError, EOFError, ValueError, csv.Error) as error:
        raise InputError(f"{path}: is not a readable table ({str(error).strip()})") from error
    table.index += start + 2
    if (beyond := table.iloc[:, len(columns) :].notna().any(axis=1)).any():
        raise InputError(f"{path}: line {beyond.idxmax()} has more cells than the header")
    return table.iloc[:, : len(columns)].set_axis(columns, axis=1)


def _labels(column: pd.Series, fold: bool) -> pd.Categorical:
    """Trimmed text, empty where there is none; with `fold`, one spelling for each label."""
    codes, found = pd.factorize(column)
    texts = [
        f"{v:.0f}" if isinstance(v, float) and v.is_integer() else str(v).strip() for v in found
    ]
    first: dict[str, str] = {}
    texts = [
        "" if is_missing(t) else first.setdefault(level_key(t) if fold else t, t) for t in texts
    ]
    merged, names = pd.factorize(np.array([*texts, ""], object))
    return pd.Categorical.from_codes(merged[codes], names)


def _numbered(labels: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's number among the different rows, and those."""
    numbers = labels.groupby([*labels], sort=False, observed=True).ngroup().to_numpy()
    first = np.unique(numbers, return_index=True)[1]
    return numbers, labels.iloc[first].astype(str).reset_index(drop=True)


def _numbers(name: str, column: pd.Series) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    codes, _ = pd.factorize(column, use_na_sentinel=False)
    cells = column.iloc[np.unique(codes, return_index=True)[1]]
    places = [f"{name}, line {line}" for line in cells.index]
    return to_numbers(str(column.name), [*map(str, cells.astype(object).fillna(""))], places)[codes]
