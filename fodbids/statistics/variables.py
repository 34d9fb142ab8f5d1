"""A column of a table as numbers or as groups, with nothing guessed in silence."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from fodbids.errors import InputError
from fodbids.statistics.times import as_years, moment

MISSING = ("", "n/a", "na", "n.a.", "nan", "#n/a", "#na", "<na>", "null", ".", "-", "–", "—", "?")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e(\+?\d{1,2}|-\d+))?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# Numbers that leave no doubt that this mark groups thousands, as 1,412.5 and 1.412.500 do.
_GROUPED = {
    ",": re.compile(r"[-+]?\d{1,3}(,\d{3})+(,\d{3}|\.\d+)"),
    ".": re.compile(r"[-+]?\d{1,3}(\.\d{3})+(\.\d{3}|,\d+)"),
    **{mark: re.compile(rf"[-+]?\d{{1,3}}({mark}\d{{3}})+([.,]\d+)?") for mark in " '’"},
}
_USUAL_REFERENCE = re.compile(
    r"(healthy)?controls?|ctr?l|con|cn|hc|nc|healthy|placebo|sham|(ses)?(pre|baseline|before)"
)
_BOUND = re.compile(r"(?:[<>≤≥]=?\s*)([\d.,]+)|([\d.,]+)\s*(?:\+|(?:or|and) (?:older|over|above))")
_SIGNS = re.compile(r"[-+/ ]*\+[-+/ ]*")  # beside these, a hyphen is a minus
_NO_VALUE = re.compile(
    r"\bmissing|unknown|refused?|declined?|n/a|\bno (answer|data|value)|(not|n't) "
    r"(know|available|applicable|assessed|collected|measured|recorded|reported)"
)
_USUAL_CODE = re.compile(r"-[1-9]|0|-?(9+[6-9]?|6{2,}|7{2,}|8{2,})(\.9+)?|-10{2,}")
_NAMES_GROUPS = re.compile(
    r"((scan|study|mri?)?(site|scanner|cent(er|re))|hospital|batch|cohort|group|arm|diagnosis|dx"
    r"|race|ethnicity|country|protocol)(id|code|no|nr|num|number)?"
)
_COUNTS = re.compile(r"\b(age|years?|months?|weeks?|days?|score|total|count|duration)\b")
_FEW_CODES = 5  # whole numbers from 0 or 1 up to this may well name groups
_MANY_CODES = 25  # and up to this, if nearly all of them occur and each in several rows
_FAR_OFF = 8  # times the spread of the middle 80 %, as a slip of the decimal point is


@dataclass(frozen=True, eq=False)
class Variable:
    """A value for each scan, NaN if it has none: a number, or a place in `levels`.

    The first level is the reference.
    """

    values: np.ndarray
    levels: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def take(self, scans: np.ndarray) -> "Variable":
        """Of some scans that have a value, and with only the levels that they have."""
        if not self.levels:
            return Variable(self.values[scans])
        used, places = np.unique(self.values[scans].astype(int), return_inverse=True)
        return Variable(places, tuple(self.levels[place] for place in used))


def folded(text: str) -> str:
    """Text without the differences that typing brings: case, spaces, and forms of letters."""
    return re.sub(r"\s+|(?<=\w)[_-](?=\w)|(?<=[a-z])\.$", "", _plain(text))


def is_missing(cell: str) -> bool:
    """Whether a cell is one of the usual signs for no value."""
    return _plain(cell) in MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a finite number, with a decimal point or comma."""
    plain = _plain(cell)
    return any(form.fullmatch(plain) for form in (_NUMBER, *_GROUPED.values()))


def to_numbers(name: str, cells: Sequence[str], places: Sequence[str]) -> np.ndarray:
    """Cells as numbers, with a decimal point or comma. `places` say where each is written."""
    plain = ["" if is_missing(cell) else _plain(cell) for cell in cells]
    for mark, form in _GROUPED.items():
        if any(map(form.fullmatch, plain)):
            plain = [re.sub(rf"(?<=\d)(?<!^0)[{mark}](?=\d{{3}}\b)", "", cell) for cell in plain]
            if odd := [n for n, cell in enumerate(plain) if mark in cell]:
                raise InputError(
                    f"{places[odd[0]]}: {name} is {cells[odd[0]][:40]!r}, but elsewhere {mark!r} "
                    "groups thousands; write numbers with a decimal point and no grouping"
                )
    commas_are_decimal = any("," in cell and not _THOUSANDS.fullmatch(cell) for cell in plain)
    for cell, given, place in zip(plain, cells, places, strict=True):
        if cell and not _NUMBER.fullmatch(cell):
            raise InputError(
                f"{place}: {name} is {given[:40]!r} among numbers; write a number or n/a"
            )
        if _THOUSANDS.fullmatch(cell) and not commas_are_decimal:
            raise InputError(
                f"{place}: the comma in {name} {given!r} could mark decimals or thousands; "
                "write numbers with a decimal point and no grouping"
            )
    return np.array([cell.replace(",", ".") or "nan" for cell in plain], float)


