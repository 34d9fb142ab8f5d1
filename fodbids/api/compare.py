"""`fodbids.compare`."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd
from threadpoolctl import threadpool_limits

from fodbids import console
from fodbids.allocation import allocated_cpus
from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.group.study.analysis import PERMUTATIONS, Question, analyse
from fodbids.group.study.confounds import overlooked
from fodbids.group.study.methods import methods_text
from fodbids.group.study.tables import read_tables
from fodbids.statistics.formula import parse_formula
from fodbids.statistics.inference import ALPHA
from fodbids.statistics.settings import MOST_PERMUTATIONS

logger = logging.getLogger(__name__)

_HARMONIZED = (
    "These tables are harmonised, which makes p-values too small where the groups are unevenly "
    "spread over the sites. Test the raw tables, and name the column of the sites as site."
)


@dataclass(frozen=True, eq=False)
class ComparisonResult:
    """What `compare` found.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each ``tract``, ``node``, ``measure`` and ``contrast``. It has the subjects
        ``n``, the ``effect`` with its 95 % interval from ``low`` to ``high``, ``t``, ``df``, and
        the p-values ``p``, ``p_fdr`` and ``p_fwe``. Several groups add rows with their ``f``.
        ``mean`` is the subjects' mean; ``mean_reference`` and ``mean_level`` are those of the two
        groups or sessions, adjusted for the covariates. A test with too few subjects has NaN.
    family : str
        The tests that the adjusted p-values allow for.
    methods : str
        A description of the analysis, for a paper.
    warnings : tuple of str
        Sentences about the tables and the design. Read them.
    """

    table: pd.DataFrame = field(repr=False)
    family: str
    methods: str = field(repr=False)
    warnings: tuple[str, ...]

    @property
    def significant(self) -> pd.DataFrame:
        """The rows of `table` with a family-wise p of at most 0.05, the strongest first."""
        return self.table[self.table.p_fwe <= ALPHA].sort_values("p")


def compare(
    nodes: str | os.PathLike[str] | pd.DataFrame,
    subjects: str | os.PathLike[str] | pd.DataFrame,
    formula: str,
    test: str | None = None,
    *,
    site: str | None = None,
    family: str | None = None,
    multiscale: bool = False,
    reference: str | Mapping[str, str] | None = None,
    measures: str | Sequence[str] = (),
    permutations: int = PERMUTATIONS,
    seed: int = 0,
    nprocs: int | None = None,
) -> ComparisonResult:
    """Test the profiles of bundles for the effect of a group, a session or a number.

    Parameters
    ----------
    nodes : path or pandas.DataFrame
        A long table such as AFQ's ``nodes.csv``, with ``subjectID``, ``tractID``, ``nodeID`` and a
        column for each measure. ``sessionID`` tells a subject's visits apart. Without ``nodeID``
        the rows are whole bundles. The group level's ``profiles.tsv`` serves too.
    subjects : path or pandas.DataFrame
        The variables, as in ``subjects.csv`` or ``participants.tsv``: a row for each subject, or
        with a ``sessionID`` column for each visit.
    formula : str
        The model's terms, such as ``"group + age + sex"`` or ``"group * session"``. Curves are
        written ``age + I(age**2)`` or ``spline(age, 4)``.
    test : str, optional
        The term to test, by default the first. If it changes between a subject's sessions, it is
        tested within subjects.
    site : str, optional
        The column that names each scan's site or scanner. It becomes a covariate, people are
        permuted within sites, and the sites may differ in their spread.
    family : str, optional
        The column that relatives share. Families are permuted as wholes and within themselves.
    multiscale : bool, default False
        Also test the profiles smoothed, and their means, in one family. Each node is reported at
        the ``scale`` at which its evidence is strongest.
    reference : str or mapping, optional
        The level that others are compared with, as ``"control"`` or ``{"group": "control"}``.
        By default it is a level with a name such as control, or else the first in order.
    measures : str or sequence of str, optional
        The columns to test, by default all with numbers that `subjects` does not have too. They
        are one family.
    permutations : int, default 5000
        How many give the family-wise p-values.
    seed : int, default 0
        One seed gives one result.
    nprocs : int, optional
        Threads to use, by default all that are allocated. The result does not depend on it.

    Returns
    -------
    ComparisonResult
        The table of effects and p-values, with warnings and a methods text.

    Raises
    ------
    InputError
        If a table cannot be read without guessing, or the design is singular or too small.

    Examples
    --------
    Ten patients have a lower FA than ten controls at node 7:

    >>> import numpy as np, pandas as pd, fodbids
    >>> subjects = pd.DataFrame({"subjectID": range(20), "group": ["control", "patient"] * 10})
    >>> nodes = subjects[["subjectID"]].merge(pd.DataFrame({"nodeID": range(20)}), how="cross")
    >>> nodes["tractID"] = "CST_L"
    >>> nodes["fa"] = np.random.default_rng(0).normal(0.5, 0.02, len(nodes))
    >>> nodes.loc[(nodes.subjectID % 2 == 1) & (nodes.nodeID == 7), "fa"] -= 0.1
    >>> result = fodbids.compare(nodes, subjects, "group")
    >>> result.significant[["tract", "node", "contrast"]].to_dict("records")
    [{'tract': 'CST_L', 'node': 7, 'contrast': 'group: patient vs control'}]
    """
    if not 1 <= permutations <= MOST_PERMUTATIONS or permutations % 1:
        raise InputError(f"permutations must be a whole number from 1 to {MOST_PERMUTATIONS:,}")
    if seed < 0 or (nprocs or 1) < 1:
        raise InputError("nprocs must be 1 or more, and seed 0 or more")
    parsed = parse_formula(formula, test, site, family)
    tables = read_tables(nodes, subjects, measures)
    variables = tables.variables(parsed, reference)
    question = Question(parsed, variables, tables.data.sources, tables.visits, multiscale)
    workers = Workers(nprocs or allocated_cpus(), console.progress("permuting"))
    name = "profiles" if "node" in tables.data.places else "bundles"
    if multiscale and name != "profiles":
        raise InputError("multiscale needs profiles, but the table has no nodeID")
    with threadpool_limits(1):
        analysis = analyse(name, question, tables.data, int(permutations), seed, workers)
    warnings = [text for variable in variables.values() for text in variable.warnings]
    warnings += [*tables.warnings, *overlooked(analysis.model, tables.people, tables.visits)]
    warnings += [*analysis.warnings, *[_HARMONIZED] * tables.harmonized]
    for warning in warnings:
        logger.warning("%s", warning)
    return ComparisonResult(
        analysis.table(), analysis.family, methods_text([analysis]), (*warnings,)
    )
