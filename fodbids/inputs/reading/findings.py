"""What reading a scan found, in a form that outlasts the scan's correction."""

import json
from collections.abc import Sequence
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

    def doubt(self, warnings: Sequence[str], *, first: bool = False) -> None:
        """Add warnings that put the scan's use in doubt, which the QC record also lists apart."""
        at = 0 if first else len(self.warnings)
        self.warnings[at:at] = warnings
        self.qc["Doubts"] = [*dict.fromkeys([*self.qc.get("Doubts", ()), *warnings])]

    def save(self, path: Path) -> None:
        """Write the record as JSON."""
        Path(path).write_text(json.dumps(asdict(self)))

    @classmethod
    def load(cls, path: Path) -> "Findings":
        """Read what `save` wrote."""
        return cls(**read_json(Path(path)))
