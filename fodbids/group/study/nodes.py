"""A long table of profiles, bundles or regions, as any tool or a spreadsheet leaves it."""

import csv
import gzip
import io
import re
import zlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from fodbids.errors import InputError
from fodbids.group.measurements import Measurements
from fodbids.group.study.checks import is_tensor, without_codes
from fodbids.group.study.people import SESSION, SUBJECT, names_sessions
from fodbids.io.delimited import Rows, find_header, plain_name, unescaped
from fodbids.io.text import read_text, require_content
from fodbids.settings import DEFAULT_MODEL
from fodbids.statistics.design import Visit
from fodbids.statistics.variables import (
    MISSING,
    folded,
    is_missing,
    is_number,
    level_key,
    listed,
    to_numbers,
)

_SCANS = {"subject": SUBJECT, "session": SESSION, "source": ("source",)}
_PLACES = {
    "model": ("model",),
    "atlas": ("atlas",),
    "tract": ("tractid", "tract_id", "tract", "bundle", "region", "roi", "name"),
    "hemi": ("hemi",),
    "node": ("nodeid", "node_id", "node"),
}
_NO_MEASURES = re.compile(
    r"[xyz]?|index|unnamed:.*|included|density_normalised|streamlines|support|out_of_view"
    r"|damaged_nodes"
)
_MOST_BYTES = 2**31
_LAST_NODE = 100_000
_NEARLY_WHOLE = 0.7  # of a tract's nodes
_MOST_GAPS = 10**7  # in the array of all scans and places, beyond twenty for each row


@dataclass(frozen=True, eq=False)
class Nodes:
    """A long table's measurements, the visit of each of its scans, and warnings.

    Attributes
    ----------
    given : the table as it came, but with ids as columns and without spaces around their names.
    keys : its columns for `subject` and `tract`, and for `session`, `node` and others if any.
    cells : (rows, 2) each row's scan and place in `data`, or -1 if it is left out.
    """

    data: Measurements
    visits: list[Visit]
    warnings: tuple[str, ...]
    given: pd.DataFrame
    keys: dict[str, str]
    cells: np.ndarray


def read_nodes(
    source: Path | pd.DataFrame, measures: Sequence[str] = (), variables: Collection[str] = ()
) -> Nodes:
    """Without `measures`, they are the columns with numbers, less the participants' `variables`."""
    name, given = (str(source), _read(source)) if isinstance(source, Path) else ("nodes", source)
    if {*map(plain_name, map(str, given.index.names))} & {*SUBJECT}:
        given = given.reset_index(allow_duplicates=True)
    given = given.set_axis([str(column).strip() for column in given.columns], axis=1)
    labels, table, keys = _split_off_labels(name, given, variables)
    kept, warnings = _tested_rows(labels, table)
    if not kept.any():
        raise InputError(f"{name}: has no rows")
    if not kept.all():
        labels, table = labels[kept], table[kept]
    chosen = _measures(name, table, measures, variables)
    row, scans = _numbered(labels.filter([*_SCANS]))
    column, places = _places(name, labels.filter([*_PLACES]))
    if len(scans) * len(places) > 20 * len(table) + _MOST_GAPS:
        raise InputError(f"{name}: its scans share few tracts and nodes; name them alike in all")
    if (twice := pd.Series(row * len(places) + column).duplicated().to_numpy()).any():
        raise InputError(
            f"{name}: has {', '.join(labels[twice].iloc[0])} more than once; tell repeated scans "
            "apart in a sessionID column"
        )
    sessions = scans.session if "session" in scans else [""] * len(scans)
    visits = list(zip(scans.subject, sessions, strict=True))
    values = np.full((len(scans), len(chosen), len(places)), np.nan)
    for place, measure in enumerate(chosen):
        values[row, place, column] = _tested_values(name, measure, labels, table)
    present, untraced = np.zeros((2, len(scans), len(places)), bool)
    present[row, column], untraced[row, column] = True, _untraced(table)
    data = Measurements([*map(" ".join, visits)], chosen, places, values)
    warnings += without_codes(data, untraced) + _numbering(data, present)
    cells = np.full((len(given), 2), -1, np.int32)
    cells[kept, 0], cells[kept, 1] = row, column
    return Nodes(data, visits, tuple(warnings), given, keys, cells)


