"""A comparison's folder. It is published whole or not at all, and the user's files in it stay."""

import glob
import os
import shutil
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fodbids.group.analyses.registry import ANALYSES
from fodbids.io.derivatives import read_json_or_empty, write_json

SUMMARY = "comparison.json"
_WRITTEN = ".written.json"
_UNLISTED = ["report.html", *(f"{name}.{end}" for name in ANALYSES for end in ("tsv", "json"))]
"""What version 0.3, which kept no list, may have left."""


@contextmanager
def publishing(folder: Path, spared: tuple[str, ...] = ()) -> Iterator[Path]:
    """Yield an empty, hidden folder, which on success takes the place of `folder`.

    What an earlier comparison wrote there goes, unless its path starts with one of `spared`.
    The caller holds a lock.
    """
    folder = folder.resolve()
    _recover(folder)
    new, old = (
        folder.with_name(f".{w}-{uuid.uuid4().hex[:8]}-{folder.name}") for w in ("new", "old")
    )
    new.mkdir(parents=True)
    try:
        yield new
        written = {str(path.relative_to(new)) for path in new.rglob("*") if path.is_file()}
        if not written:
            return
        earlier = {*map(str, read_json_or_empty(folder / _WRITTEN).get("Files", _UNLISTED))}
        staying = {name for name in earlier if name.startswith(spared)}
        write_json(new / _WRITTEN, {"Files": sorted(written | staying)})
        if folder.exists():
            _carry_over(folder, new, (earlier - staying) | written | {_WRITTEN})
            folder.rename(old)
        new.rename(folder)
    except OSError as error:
        if str(error.filename).startswith(str(new)):
            error.filename = str(error.filename).replace(str(new), str(folder))
        raise
    finally:
        _recover(folder)


def summaries(group: Path) -> list[dict[str, Any]]:
    """Each published comparison's `SUMMARY`, with its `Folder` and whether it has a `Page`."""
    found = []
    for folder in sorted(filter(Path.is_dir, group.glob("comparisons/[!.]*"))):
        summary = read_json_or_empty(folder / SUMMARY) or _summary_of_tables(folder)
        if summary:
            found.append(
                summary | {"Folder": folder.name, "Page": (folder / "report.html").exists()}
            )
    return found


def _summary_of_tables(folder: Path) -> dict[str, Any]:
    """For one of version 0.3, which has none."""
    tables = {n: own for n in ANALYSES if (own := read_json_or_empty(folder / f"{n}.json"))}
    for first in tables.values():
        test = folder.name.partition("_in_")[0].replace("-by-", ":")
        title = f"{test} ({first.get('Formula')}): {', '.join(tables)}"
        return {"Title": title, "Model": first.get("Model")}
    return {}


def _recover(folder: Path) -> None:
    """Clear the hidden folders. If the old one was hidden and no new one came, it is put back."""
    for state in ("old", "new"):
        for left in folder.parent.glob(f".{state}-????????-{glob.escape(folder.name)}"):
            if state == "old" and not folder.exists():
                left.rename(folder)
            else:
                shutil.rmtree(left, ignore_errors=True)


def _carry_over(old: Path, new: Path, but: Collection[str]) -> None:
    """Link the files, so that none is ever in a hidden folder alone."""

    def link(source: str, target: str) -> None:
        try:
            os.link(source, target)
        except OSError:
            shutil.copy2(source, target)

    def ignored(parent: str, names: list[str]) -> list[str]:
        return [name for name in names if str(Path(parent, name).relative_to(old)) in but]

    shutil.copytree(old, new, True, ignored, link, dirs_exist_ok=True)
