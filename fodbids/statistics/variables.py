"""A column of a table as numbers or as groups, with nothing guessed in silence."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fodbids.errors import InputError

MISSING = ("", "n/a", "na", "n.a.", "nan", "#n/a", "#na", "<na>", "null", ".", "-", "–", "—", "?")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e(\+?\d{1,2}|-\d+))?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_USUAL_REFERENCE = re.compile(
    r"(healthy)?controls?|ctr?l|con|cn|hc|nc|healthy|placebo|sham|(ses)?(pre|baseline|before)"
)
_FEW_CODES = 5  # whole numbers from 0 or 1 up to this may well name groups
_FAR_OFF = 8  # times the spread of the middle 80 %, as a code such as -999 is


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
    return re.sub(r"\s+|(?<=\w)[_-](?=\w)", "", _plain(text))


def is_missing(cell: str) -> bool:
    """Whether a cell is one of the usual signs for no value."""
    return _plain(cell) in MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a finite number, with a decimal point or comma."""
    return bool(_NUMBER.fullmatch(_plain(cell)))


def to_numbers(name: str, cells: Sequence[str], places: Sequence[str]) -> np.ndarray:
    """Cells as numbers, with a decimal point or comma. `places` say where each is written."""
    plain = ["" if is_missing(cell) else _plain(cell) for cell in cells]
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
) -> Variable:
    """Numbers if any cell is one, and else groups. `grouped` or a `reference` makes them groups."""
    if grouped or reference or not any(map(is_number, cells)):
        return _as_groups(name, cells, reference)
    values = to_numbers(name, cells, places)
    found = np.unique(values[np.isfinite(values)])
    if found.tolist() in ([0, 1], [1, 2]):  # the same test either way, and groups can be drawn
        return _as_groups(name, cells, None)
    warnings = []
    if len(found) > 2 and set(found) <= set(range(_FEW_CODES + 1)):
        warnings.append(f"{name} is taken as a number. If it names groups, write C({name}).")
    low, middle, high = np.nanpercentile(values, (10, 50, 90), method="nearest")
    if high > low:
        for far in np.flatnonzero(np.abs(values - middle) > _FAR_OFF * (high - low))[:3]:
            warnings.append(
                f"{places[far]}: {name} is {values[far]:g}, far from all others. "
                "If that stands for no value, write n/a."
            )
    return Variable(values, warnings=tuple(warnings))


def _as_groups(name: str, cells: Sequence[str], reference: str | None) -> Variable:
    spellings: dict[str, Counter[str]] = {}
    for cell in cells:
        if not is_missing(cell):
            spellings.setdefault(level_key(cell), Counter())[cell.strip()] += 1
    shown = {key: own.most_common(1)[0][0] for key, own in spellings.items()}
    keys = sorted(shown, key=lambda key: (not _USUAL_REFERENCE.fullmatch(key), _natural(key)))
    if reference:
        asked = [key for key in keys if level_key(reference) in (key, key.removeprefix("ses"))]
        if not asked:
            raise InputError(f"{name} has no level {reference!r}, only {listed([*shown.values()])}")
        keys.sort(key=lambda key: key != asked[0])
    warnings = [
        f"In {name}, {' and '.join(map(repr, own))} are taken as one level."
        for own in spellings.values()
        if len(own) > 1
    ] + [
        f"In {name}, {shown[short]!r} and {shown[key]!r} are taken as different levels."
        for short in keys
        for key in keys
        if short.isalpha() and key.isalpha() and key != short and key.startswith(short)
    ]
    places = {key: place for place, key in enumerate(keys)}
    values = [np.nan if is_missing(cell) else places[level_key(cell)] for cell in cells]
    return Variable(np.array(values, float), tuple(map(shown.__getitem__, keys)), tuple(warnings))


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
