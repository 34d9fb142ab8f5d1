"""What is asked of norms and of harmonisation. Importing this loads no numerical library."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from fodbids.errors import InputError

SIDES = {"low": -1, "high": 1, "both": 0}


def read_directions(given: Iterable[str]) -> dict[str, int]:
    """The sign of the change to look for, by measure; under "" is that of all other measures."""
    signs = {}
    for text in given:
        measure, _, side = (part.strip() for part in text.rpartition("="))
        if side not in SIDES:
            raise InputError(
                f"the direction {text!r} is not low, high or both, or one of them for a measure, "
                "as in fa=low"
            )
        signs[measure] = SIDES[side]
    return signs


@dataclass(frozen=True)
class NormSettings:
    """The norm that people are scored against, and the harmonisation of tables.

    Attributes
    ----------
    controls : who they are, as `VARIABLE=LEVEL`.
    norm, harmonization : files that an earlier command saved.
    bundles, directions : where and which way to look; empty for what the norm was made with.
    """

    controls: str | None = None
    norm: Path | None = None
    bundles: tuple[str, ...] = ()
    directions: tuple[str, ...] = ()
    harmonize: bool = False
    harmonization: Path | None = None

    def __post_init__(self) -> None:
        read_directions(self.directions)
        if self.controls is not None and not all(self.controls.partition("=")):
            raise InputError(f"--controls {self.controls!r} is not like group=control")
        if (self.bundles or self.directions) and not self.scores:
            raise InputError("--norm-bundles and --direction need --controls or --norm")
        if self.harmonize and self.harmonization:
            raise InputError("--harmonize learns anew, and --harmonization does not; give one")

    @property
    def scores(self) -> bool:
        """Whether people are scored. `--formula` then holds the norm's covariates."""
        return bool(self.controls or self.norm)

    @property
    def wanted(self) -> bool:
        """Whether anything is asked."""
        return self.scores or self.harmonize or bool(self.harmonization)
