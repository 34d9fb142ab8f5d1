"""What a study asks of the group level. Importing this loads no numerical library."""

from dataclasses import dataclass
from pathlib import Path

from fodbids.errors import InputError

ANALYSES = ("profiles", "bundles", "regions", "edges", "maps")
LEAST_PERMUTATIONS = 100


@dataclass(frozen=True)
class StatisticsSettings:
    """The comparison of people, if there is a `formula`.

    Attributes
    ----------
    test : the term that is tested; None for the formula's first.
    table : the participants' variables, in place of the dataset's own tables.
    references : reference levels, each as `LEVEL` or `VARIABLE=LEVEL`.
    analyses, measures : empty for all that the runs have.
    smoothing : full width at half maximum for images, in mm.
    """

    formula: str | None = None
    test: str | None = None
    table: Path | None = None
    references: tuple[str, ...] = ()
    analyses: tuple[str, ...] = ()
    measures: tuple[str, ...] = ()
    permutations: int | None = None
    smoothing: float = 5.0
    fixels: bool = False

    def __post_init__(self) -> None:
        if self.formula is None and (self.test or self.references or self.analyses):
            raise InputError(
                "--test, --reference-level and --analyses need a --formula, such as 'group + age'"
            )
