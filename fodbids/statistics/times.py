"""Dates, and the order in time of visits that are named in words."""

import re
from collections.abc import Sequence
from datetime import datetime

from fodbids.errors import InputError

_FORMS = (
    *("%Y%m%d", "%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d"),
    *("%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y"),
    *("%Y%m", "%Y-%m", "%m-%Y", "%b-%Y", "%B-%Y", "%b-%y", "%d%m%Y", "%m%d%Y"),
)
# What passes for a number is a date only in these shapes. As numbers, 10.2020 and 01102020 lose
# a zero. 2020.10 is left alone, being as likely a year with its fraction, and nearly one anyway.
_YEAR = r"(?:19\d\d|20[0-4]\d)"
_AS_NUMBER = re.compile(rf"{_YEAR}\d\d(\d\d)?|\d{{4}}{_YEAR}|\d\d?\.{_YEAR}")
_TIME_OF_DAY = re.compile(r"[t ]\d\d?:\d\d.*")
_MOSTLY = 0.8  # of the different cells are dates: then the others are slips

_PHASES = (  # in their order
    "screening|screen|sc",
    "baseline|base|bl|bsl|before|initial|first|test|scan|pre[a-z]*|(?:hyper)?acute",
    "intra[a-z]*|peri[a-z]*|mid[a-z]*|during|second|subacute",
    "post[a-z]*|after|retest|rescan|third",
    "followup|fup?|chronic|fourth|",
    "final|last|end[a-z]*",
)
_DAYS = {
    "hours?|hrs?|h": 1 / 24,
    "days?|d": 1,
    "weeks?|wks?|w": 7,
    "months?|mths?|mon|mos?|m": 365.25 / 12,
    "years?|yrs?|y": 365.25,
}


def as_years(name: str, cells: Sequence[str], places: Sequence[str]) -> list[float] | None:
    """Dates as years with their fraction, and NaN for an empty cell. None if they are no dates.

    The cells are in lower case.
    """
    texts = {cell: _date_text(cell) for cell in cells if cell}
    if sum(map(bool, texts.values())) < max(_MOSTLY * len(texts), 1):
        return None
    if len({cell.split(".")[0] for cell in texts}) == 1 and re.fullmatch(r"\d+\.\d+", min(texts)):
        return None  # as 1.2013 and 1.2047, which are rather numbers
    readings = [{cell: _year(text, form) for cell, text in texts.items()} for form in _FORMS]
    counts = [sum(year is not None for year in own.values()) for own in readings]
    if max(counts) < _MOSTLY * len(texts):
        return None
    best, *rivals = (own for own, n in zip(readings, counts, strict=True) if n == max(counts))
    years = []
    for cell, place in zip(cells, places, strict=True):
        year = best[cell] if cell else float("nan")
        if year is None:
            raise InputError(f"{place}: {name} is {cell[:40]!r} among dates; write a date or n/a")
        if cell and any(rival[cell] != year for rival in rivals):
            raise InputError(
                f"{place}: the date {cell!r} in {name} can be read in two ways; write dates as "
                f"YYYY-MM-DD, or C({name}) if they name groups"
            )
        years.append(year)
    return years


def _date_text(cell: str) -> str:
    """With hyphens between its parts and without the time of day; empty if it cannot be a date."""
    cell = _TIME_OF_DAY.sub("", cell)
    if number := re.fullmatch(r"([-+]?\d+)(?:[.,](\d*))?", cell):
        whole, fraction = number[1], (number[2] or "").rstrip("0")
        cell = whole.zfill(8 * (len(whole) == 7))
        if fraction:
            cell = f"{whole}.{fraction:0<4}" if len(number[2]) > 2 else ""
        if not _AS_NUMBER.fullmatch(cell):
            return ""
    elif not re.search(r"\d", cell) or re.fullmatch(r"[\d.,]+e[-+]?\d+", cell):
        return ""
    return re.sub(r"[-/., ]+", "-", cell)


def _year(text: str, form: str) -> float | None:
    if text.isdigit() and len(text) != len(form) + 2:  # strptime takes 202011 for 1 January too
        return None
    try:
        date = datetime.strptime(text, form)
    except ValueError:
        return None
    start, end = datetime(date.year, 1, 1), datetime(date.year, 12, 31)
    return date.year + (date - start).days / ((end - start).days + 1) if date.year > 1899 else None


def moment(label: str) -> tuple[int, float] | None:
    """What sorts a label such as `preop`, `bl`, `6mo` or `followup2` in time, if it says that.

    The label is in lower case, without spaces, hyphens or `ses`.
    """
    for unit, length in _DAYS.items():
        forms = rf"([a-z]*?)(\d+)(?:{unit})([a-z]*)", rf"([a-z]*?)(?:{unit})(\d+)()"
        for found in filter(None, (re.fullmatch(form, label) for form in forms)):
            if (phase := _phase(found[1] + found[3])) is not None:
                days = float(found[2]) * length
                return phase, -days if phase < 2 else days
    numbered = re.fullmatch(r"([a-z]+)(\d*)", label)
    if numbered and (phase := _phase(numbered[1])) is not None:
        return phase, float(numbered[2] or 0)
    return None


def _phase(word: str) -> int | None:
    return next((n for n, words in enumerate(_PHASES) if re.fullmatch(words, word)), None)