def _split_off_labels(
    name: str, table: pd.DataFrame, variables: Collection[str]
) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, str]]:
    """The columns that say what a row is about, the others, and the former's names as given."""
    header = Rows(columns := [*table.columns], {}, "")
    wanted = _SCANS | _PLACES
    keys = {k: columns[n] for k, names in wanted.items() if (n := header.place(names)) is not None}
    if not {"subject", "tract"} <= keys.keys() or len(set(columns)) < len(columns):
        raise InputError(f"{name}: needs subjectID, tractID and measures, each in one column")
    labels = pd.DataFrame({key: _labels(table[c], key != "subject") for key, c in keys.items()})
    labels.index = table.index
    named = (labels[["subject", "tract"]] != "").to_numpy()
    if (half := named[:, 0] != named[:, 1]).any():
        raise InputError(f"{name}, line {table.index[half][0]}: lacks a subject or a tract")
    # Variables that were merged in, such as SES or a scanner's model, tell no rows apart.
    merged = {*map(folded, variables), "ses"}
    for key in [
        k for k in ("session", "model", "hemi") if folded(keys.get(k, "")) in merged - {""}
    ]:
        if key != "session" or plain_name(keys[key]) == "ses":
            pairs = [*labels[["subject", key]].drop_duplicates().itertuples(index=False, name=None)]
            is_label = key == "session" and names_sessions(pairs)
            if not (is_label or labels.drop(columns=key)[named[:, 0]].duplicated().any()):
                del labels[key]
    return labels, table.drop(columns=[*keys.values()]), {key: keys[key] for key in labels}


