"""`fodbids.fit_norm`, and `fodbids.load_norm`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from fodbids.api.samples import Controls, as_tuple, read_controls, told
from fodbids.errors import InputError
from fodbids.group.study.checks import doubts
from fodbids.group.study.tables import Table, Tables, read_tables
from fodbids.normative import norm, tables
from fodbids.normative.norm import StoredNorm
from fodbids.normative.sample import Sample
from fodbids.normative.scoring import Scorer
from fodbids.statistics.variables import folded, listed


@dataclass(frozen=True, eq=False)
class NormResult:
    """What `Norm.score` found. It is no diagnosis.

    Attributes
    ----------
    people : pandas.DataFrame
        A row for each scan, with ``subjectID``, any ``sessionID``, ``p_focal``, ``p_widespread``,
        the number of ``controls`` behind them, and its ``warnings``. Each p allows for all places
        and measures. It is NaN for a scan that could not be scored.
    table : pandas.DataFrame
        A row for each ``subjectID``, ``tractID``, ``nodeID`` and ``measure``, with the ``value``,
        the ``expected`` one, and ``z``.
    stretches : pandas.DataFrame
        What stands out in those with a ``p_focal`` of at most 0.05: the ``tractID``, its
        ``first``, ``last`` and ``peak`` node, the ``measure``, and its values.
    warnings : tuple of str
        Sentences about the tables and the people. Read them.
    """

    people: pd.DataFrame
    table: pd.DataFrame = field(repr=False)
    stretches: pd.DataFrame = field(repr=False)
    warnings: tuple[str, ...]


class Norm:
    """What controls show of some measures. `fit_norm` and `load_norm` make one.

    Attributes
    ----------
    controls : int
        How many there were.
    warnings : tuple of str
        Sentences about how it was fitted. Read them.
    """

    def __init__(self, stored: StoredNorm, warnings: Sequence[str] = ()) -> None:
        self._stored, self.controls, self.warnings = stored, stored.controls, told(warnings)

    def __repr__(self) -> str:
        return f"<Norm of {listed(self._stored.measures)} in {self.controls} controls>"

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write it as plain arrays, which hold nobody's id or profile.

        Parameters
        ----------
        path : path
            The file, such as ``norm.npz``.
        """
        self._stored.save(Path(path))
        return Path(path)

    def score(
        self,
        nodes: Table,
        subjects: Table | None = None,
        *,
        bundles: str | Sequence[str] = (),
        direction: str | Mapping[str, str] | None = None,
        measures: str | Sequence[str] = (),
    ) -> NormResult:
        """Score people who are not among its controls.

        Parameters
        ----------
        nodes, subjects : path or pandas.DataFrame
            As for `fit_norm`. One person is enough.
        bundles, direction, measures : optional
            As for `fit_norm`, in place of what was chosen there. Choose before you look.

        Raises
        ------
        InputError
            If nobody can be scored, as for lack of a variable or at a site that is not the norm's.
        """
        scorer = Scorer.of(
            self._stored, as_tuple(bundles), _directions(direction), as_tuple(measures)
        )
        read = read_tables(nodes, subjects)
        sample = Sample.of(read)
        ((kind, data),) = sample.data.items()
        shared = [m for m in data.only().measures if folded(m) in map(folded, scorer.measures)]
        found = np.full((2, len(read.visits), len(shared), len(data.places) + 1), np.nan)
        columns = self._stored.columns_in(sample).get(kind)
        people, stretches, texts = [], [], []
        for one in scorer.assess(sample, np.arange(len(read.visits))):
            people.append(tables.person_row(one))
            stretches += [{"scan": one.scan} | tables.stretch_row(own) for own in one.stretches]
            texts += [(one.scan, text) for text in one.warnings]
            for own in one.series:  # a place that the table lacks falls into the spare column
                measure = [*map(folded, shared)].index(folded(own.measure))
                found[:, one.scan, measure, columns] = own.expected, own.z
        if not any(row["controls"] for row in people):
            raise InputError(sample.gathered(texts)[0])
        warnings = [text for text in read.warnings if not text.startswith("Listed, but")]
        usual = np.ma.masked_invalid(found[0, ..., :-1], copy=False).mean(0).filled(np.nan)
        warnings += doubts(data.only(shared), usual)
        if others := [
            m for m in data.measures if folded(m) not in map(folded, self._stored.measures)
        ]:
            warnings.append(f"The norm has no {listed(others)}, so that is not scored.")
        labels = _labels(read, ["subject", "session", "source"], 0)
        marked = pd.DataFrame(stretches, columns=["scan", *tables.STRETCHES])
        unused = ["scan", "analysis", *["atlas"] * (kind != "regions")]
        unused += [name for name in marked if name.startswith("peak_") and "x" not in data.places]
        return NormResult(
            labels.join(pd.DataFrame(people)),
            _score_table(read, labels, shared, found),
            labels.iloc[marked.scan].reset_index(drop=True).join(marked.drop(columns=unused)),
            told([*warnings, *sample.gathered(texts)]),
        )

    def join(
        self, nodes: Table, subjects: Table | None = None, *, controls: Controls = None
    ) -> Norm:
        """A norm that also serves the scanner of these controls, of whom there should be 19.

        They give that scanner's level and spread. A norm that was fitted with a `site` gains their
        site, and any other is moved to their scanner.

        Parameters
        ----------
        nodes, subjects, controls
            As for `fit_norm`.
        """
        read = read_tables(nodes, subjects)
        sample = Sample.of(read)
        marked, _, warnings = read_controls(sample, controls, subjects)
        joined, more = norm.join(self._stored, sample, marked)
        return Norm(joined, [*read.warnings, *warnings, *more])


