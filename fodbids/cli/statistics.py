"""The flags that compare groups of people."""

from fodbids.cli.flags import FILE, FlagGroup, number
from fodbids.statistics.settings import ANALYSES, LEAST_PERMUTATIONS, StatisticsSettings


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
        ANALYSES,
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
        number(int, LEAST_PERMUTATIONS, 10**6),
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