def _tested_rows(labels: pd.DataFrame, table: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """All but the empty ones, and those of its own tables that the group level does not test."""
    kept, warnings = (labels.subject != "").to_numpy(), []
    if (excluded := _is_one_of(table, "included", "false")).any():
        who = labels.get("source", labels.subject)[excluded].unique()
        warnings.append(f"Rows are left out where marked as not included: {listed([*who])}.")
    models = [*labels.model[kept].unique()] if {"source", "model"} <= {*labels} else []
    if models[1:]:
        model = DEFAULT_MODEL if DEFAULT_MODEL in models else models[0]
        kept = kept & (labels.model == model).to_numpy()
        warnings.append(
            f"Only the model {model} is used, of {listed(models)}. For another, pass its rows."
        )
    return kept & ~excluded, warnings


def _tested_values(
    name: str, measure: str, labels: pd.DataFrame, table: pd.DataFrame
) -> np.ndarray:
    """Likewise, a part of a bundle is not the bundle, and an asymmetry counts once."""
    unsound = _is_one_of(table, "status", "missing", *["partial"] * ("node" not in labels))
    if "out_of_view" in table:  # then a bundle that is wholly in view counts, even if it is gone
        unsound = (_numbers(name, table.out_of_view) != 0) & ~_is_one_of(table, "status", "found")
    if measure.startswith("fd"):
        unsound |= _is_one_of(table, "density_normalised", "false")
    if measure.endswith("_asymmetry") and "hemi" in labels and (labels.hemi == "L").any():
        unsound |= (labels.hemi != "L").to_numpy()
    return np.where(unsound, np.nan, _numbers(name, table[measure]))


def _is_one_of(table: pd.DataFrame, column: str, *words: str) -> np.ndarray:
    if column not in table:
        return np.zeros(len(table), bool)
    codes, found = pd.factorize(table[column], use_na_sentinel=False)
    return np.array([str(cell).strip().lower() in words for cell in found], bool)[codes]


def _untraced(table: pd.DataFrame) -> np.ndarray:
    """The rows in which the tensor's measures are all zero, which no tissue gives."""
    tensors = [pd.to_numeric(table[c], errors="coerce") for c in table if is_tensor(c)]
    values = np.array([own.to_numpy(float, na_value=np.nan) for own in tensors])
    values = values.reshape(len(tensors), len(table))
    zero = (values == 0).any(0) & ~(np.abs(values) > 0).any(0)
    return zero & ~_is_one_of(table, "status", "interrupted")


def _measures(
    name: str, table: pd.DataFrame, measures: Sequence[str], variables: Collection[str]
) -> list[str]:
    asked, others = {*map(folded, measures)}, {*map(folded, variables)}
    offered = [
        c for c in table if not _NO_MEASURES.fullmatch(plain_name(c)) and _has_numbers(table[c])
    ]
    chosen = [c for c in offered if (folded(c) in asked if asked else folded(c) not in others)]
    if len(chosen) < max(len(asked), 1):
        raise InputError(f"{name}: its columns of measures are {', '.join(offered) or 'none'}")
    return chosen


def _places(name: str, labels: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's place, and the places. Numbered nodes are put in their order."""
    column, places = _numbered(labels)
    if "node" not in places:
        return column, places
    numbers = pd.to_numeric(places.node.str.replace(",", "."), errors="coerce").astype(float)
    if numbers.isna().all():
        return column, places
    if (bad := ~(numbers.abs() <= _LAST_NODE)).any():
        line = labels.index[np.argmax(column == bad.idxmax())]
        raise InputError(
            f"{name}, line {line}: the nodeID {places.node[bad.idxmax()][:40]!r} is no place along "
            f"a tract; number the nodes from 0 to at most {_LAST_NODE:,}"
        )
    if not (numbers % 1).any():
        places["node"] = numbers.astype(int)
    order = np.lexsort([numbers, _numbered(places.drop(columns="node"))[0]])
    return np.argsort(order)[column], places.iloc[order].reset_index(drop=True)


def _numbering(data: Measurements, present: np.ndarray) -> list[str]:
    """A warning if the scans' rows for a tract do not run from the same node to the same node.

    It is none if rows without a value were merely dropped: then profiles are nearly whole, and
    each scan has the first and the last node in some tract.
    """
    if "node" not in data.places:
        return []
    numbers, uneven = data.places.node.to_numpy(), []
    first, last = (present[:, numbers == end].any(1) for end in (numbers.min(), numbers.max()))
    for tract, columns in data.profiles().items():
        scans = np.flatnonzero(present[:, columns].any(1))
        own = present[np.ix_(scans, columns)]
        ends = np.column_stack([own.argmax(1), -1 - own[:, ::-1].argmax(1)])
        spans, kind, counts = np.unique(ends, axis=0, return_inverse=True, return_counts=True)
        is_trimmed = np.logical_and(first, last)[scans].all() and own.mean(1).min() > _NEARLY_WHOLE
        if len(spans) > 1 and not is_trimmed:
            usual, other = np.argsort(-counts, kind="stable")[:2]
            nodes = numbers[columns][spans[[usual, other]]]
            uneven.append((tract, nodes.ravel(), data.named(scans[kind == other])))
    if not uneven:
        return []
    tract, (start, end, other_start, other_end), who = uneven[0]
    more = f" So it is in {len(uneven) - 1} more tract(s)." if uneven[1:] else ""
    return [
        f"The scans do not have the same nodes. {tract} runs from {start} to {end}, but from "
        f"{other_start} to {other_end} in {who}.{more} Nodes are compared by their "
        "numbers, so count them alike in all."
    ]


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
        text = {name for names in (_SCANS | _PLACES).values() for name in names}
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
    except (OSError, EOFError, ValueError, csv.Error, zlib.error) as error:
        raise InputError(f"{path}: is not a readable table ({str(error).strip()})") from error
    table.index += start + 2
    if (beyond := table.iloc[:, len(columns) :].notna().any(axis=1)).any():
        raise InputError(f"{path}: line {beyond.idxmax()} has more cells than the header")
    return table.iloc[:, : len(columns)].set_axis(columns, axis=1)


def _labels(column: pd.Series, fold: bool) -> pd.Categorical:
    """Trimmed text, empty where there is none; with `fold`, one spelling for each label."""
    codes, found = pd.factorize(column)
    texts = [
        f"{v:.0f}" if isinstance(v, float) and v.is_integer() else unescaped(str(v).strip())
        for v in found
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
