"""What reading a scan found, in a form that outlasts the scan's correction."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from fodbids.io.text import read_json


@dataclass
class Findings:
    """The record that the steps of reading add to.

    Attributes
    ----------
    warnings : sentences for the user, the gravest first.
    qc : JSON-ready facts; docs/inputs.md lists the keys.
    volumes, parts : for each volume handed on for correction, its number in the input and the
        number of the merged run that it came from.
    """

    warnings: list[str] = field(default_factory=list)
    qc: dict[str, Any] = field(default_factory=dict)
    volumes: list[int] = field(default_factory=list)
    parts: list[int] = field(default_factory=list)

    def save(self, path: Path) -> None:
        """Write the record as JSON."""
        Path(path).write_text(json.dumps(asdict(self)))

    @classmethod
    def load(cls, path: Path) -> "Findings":
        """Read what `save` wrote."""
        return cls(**read_json(Path(path)))
