"""What a study asks of the group level. Importing this loads no numerical library."""

from dataclasses import dataclass
from pathlib import Path

from fodbids.errors import InputError

LEAST_PERMUTATIONS, MOST_PERMUTATIONS = 100, 10**6


@dataclass(frozen=True)
class StatisticsSettings:
    """The comparison of people, if there is a `formula`.

    Attributes
    ----------
    test : the term that is tested; None for the formula's first.
    table : the participants' variables, in place of the dataset's own tables.
    references : reference levels, each as `LEVEL` or `VARIABLE=LEVEL`.
    site, family : the variables that name each scan's site, and each subject's family.
    multiscale : whether profiles are tested at several scales.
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
    site: str | None = None
    family: str | None = None
    multiscale: bool = False

    def __post_init__(self) -> None:
        given = {
            "--test": self.test,
            "--reference-level": self.references,
            "--family": self.family,
            "--multiscale": self.multiscale,
        }
        if self.formula is None and (flag := next(filter(given.get, given), None)):
            raise InputError(f"{flag} needs a --formula, such as 'group + age'")