def read_variable(
    name: str,
    cells: Sequence[str],
    places: Sequence[str],
    *,
    grouped: bool = False,
    reference: str | None = None,
    meanings: Mapping[str, str] | None = None,
) -> Variable:
    """Numbers if any cell is one, or if they are dates, and else groups.

    `grouped` or a `reference` makes them groups. So do `meanings`, the Levels of a sidecar by their
    `level_key`, if they explain most of the values.
    """
    if grouped or reference:
        return _as_groups(name, cells, reference)
    meanings, keys = meanings or {}, [level_key(cell) for cell in cells if not is_missing(cell)]
    if not any(map(is_number, cells)):
        if len({*keys}) > len(keys) / 2 and (dates := _as_dates(name, cells, places)):
            return dates
        return _as_groups(name, cells, None)
    unknown = {key for key, meaning in meanings.items() if _NO_VALUE.search(meaning.lower())}
    cells = ["" if level_key(cell) in unknown else cell for cell in cells]
    if 2 * len((left := {*keys} - unknown) & {*meanings}) > len(left):
        groups = _as_groups(name, cells, None)
        note = f"{name} is taken as groups and not as a number, since its sidecar gives Levels."
        return replace(groups, warnings=groups.warnings + (note,) * (len(groups.levels) > 2))
    numbers = read_numbers(name, cells, places)
    found, counts = np.unique(numbers.values[np.isfinite(numbers.values)], return_counts=True)
    if found.tolist() in ([0, 1], [1, 2]):  # the same test either way, and groups can be drawn
        if not numbers.warnings:
            return _as_groups(name, cells, None)
    elif _may_be_groups(name, found, counts):
        advice = f"{name} is taken as a number. If it names groups, write C({name})."
        return replace(numbers, warnings=(advice, *numbers.warnings))
    return numbers


def read_numbers(name: str, cells: Sequence[str], places: Sequence[str]) -> Variable:
    """Numbers, bounds such as `89+`, or dates. Anything else is refused."""
    if dates := _as_dates(name, cells, places):
        return dates
    bounds = {c: b[1] or b[2] for c in cells if (b := _BOUND.fullmatch(_plain(c))) is not None}
    bounds = {cell: number for cell, number in bounds.items() if is_number(number)}
    values = to_numbers(name, [bounds.get(cell, cell) for cell in cells], places)
    warnings = [f"In {name}, {cell!r} is read as {number}." for cell, number in bounds.items()]
    for far in _far_values(values)[:3]:
        rows = [*dict.fromkeys(compress(places, values == far))]
        more = f" (and in {len(rows) - 1} more)" if rows[1:] else ""
        warnings.append(
            f"{rows[0]}: {name} is {far:g}{more}, far from all others. "
            "If that stands for no value, write n/a."
        )
    return Variable(values, warnings=tuple(warnings))


def read_levels(name: str, cells: Sequence[str], known: Sequence[str]) -> Variable:
    """Groups whose first levels are the `known` ones, whether or not any cell has them."""
    groups, places = _as_groups(name, cells, None), {level_key(k): n for n, k in enumerate(known)}
    levels = (*known, *(level for level in groups.levels if level_key(level) not in places))
    places = {level_key(level): place for place, level in enumerate(levels)}
    moved = np.array([*(places[level_key(level)] for level in groups.levels), np.nan])
    return Variable(
        moved[np.nan_to_num(groups.values, nan=-1).astype(int)], levels, groups.warnings
    )


def is_usual_code(value: float) -> bool:
    """Whether people write this number for no value, as they do -9999, 99 and -1."""
    return bool(_USUAL_CODE.fullmatch(f"{value + 0.0:.12g}"))


def _as_dates(name: str, cells: Sequence[str], places: Sequence[str]) -> Variable | None:
    years = as_years(name, ["" if is_missing(cell) else _plain(cell) for cell in cells], places)
    if years is None:
        return None
    first = next(row for row, year in enumerate(years) if np.isfinite(year))
    note = (
        f"{name} holds dates, and is read as years: {cells[first]} is {years[first]:.2f}. "
        f"If they name groups, write C({name})."
    )
    return Variable(np.array(years), warnings=(note,))


