"""The flags that compare groups of people."""

from fodbids.cli.flags import FILE, FlagGroup, number
from fodbids.group.analyses.registry import ANALYSES
from fodbids.statistics.settings import (
    LEAST_PERMUTATIONS,
    MOST_PERMUTATIONS,
    StatisticsSettings,
)


def statistics_flags(add: FlagGroup) -> None:
    """The flags of `StatisticsSettings`."""
    add.value(
        "--formula",
        "statistics.formula",
        str,
        "the variables of a linear model, such as 'group + age + sex'",
        metavar="FORMULA",
    )
    add.value("--test", "statistics.test", str, "term to test (default: the first)", metavar="TERM")
    add.value(
        "--site",
        "statistics.site",
        str,
        "variable that names the site, such as scanner; people are compared within sites",
        metavar="COLUMN",
    )
    add.value(
        "--family",
        "statistics.family",
        str,
        "variable that relatives share; they are not taken as independent",
        metavar="COLUMN",
    )
    add.switch("--multiscale", "statistics.multiscale", "test profiles at several smoothnesses")
    add.value(
        "--participants",
        "statistics.table",
        text="table of the variables (default: the dataset's participants and sessions tables)",
        **FILE,
    )
    add.values(
        "--reference-level",
        "statistics.references",
        str,
        "the level that others are compared with, as in group=control",
        metavar="VARIABLE=LEVEL",
    )
    add.values(
        "--analyses",
        "statistics.analyses",
        tuple(ANALYSES),
        f"any of {', '.join(ANALYSES)} (default: all that the runs have)",
        metavar="NAME",
    )
    add.values(
        "--measures",
        "statistics.measures",
        str,
        "measures to test, such as fa md fd (default: all)",
        metavar="NAME",
    )
    add.value(
        "--permutations",
        "statistics.permutations",
        number(int, LEAST_PERMUTATIONS, MOST_PERMUTATIONS),
        "for family-wise p-values (default: 5000, and 1000 for maps)",
    )
    add.value(
        "--smoothing",
        "statistics.smoothing",
        number(float, 0, 30),
        f"FWHM for maps that are tested (default: {StatisticsSettings.smoothing:g})",
        metavar="MM",
    )
    add.switch("--fixels", "statistics.fixels", "write a fixel directory for MRtrix3")
