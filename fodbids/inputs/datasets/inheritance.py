"""The BIDS inheritance principle."""

import os
from functools import cache
from pathlib import Path

from fodbids.io.naming import entities
from fodbids.io.runs import stem


class Inheritance:
    """Finds the files that apply to an image of a dataset. Each folder is listed once."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.names = cache(lambda folder: sorted(os.listdir(folder)) if folder.is_dir() else [])

    def applicable(self, image: Path, ending: str) -> list[Path]:
        """From the top folder down, and within a folder from general to specific."""
        own = entities(image.name).items()
        found = [
            folder / name
            for folder in image.parents[: len(image.relative_to(self.root).parts)]
            for name in self.names(folder)
            if name.endswith(ending)
            and name == f"{stem(entities(name))}_{ending}".removeprefix("_")
            and entities(name).items() <= own
        ]
        return sorted(found, key=lambda path: (len(path.parts), len(entities(path.name))))