def fit_norm(
    nodes: Table,
    subjects: Table | None = None,
    formula: str | None = None,
    *,
    controls: Controls = None,
    site: str | None = None,
    bundles: str | Sequence[str] = (),
    direction: str | Mapping[str, str] | None = None,
    measures: str | Sequence[str] = (),
) -> Norm:
    """Fit a norm to healthy controls, against which single people can be scored.

    Parameters
    ----------
    nodes, subjects : path or pandas.DataFrame
        A long table of profiles, bundles or regions, and the people's variables, as for `compare`.
    formula : str, optional
        What to allow for, such as ``"age + sex"`` or ``"spline(age) + sex"``.
    controls : str, mapping or sequence, optional
        Who they are: ``"group=control"``, ``{"group": "control"}``, their ids, or a mask of the
        rows of `subjects`. By default they are all whom it lists. It takes 19 for a p of 0.05.
    site : str, optional
        The variable that names each scan's site. Each gets its own level and spread.
    bundles : str or sequence of str, optional
        Where to look, such as ``"CST"`` for both sides. By default everywhere.
    direction : str or mapping, optional
        ``"low"`` or ``"high"``, or one for each measure as in ``{"fa": "low", "md": "high"}``. By
        default both count.
    measures : str or sequence of str, optional
        The columns to use, by default all with numbers that `subjects` does not have too.

    Returns
    -------
    Norm

    Raises
    ------
    InputError
        If a table cannot be read without guessing, or the controls are too few for the formula.

    Examples
    --------
    Against forty controls, one person has a low FA about node 7:

    >>> import numpy as np, pandas as pd, fodbids
    >>> subjects = pd.DataFrame({"subjectID": range(41), "age": [*range(20, 60), 45]})
    >>> nodes = subjects[["subjectID"]].merge(pd.DataFrame({"nodeID": range(20)}), how="cross")
    >>> nodes["tractID"] = "CST_L"
    >>> nodes["fa"] = np.random.default_rng(0).normal(0.5, 0.02, len(nodes))
    >>> nodes.loc[(nodes.subjectID == 40) & nodes.nodeID.between(6, 8), "fa"] -= 0.2
    >>> norm = fodbids.fit_norm(nodes[nodes.subjectID < 40], subjects[:40], "age")
    >>> result = norm.score(nodes[nodes.subjectID == 40], subjects[40:])
    >>> result.people.p_focal.round(3).item()
    0.024
    >>> result.stretches[["tractID", "first", "last"]].to_dict("records")
    [{'tractID': 'CST_L', 'first': 6, 'last': 8}]
    """
    read = read_tables(nodes, subjects, measures)
    sample = Sample.of(read)
    marked, ignored, warnings = read_controls(sample, controls, subjects)
    stored, more = norm.fit(
        sample,
        marked,
        formula,
        site,
        ignored=ignored,
        bundles=as_tuple(bundles),
        directions=_directions(direction),
    )
    return Norm(stored, [*read.warnings, *warnings, *more])


def load_norm(path: str | os.PathLike[str]) -> Norm:
    """Open a norm that `Norm.save` or the group level wrote.

    Parameters
    ----------
    path : path
        The file. One that is damaged, or of a later format, raises `InputError`.

    Examples
    --------
    >>> import pandas as pd, fodbids
    >>> nodes = pd.DataFrame({"subjectID": range(20), "tractID": "AF_L", "length": range(80, 100)})
    >>> fodbids.load_norm(fodbids.fit_norm(nodes).save("norm.npz"))
    <Norm of length in 20 controls>
    """
    return Norm(StoredNorm.load(Path(path)))


def _directions(direction: str | Mapping[str, str] | None) -> tuple[str, ...]:
    if isinstance(direction, Mapping):
        return tuple(f"{measure}={side}" for measure, side in direction.items())
    return as_tuple(direction or ())


def _labels(read: Tables, keys: Sequence[str], axis: int) -> pd.DataFrame:
    """Each scan's or each place's labels, as the user wrote them but under the usual names."""
    numbers, rows = np.unique(read.cells[:, axis], return_index=True)
    usual = {key: f"{key}ID" for key in ("subject", "session", "tract", "node")}
    names = {read.keys[key]: usual.get(key, key) for key in keys if key in read.keys}
    labels = read.given.iloc[rows[numbers >= 0]][[*names]].rename(columns=names)
    plain = {name: labels[name].cat.categories.dtype for name in labels.select_dtypes("category")}
    labels = labels.astype(plain).reset_index(drop=True)
    return labels.assign(nodeID=read.data.places.node) if "nodeID" in labels else labels


def _score_table(
    read: Tables, scans: pd.DataFrame, measures: list[str], found: np.ndarray
) -> pd.DataFrame:
    """The rows of the user's table, once for each measure."""
    places = _labels(read, ["atlas", "tract", "hemi", "node"], 1)
    scan, place = read.cells[read.cells[:, 0] >= 0].T
    labels = scans.iloc[scan].reset_index(drop=True).join(places.iloc[place].reset_index(drop=True))
    each = (
        labels.assign(
            measure=name,
            value=read.data.values[scan, read.data.measures.index(name), place],
            expected=found[0, scan, number, place],
            z=found[1, scan, number, place],
        )
        for number, name in enumerate(measures)
    )
    return pd.concat(each, ignore_index=True)
