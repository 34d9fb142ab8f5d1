"""`fodbids.harmonize`, and `fodbids.load_harmonization`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from fodbids.api.samples import Controls, read_controls, told
from fodbids.group.study.tables import Table, Tables, read_tables
from fodbids.normative.harmonization import Harmonized, StoredHarmonization, learn
from fodbids.normative.sample import Sample


@dataclass(frozen=True, eq=False)
class Harmonization:
    """How some sites differ. `harmonize` and `load_harmonization` make one.

    Attributes
    ----------
    table : pandas.DataFrame
        The rows and columns of `nodes`, with harmonised measures. Use it for plots and machine
        learning, but take no group p-values from it. It is empty in one that was loaded.
    sites : pandas.DataFrame
        Each ``site``'s ``shift``, ``distance`` and ``spread`` in each ``measure``, ``_before`` and
        ``_after``, in standard deviations. Likewise empty.
    warnings : tuple of str
        Sentences about the tables and the design. Read them.
    """

    _stored: StoredHarmonization = field(repr=False)
    table: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    sites: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    warnings: tuple[str, ...] = ()

    def apply(self, nodes: Table, subjects: Table) -> pd.DataFrame:
        """The harmonised table of other people from the same sites.

        What cannot be harmonised is NaN, with a warning that is logged and kept in the table's
        ``attrs["warnings"]``. If that is everyone, as at an unknown site, `InputError` is raised.

        Parameters
        ----------
        nodes, subjects : path or pandas.DataFrame
            As for `harmonize`.
        """
        read = read_tables(nodes, subjects)
        done = self._stored.apply(Sample.of(read))
        return _table(read, done, told([*read.warnings, *done.warnings]))

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write it as plain arrays, which hold nobody's id or profile.

        Parameters
        ----------
        path : path
            The file, such as ``harmonization.npz``.
        """
        self._stored.save(Path(path))
        return Path(path)


def harmonize(
    nodes: Table,
    subjects: Table,
    site: str = "site",
    formula: str | None = None,
    controls: Controls = None,
    *,
    measures: str | Sequence[str] = (),
) -> Harmonization:
    """Take the differences between sites out of a table, with ComBat.

    Parameters
    ----------
    nodes, subjects : path or pandas.DataFrame
        A long table of profiles, bundles or regions, and the people's variables, as for `compare`.
        Values may be missing.
    site : str, default "site"
        The variable that names each scan's site or scanner.
    formula : str, optional
        The effects to keep, such as ``"group + age + sex"``.
    controls : str, mapping or sequence, optional
        Learn from these people alone, named as for `fit_norm`, and harmonise everyone.
    measures : str or sequence of str, optional
        The columns to harmonise, by default all with numbers that `subjects` does not have too.

    Returns
    -------
    Harmonization

    Raises
    ------
    InputError
        If a site has fewer than three people to learn from, or cannot be told from a group.

    Examples
    --------
    >>> import numpy as np, pandas as pd, fodbids
    >>> subjects = pd.DataFrame({"subjectID": range(40), "site": ["a", "b"] * 20})
    >>> nodes = subjects[["subjectID"]].merge(pd.DataFrame({"tractID": [*"ABCD"]}), how="cross")
    >>> nodes["fa"] = np.random.default_rng(0).normal(0.5 + 0.1 * (nodes.subjectID % 2), 0.01)
    >>> table = fodbids.harmonize(nodes, subjects, site="site").table
    >>> table.fa.groupby(table.subjectID % 2).mean().round(2).tolist()
    [0.55, 0.55]
    """
    read = read_tables(nodes, subjects, measures)
    sample = Sample.of(read)
    marked, ignored, warnings = read_controls(sample, controls, subjects)
    stored, more = learn(sample, site, formula, marked, ignored)
    done = stored.apply(sample, marked)
    found = told([*read.warnings, *warnings, *more, *done.warnings])
    return Harmonization(
        stored, _table(read, done, found), done.sites.drop(columns="analysis"), found
    )


def load_harmonization(path: str | os.PathLike[str]) -> Harmonization:
    """Open one that `Harmonization.save` or the group level wrote, to `apply` it.

    Parameters
    ----------
    path : path
        The file. One that is damaged, or of a later format, raises `InputError`.

    Examples
    --------
    >>> import pandas as pd, fodbids
    >>> subjects = pd.DataFrame({"subjectID": range(20), "site": ["a", "b"] * 10})
    >>> nodes = pd.DataFrame({"subjectID": range(20), "tractID": "AF_L", "length": range(80, 100)})
    >>> path = fodbids.harmonize(nodes, subjects).save("harmonization.npz")
    >>> fodbids.load_harmonization(path).apply(nodes[:1], subjects).length.round().item()
    81.0
    """
    return Harmonization(StoredHarmonization.load(Path(path)))


def _table(read: Tables, done: Harmonized, warnings: tuple[str, ...]) -> pd.DataFrame:
    (data,), (scan, place) = done.data.values(), read.cells.T
    table = read.given.copy()
    for number, measure in enumerate(data.measures):
        table[measure] = np.where(scan >= 0, data.values[scan, number, place], np.nan)
    table.attrs |= {"harmonized": True, "warnings": warnings}
    return table
