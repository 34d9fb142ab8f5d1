"""The images of a subject that could serve as field maps, and how they are linked to a run."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fodbids.correction.fieldmaps.metadata import listed, merged_sidecars
from fodbids.inputs.datasets.inheritance import Inheritance
from fodbids.io.naming import entities
from fodbids.io.text import read_json

_IMAGE = re.compile(r"sub-[^.]*_([a-z0-9]+)\.nii(\.gz)?")


@dataclass(frozen=True, eq=False)
class Entry:
    """An image with its inherited sidecars and b-values."""

    path: Path
    suffix: str
    sidecars: tuple[Path, ...]
    metadata: dict[str, Any]
    bval: Path | None

    @property
    def entities(self) -> dict[str, str]:
        """The key-value pairs of its name."""
        return entities(self.path.name)

    def check_sidecars(self) -> None:
        """Raise `InputError` for one that could not be read."""
        for path in self.sidecars:
            read_json(path)


class Catalogue:
    """What lies around one diffusion image.

    Attributes
    ----------
    runs : the other raw diffusion images of its session, and the single-band references.
    fieldmaps : every image in the subject's fmap folders.
    """

    def __init__(self, root: Path, dwi: Path) -> None:
        self._tree, self._dwi = Inheritance(root), dwi
        self._subject = root / dwi.relative_to(root).parts[0]
        self.runs = [
            entry
            for entry in self._entries(dwi.parent)
            if entry.suffix in ("dwi", "sbref")
            and entry.path != dwi
            and "desc" not in entry.entities
        ]
        folders = [self._subject / "fmap", *sorted(self._subject.glob("ses-*/fmap"))]
        self.fieldmaps = [entry for folder in folders for entry in self._entries(folder)]

    def is_near(self, entry: Entry) -> bool:
        """Whether an image is of the run's session."""
        return entry.path.parents[1] == self._dwi.parents[1]

    def linked(self, metadata: dict[str, Any]) -> list[Entry]:
        """The images that a run with this metadata names, or else those intended for it."""
        wanted = listed(metadata, "B0FieldSource")
        named = [
            entry
            for entry in self.fieldmaps + self.runs
            if wanted & listed(entry.metadata, "B0FieldIdentifier")
        ]
        own = _file_name(self._dwi.name)
        intended = [
            entry
            for entry in self.fieldmaps
            if own in map(_file_name, listed(entry.metadata, "IntendedFor"))
        ]
        # Converters repeat one identifier in every session.
        near = (list(filter(self.is_near, entries)) for entries in (named, intended))
        return next(filter(None, (*near, named, intended)), [])

    def strays(self, entry: Entry) -> list[str]:
        """The diffusion images that an entry is intended for, but that the subject has not got."""
        present = {_file_name(path.name) for path in self._subject.glob("**/dwi/*")}
        targets = listed(entry.metadata, "IntendedFor")
        return sorted(each for each in targets if "dwi" in each and _file_name(each) not in present)

    def beside(self, entry: Entry, suffix: str) -> Entry | None:
        """The image with the same entities and another suffix."""
        same = (other for other in self.fieldmaps if other.entities == entry.entities)
        return next((other for other in same if other.suffix == suffix), None)

    def _entries(self, folder: Path) -> list[Entry]:
        found = []
        for name in self._tree.names(folder):
            if (match := _IMAGE.fullmatch(name)) and entities(name).get("part", "mag") == "mag":
                path, suffix = folder / name, match[1]
                sidecars = tuple(self._tree.applicable(path, f"{suffix}.json"))
                bvals = self._tree.applicable(path, f"{suffix}.bval")
                bval = bvals[-1] if bvals else None
                found.append(Entry(path, suffix, sidecars, merged_sidecars(sidecars), bval))
        return found


def _file_name(target: str) -> str:
    """What a path or URI ends with, less its extension. In BIDS that names one image."""
    return re.split(r"[/\\:]", target.strip())[-1].partition(".")[0]
