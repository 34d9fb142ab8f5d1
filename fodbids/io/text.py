"""Small text inputs, however an editor or a spreadsheet saved them."""

import codecs
import json
import logging
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fodbids.errors import InputError

logger = logging.getLogger(__name__)

MAX_TEXT_BYTES = 4 * 2**20

_STUBS = (b"version https://git-lfs", b"/annex/objects/")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = re.compile(r"[\udc80-\udcff]+(\\(?![\"\\/bfnrtu]))?")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)
_DECIMAL_COMMA = re.compile(r"[^,.]*|[-+]?\d+,\d+(e[-+]?\d+)?", re.IGNORECASE)
_THOUSANDS_COMMA = re.compile(r"[1-9]\d{0,2},\d{3}")


@contextmanager
def naming(*paths: Path | None) -> Iterator[None]:
    """Put file names in front of an `InputError` from code that knows no files."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{', '.join(str(path) for path in paths if path)}: {error}") from None


def require_content(path: Path) -> None:
    """Raise `InputError` if a file is missing, unreadable, empty or a data manager's stub."""
    fetch = "fetch it with `datalad get`, `git annex get` or `git lfs pull`"
    if path.is_symlink() and not path.exists():
        raise InputError(f"{path}: has no content (a broken link); {fetch}")
    try:
        with path.open("rb") as stream:
            start = stream.read(64)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from error
    if not start:
        raise InputError(f"{path}: has no content (0 bytes)")
    if start.startswith(_STUBS):
        raise InputError(f"{path}: has no content (only a pointer); {fetch}")


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, or else Windows' Western code page, which is logged."""
    require_content(path)
    if path.stat().st_size > max_bytes:
        raise InputError(f"{path}: is over {max_bytes >> 20} MB, the limit for a text input")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode(encoding, "surrogateescape" if encoding == "utf-8" else "replace")
        text = _STRAY_BYTES.sub(_as_windows, text)
        if word := re.search(r"\w*[^\W\x00-\x7f]\w*", text):
            logger.warning(
                "%s is not UTF-8 and was read as Windows-1252. If %r is garbled, save it as UTF-8",
                path,
                word[0],
            )
    return text.replace("\ufeff", "").rstrip("\x1a\x00")


def _as_windows(stray: re.Match[str]) -> str:
    """A backslash that escapes nothing is half of an East Asian letter, and would spoil JSON."""
    return stray[0].rstrip("\\").encode(errors="surrogateescape").decode("cp1252", "replace")


def read_json(path: Path) -> dict[str, Any]:
    """Read a file that holds one JSON object."""
    try:
        content = json.loads(text := read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}: is not valid JSON (line {error.lineno}, column {error.colno}: {error.msg})"
        ) from error
    except RecursionError as error:
        raise InputError(f"{path}: is nested too deeply") from error
    if not isinstance(content, dict):
        raise InputError(f"{path}: must hold a JSON object, but starts with {text.strip()[:20]!r}")
    return content


def read_rows(path: Path, *, small: bool = False) -> list[list[float]]:
    """Rows of numbers split by white space, commas or semicolons. `#` starts a comment.

    A comma is a decimal sign if no number has a point and none has two commas. "1,000"
    is then ambiguous and refused, unless the values are known to be `small`.
    """
    text = unicodedata.normalize("NFKC", read_text(path)).replace("\N{MINUS SIGN}", "-")
    lines = [re.findall(r"[^\s;\"'\[\]]+", line.partition("#")[0]) for line in text.splitlines()]
    decimal_comma = all(_DECIMAL_COMMA.fullmatch(word) for line in lines for word in line)
    rows = []
    for number, words in enumerate(lines, 1):
        row = []
        for word in words:
            if decimal_comma and not small and _THOUSANDS_COMMA.fullmatch(word):
                raise InputError(
                    f"{path}: line {number}: the comma in {word!r} could mark decimals or "
                    "thousands; write numbers with a decimal point and no grouping"
                )
            for cell in filter(None, word.replace(",", "." if decimal_comma else ",").split(",")):
                if not _NUMBER.fullmatch(cell):
                    raise InputError(f"{path}: line {number}: {cell[:20]!r} is not a number")
                row.append(float(cell))
        if row:
            rows.append(row)
    if not rows:
        raise InputError(f"{path}: holds no numbers")
    return rows
