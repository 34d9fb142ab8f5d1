"""A versioned .npz of plain arrays. The one called `about` is JSON text that describes the rest.

Keys are the names of dataclasses' fields, so those names are part of the format.
"""

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fodbids import __version__
from fodbids.errors import InputError
from fodbids.io.atomic import replacing

Arrays = Mapping[str, np.ndarray]
_VERSION = 1
_BAD_ARCHIVE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)
_BAD_CONTENT = (ValueError, LookupError, TypeError)


def write_archive(path: Path, kind: str, about: Mapping[str, Any], arrays: Arrays) -> None:
    """Write it whole or not at all, under exactly this name."""
    head = {"Format": f"fodbids {kind}", "Version": _VERSION, "GeneratedBy": __version__}
    content: dict[str, Any] = {"about": np.array(json.dumps(head | dict(about))), **arrays}
    with replacing(path) as partial, partial.open("wb") as stream:
        np.savez_compressed(stream, **content)


@contextmanager
def reading_archive(path: Path, kind: str) -> Iterator[tuple[dict[str, Any], Arrays]]:
    """Yield its description and its arrays. Whatever is found amiss in them is an `InputError`."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    try:
        with path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as arrays:
            if arrays.zip is None or arrays.zip.testzip():
                raise zipfile.BadZipFile("a checksum is wrong")
            about = json.loads(str(arrays["about"]))
            if about["Format"] != f"fodbids {kind}":
                raise InputError(f"{path}: is a {about['Format']}, and not a {kind}")
            if about["Version"] > _VERSION:
                raise InputError(
                    f"{path}: was written by fodbids {about['GeneratedBy']} in a later format; "
                    "upgrade fodbids"
                )
            yield about, arrays
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except (*_BAD_ARCHIVE, *_BAD_CONTENT) as error:
        raise InputError(f"{path}: is not a {kind} that fodbids saved, or is damaged") from error


def packed(prefix: str, *records: Any) -> dict[str, np.ndarray]:
    """The arrays among some dataclasses' fields, each named `prefix/field`."""
    return {
        f"{prefix}/{field.name}": value
        for record in records
        for field in fields(record)
        if isinstance(value := getattr(record, field.name), np.ndarray)
    }


def unpacked(record: Any, prefix: str, arrays: Arrays, **others: Any) -> Any:
    """The dataclass that `packed` kept, given its fields that are no arrays."""
    assert is_dataclass(record)
    names = (field.name for field in fields(record) if field.name not in others)
    return record(**{name: arrays[f"{prefix}/{name}"] for name in names}, **others)  # type: ignore[operator]
