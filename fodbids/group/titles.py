"""The bundles' names in full."""

from collections.abc import Iterable
from typing import Any

from fodbids.bundles.files.definitions import read_definitions
from fodbids.io.stored import StoredRun

_SIDES = {"_L": "left ", "_R": "right "}


class BundleTitles:
    """What the runs' records call each bundle and its ends, or else the shipped definitions."""

    def __init__(self, runs: Iterable[StoredRun], model: str) -> None:
        self._facts: dict[str, Any] = {one.name: {"Title": one.title} for one in read_definitions()}
        for run in runs:
            for name, own in run.bundles(model).get("Tracts", {}).items():
                self._facts[name] = self._facts.get(name, {}) | own

    def title(self, name: str, *, sided: bool = True) -> str:
        """Such as "left corticospinal tract", for `CST_L`."""
        side = _SIDES.get(name[-2:], "")
        title = self._facts.get(name, {}).get("Title") or (name[:-2] if side else name)
        if title[1:2].islower():  # an acronym keeps its capitals
            title = title[0].lower() + title[1:]
        return side * sided + title

    def ends(self, name: str) -> list[str] | None:
        """What lies at its first node and at its last, if the records say."""
        return self._facts.get(name, {}).get("Ends")