def _far_values(values: np.ndarray) -> list[float]:
    """Those that lie apart. A value counts once, so that a code cannot hide by being common."""
    found = np.unique(values[np.isfinite(values)])
    ordinary = [value for value in found if not is_usual_code(value)]
    # Of a scale from 0 to 3, or of two groups, few are left: then the nearest codes are values.
    ordinary = ordinary if len(ordinary) > 1 else sorted(found, key=abs)[:2]
    if len(ordinary) < 2:
        return []
    low, lower, middle, upper, high = np.percentile(
        ordinary, (10, 25, 50, 75, 90), method="nearest"
    )
    far = found[np.abs(found - middle) > _FAR_OFF * (high - low)].tolist() if high > low else []
    gap = max(upper - lower, 2 * np.diff(np.sort(ordinary)).max())
    for side in (-1, 1):
        outwards = np.sort(side * found)
        outwards = outwards[outwards >= np.max(side * np.array(ordinary))]
        far += (side * outwards[1:][np.maximum.accumulate(np.diff(outwards)) > gap]).tolist()
    if min(ordinary) > 0 and len(ordinary) > _FEW_CODES and (found < 0).sum() < 3:
        far += found[found < 0].tolist()  # as -1 and -9 among counts
    return [*dict.fromkeys(far)]


def _may_be_groups(name: str, found: np.ndarray, counts: np.ndarray) -> bool:
    if len(found) < 3 or (found % 1).any() or found[0] < 0:
        return False
    if found[-1] <= _FEW_CODES or _NAMES_GROUPS.fullmatch(folded(name)):
        return True
    is_full = found[0] <= 1 and found[-1] <= _MANY_CODES and len(found) >= 0.8 * found[-1]
    return is_full and counts.mean() >= 3 and not _COUNTS.search(_plain(name).replace("_", " "))


def _as_groups(name: str, cells: Sequence[str], reference: str | None) -> Variable:
    minus = ("-", "–") if any(_SIGNS.fullmatch(_plain(cell)) for cell in cells) else ()
    cells = ["-" if _plain(c) in minus else "" if is_missing(c) else c for c in cells]
    spellings: dict[str, Counter[str]] = {}
    for cell in filter(None, cells):
        spellings.setdefault(level_key(cell), Counter())[cell.strip()] += 1
    shown = {key: own.most_common(1)[0][0] for key, own in spellings.items()}
    timed = _in_time(name, shown)
    keys = timed or sorted(
        shown, key=lambda key: (not _USUAL_REFERENCE.fullmatch(key), _natural(key))
    )
    if reference:
        asked = [key for key in keys if level_key(reference) in (key, key.removeprefix("ses"))]
        if not asked:
            raise InputError(f"{name} has no level {reference!r}, only {listed([*shown.values()])}")
        keys.sort(key=lambda key: key != asked[0])
    warnings = [
        f"In {name}, {' and '.join(map(repr, own))} are taken as one level."
        for own in spellings.values()
        if len(own) > 1
    ]
    if not timed:
        warnings += _alike(name, shown)
    places = {key: place for place, key in enumerate(keys)}
    values = [places[level_key(cell)] if cell else np.nan for cell in cells]
    return Variable(np.array(values, float), tuple(map(shown.__getitem__, keys)), tuple(warnings))


def _alike(name: str, shown: Mapping[str, str]) -> Iterator[str]:
    words = sorted(filter(str.isalpha, shown))
    for place, short in enumerate(words):
        for key in (word for word in words[place + 1 :] if word.startswith(short)):
            yield f"In {name}, {shown[short]!r} and {shown[key]!r} are taken as different levels."


def _in_time(name: str, shown: Mapping[str, str]) -> list[str]:
    """The levels' keys from the earliest on, if they all tell their time."""
    moments = {key: found for key in shown if (found := moment(key.removeprefix("ses")))}
    if len({*moments.values()}) == len(shown):
        return sorted(shown, key=moments.__getitem__)
    labels = [re.sub("^ses-?", "", _plain(label)) for label in shown.values()]
    try:
        years = as_years(name, labels, labels) or ()
    except InputError:
        return []
    return [key for _, key in sorted(zip(years, shown, strict=False))]


def has_known_order(levels: Sequence[str]) -> bool:
    """Whether the names of some sessions tell which came first."""
    keys = {level_key(level): level for level in levels}
    stems = {re.sub(r"\d+|^[a-z]$|^[iv]+$", "0", key.removeprefix("ses")) for key in keys}
    usual = any(map(_USUAL_REFERENCE.fullmatch, keys))
    return len(stems) < 2 or usual or bool(_in_time("", keys))


def level_key(cell: str) -> str:
    """What all spellings of a level share."""
    plain = _plain(cell)
    return f"{float(plain.replace(',', '.')):.12g}" if _NUMBER.fullmatch(plain) else folded(cell)


def listed(names: Sequence[str], most: int = 8) -> str:
    """Some names for a message."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-").strip().casefold()


def _natural(key: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), key)
