"""Profiles as `nodes.csv` and `subjects.csv`, the tables of AFQ-Insight and tractable."""

import csv
import gzip
import io
import re
from collections.abc import Sequence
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
from fodbids.statistics.variables import MISSING, is_missing, level_key, read_variable, to_numbers

_PLACES = {
    "model": ("model",),
    "tract": ("tractid", "tract_id", "tract", "bundle"),
    "hemi": ("hemi",),
    "node": ("nodeid", "node_id", "node"),
}
_NO_MEASURES = re.compile(r"[xyz]?|source|included|index|unnamed:.*")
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
    given: Path | pd.DataFrame, measures: Sequence[str] = ()
) -> tuple[Measurements, list[Visit]]:
    """A long table of profiles or of whole bundles, and the visit of each of its scans."""
    name, table = (str(given), _read(given)) if isinstance(given, Path) else ("nodes", given)
    columns = [str(column).strip() for column in table.columns]
    table, header = table.set_axis(columns, axis=1), Rows(columns, {}, "")
    wanted = {"subject": SUBJECT, "session": SESSION, "source": ("source",), **_PLACES}
    keys = {
        k: columns[at] for k, names in wanted.items() if (at := header.place(names)) is not None
    }
    if not {"subject", "tract"} <= keys.keys() or len(set(columns)) < len(columns):
        raise InputError(f"{name}: needs subjectID, tractID and measures, each in one column")
    if "included" in columns:
        table = table[table.included.astype(str).str.lower() != "false"]
    labels = pd.DataFrame(
        {key: _labels(table[column], key != "subject") for key, column in keys.items()}
    )
    filled = ((labels.subject != "") | (labels.tract != "")).to_numpy()
    if not filled.all():
        table, labels = table[filled], labels[filled]
    if table.empty or (labels.subject == "").any() or (labels.tract == "").any():
        raise InputError(f"{name}: needs rows that each name a subject and a tract")
    offered = [
        c for c in columns if c not in keys.values() and not _NO_MEASURES.fullmatch(plain_name(c))
    ]
    chosen = [c for c in offered if not measures or c.lower() in map(str.lower, measures)]
    if len(chosen) < max(len({*measures}), 1):
        raise InputError(f"{name}: has the measures {', '.join(offered) or 'none'} only")
    row, scans = _numbered(labels[[k for k in ("subject", "session", "source") if k in keys]])
    column, places = _numbered(labels[[k for k in _PLACES if k in keys]])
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
    return Measurements([*map(" ".join, visits)], chosen, places, values).only(), visits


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
