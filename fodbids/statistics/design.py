"""From a formula and the scans' variables to linear models with one row for each subject.

A subject's scans are not independent, so they are first summed up in one value: their mean, or
if the tested term changes within subjects, their difference or slope. The same weights are applied
to the design, so that the coefficients keep their meaning.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress, product

import numpy as np
from scipy import linalg, sparse

from fodbids.errors import InputError
from fodbids.statistics.covariates import Covariates
from fodbids.statistics.formula import Factor, Formula, Term, parts_of, variables_of
from fodbids.statistics.variables import Variable, listed

Visit = tuple[str, str]
"""A subject and a session, which is empty if there are none."""

LEAST_SUBJECTS = 3  # in each tested group, and beyond the model's coefficients
_LEAST_FAMILIES = 6
_NEGLIGIBLE = 1e-7
_DECISIVE = 0.5  # one subject's share of the information on the effect


@dataclass(frozen=True, eq=False)
class Design:
    """A model of N subjects.

    Attributes
    ----------
    contrasts : what each of the Q coefficients of `tested`, (N, Q), stands for.
    nuisance : (N, K) orthonormal columns that span the other terms.
    groups : (N,) the subjects' levels in the tested term; empty text if it has none.
    sites, families : (N,) numbers from 0. Without sites all have 0, and without relatives each
        has its own. Scans at several sites make a subject's site that combination.
    within : whether the values are changes within subjects.
    levels : whether the contrasts are of one variable's levels against its reference.
    paired : whether the effect is that change itself, which no order of the subjects alters.
    pooling : (R, scans) joins the scans that the formula does not tell apart. Sessions count alike.
    weights : (N, R) makes a subject's value from those pooled ones.
    """

    subjects: tuple[str, ...]
    contrasts: tuple[str, ...]
    tested: np.ndarray
    nuisance: np.ndarray
    groups: np.ndarray
    sites: np.ndarray
    families: np.ndarray
    within: bool
    levels: bool
    paired: bool
    pooling: sparse.csr_array
    weights: sparse.csr_array

    @property
    def related(self) -> bool:
        """Whether any family has several members."""
        return bool(self.families.max() + 1 < len(self.families))

    def reduce(self, values: np.ndarray) -> np.ndarray:
        """(N, T) from the scans' (scans, T) values. NaN stays where a needed session has none."""
        return self.reduce_with_levels(values)[0]

    def reduce_with_levels(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, and the means of the sessions that each change is between."""
        present = np.isfinite(values)
        with np.errstate(invalid="ignore"):
            pooled = self.pooling @ np.where(present, values, 0) / (self.pooling @ present)
        reduced, shares = self.weights @ pooled, abs(self.weights)
        return reduced, shares @ pooled / shares.sum(1)[:, None] if self.within else reduced

    def basis(self) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal (N, K + Q) columns, and the (Q, Q) map from the last Q to the effects."""
        own, scale = np.linalg.qr(_without(self.tested, self.nuisance))
        signs = np.sign(scale.diagonal())
        return np.hstack([self.nuisance, own * signs]), np.linalg.inv(scale * signs[:, None])


@dataclass(frozen=True, eq=False)
class Model:
    """The `designs` of a formula: one, or one for each later level of a term within subjects.

    `used` marks the scans that have every variable, and `variables` are of those alone. The
    `formula` lacks a site that all of them share.
    """

    formula: Formula
    designs: tuple[Design, ...]
    used: np.ndarray
    variables: Mapping[str, Variable]
    covariates: Covariates
    warnings: tuple[str, ...]


def build_model(
    formula: Formula, variables: Mapping[str, Variable], visits: Sequence[Visit]
) -> Model:
    """The model of some scans. One that is singular or too small raises `InputError`."""
    used, warnings = _complete(formula, variables, visits)
    for name in formula.predictors:
        if (alone := _unshared(formula, name, variables, visits, used)).any():
            used &= ~alone
            warnings.append(
                f"Not every group has {name} {listed(variables[name].take(alone).levels)}, so "
                f"those {alone.sum()} scans are left out."
            )
        if (alone.any() or name == formula.site) and not np.ptp(variables[name].values[used]):
            formula = formula.without(name)
    scans = _Scans(formula, variables, visits, used)
    _check_variables(formula, scans)
    changing = tuple(text for text in formula.tested if scans.changes(Factor.of(text).variable))
    parts = range(scans.columns(changing).shape[1])
    designs = tuple(_design(formula, scans, changing, part) for part in parts)
    for design in designs:
        warnings += _doubts(formula, design, scans)
    said = tuple(dict.fromkeys(warnings))
    return Model(formula, designs, used, scans.variables, scans.covariates, said)


class _Scans:
    """The used scans' variables in R rows: one for a subject's scans that have the same values."""

    def __init__(
        self,
        formula: Formula,
        variables: Mapping[str, Variable],
        visits: Sequence[Visit],
        used: np.ndarray,
    ) -> None:
        self.variables = {name: variables[name].take(used) for name in formula.predictors}
        visits = [*compress(visits, used)]
        self.names, subject = np.unique([subject for subject, _ in visits], return_inverse=True)
        visit = np.unique(visits, axis=0, return_inverse=True)[1]
        values = [  # the runs of a session differ in figures such as motion
            v.values if v.levels else (np.bincount(visit, v.values) / np.bincount(visit))[visit]
            for v in self.variables.values()
        ]
        rows, row = np.unique(np.column_stack([subject, *values]), axis=0, return_inverse=True)
        self.subject = rows[:, 0].astype(int)
        self.values = dict(zip(self.variables, rows[:, 1:].T, strict=True))
        marks = (1 / np.bincount(visit)[visit], (row, np.flatnonzero(used)))
        self.pooling = sparse.csr_array(marks, (len(rows), len(used)))
        self.rows = np.split(np.arange(len(rows)), np.flatnonzero(np.diff(self.subject)) + 1)
        self._pooled = {n: Variable(self.values[n], v.levels) for n, v in self.variables.items()}
        self.covariates = Covariates.learn(replace(formula, dropped=()), self._pooled)
        self.families = np.arange(len(self.names))
        if formula.family:
            self._join_relatives(formula.family, variables[formula.family].values[used], subject)

    def _join_relatives(self, name: str, codes: np.ndarray, subject: np.ndarray) -> None:
        """A subject without a value has no relatives."""
        known = np.isfinite(codes)
        given = len(self.names) + codes[known].astype(int)
        self.families[subject[known]] = given
        if len(torn := subject[known][self.families[subject[known]] != given]):
            raise InputError(f"{self.names[torn[0]]} has more than one value of {name}")

    def changes(self, name: str) -> bool:
        steps = np.abs(np.diff(self.values[name]))[np.diff(self.subject) == 0]
        return bool((steps > _NEGLIGIBLE * self.values[name].std()).any())

    def columns(self, term: Term) -> np.ndarray:
        return self.covariates.columns(term, self._pooled)


def _unshared(
    formula: Formula,
    name: str,
    variables: Mapping[str, Variable],
    visits: Sequence[Visit],
    used: np.ndarray,
) -> np.ndarray:
    """The scans at those levels of a covariate, such as a follow-up, that a tested group lacks.

    In a subject's mean, their effect could not be told from that of the group.
    """
    none, tested = np.zeros_like(used), variables_of(formula.tested)
    if name in tested or not all(variables[each].levels for each in (name, *tested)):
        return none
    subject = np.unique([subject for subject, _ in visits], return_inverse=True)[1][used]
    cells = np.column_stack([variables[each].values[used] for each in tested])
    group, level = np.unique(cells, axis=0, return_inverse=True)[1], variables[name].values[used]
    count = len({*subject})
    changes = [len({*zip(subject, own, strict=True)}) > count for own in (group, level)]
    shared = set.intersection(*({*level[group == each]} for each in range(group.max() + 1)))
    if changes != [False, True] or not shared:
        return none
    # Whoever has no scan at a shared level is kept, as in a design without repeats.
    own = np.isin(level, [*shared])
    none[used] = ~own & np.isin(subject, subject[own])
    return none


def _complete(
    formula: Formula, variables: Mapping[str, Variable], visits: Sequence[Visit]
) -> tuple[np.ndarray, list[str]]:
    used, warnings = np.ones(len(visits), bool), []
    for name in formula.variables:
        lacking = np.isnan(variables[name].values)
        if lacking.all():
            raise InputError(f"no scan has a value of {name}")
        if name == formula.family:
            continue
        if who := sorted({" ".join(visit).strip() for visit in compress(visits, lacking)}):
            warnings.append(f"Left out for having no value of {name}: {listed(who)}.")
        used &= ~lacking
    if not used.any():
        raise InputError(f"no scan has a value of each of {', '.join(formula.predictors)}")
    return used, warnings


def _check_variables(formula: Formula, scans: _Scans) -> None:
    """Refuse a term that is constant, or that others add up to."""
    for name, variable in scans.variables.items():
        if not np.ptp(variable.values):
            value = variable.levels[0] if variable.levels else f"{variable.values[0]:g}"
            raise InputError(f"{name} is {value} in every scan; take it out of the formula")
        most = max(len(scans.names) / 2, LEAST_SUBJECTS)
        if len(variable.levels) > most and not scans.changes(name):
            raise InputError(
                f"{name} has {len(variable.levels)} levels for {len(scans.names)} subjects "
                f"({listed(variable.levels, 4)}); if it is a number, write it as one"
            )
    terms = sorted([*formula.nuisance, formula.tested], key=len)
    widths = {text: len(coding.labels) for text, coding in scans.covariates.codings.items()}
    size = 1 + sum(math.prod(widths[text] for text in term) for term in terms)
    _require_subjects(len(scans.subject), size, spare=0)
    blocks = {term: scans.columns(term) for term in [(), *terms]}
    for place, term in enumerate(terms):
        _require_own_effect(term, blocks[term], {t: blocks[t] for t in [(), *terms[:place]]})


def _design(formula: Formula, scans: _Scans, changing: Term, part: int) -> Design:
    weights, subjects = _weights(scans, changing, part)
    wanted = scans.covariates.labels(changing)[part].items()
    labels = scans.covariates.labels(formula.tested)
    chosen = np.array([wanted <= label.items() for label in labels])

    def reduced(columns: np.ndarray) -> np.ndarray:
        summed = weights @ columns
        return summed * (np.abs(summed) > _NEGLIGIBLE * np.abs(columns).max(0))

    tested = reduced(scans.columns(formula.tested)[:, chosen])
    others = {term: reduced(scans.columns(term)) for term in [(), *formula.nuisance]}
    sites, paired = _sites(formula, scans, subjects), changing == formula.tested
    if formula.site and not paired and formula.site not in formula.tested:
        # Each site has its own mean or, where changes are compared, its own change.
        own = reduced(scans.columns(changing)[:, [part]]) * (sites[:, None] == np.unique(sites))
        others[formula.site,] = np.hstack([others[formula.site,], own])
    nuisance = span(np.hstack(list(others.values())))
    families = np.unique(scans.families[subjects], return_inverse=True)[1]
    if formula.family and families.max() + 1 < _LEAST_FAMILIES:
        raise InputError(
            f"the design is too small: {formula.family} names {families.max() + 1} families, but "
            f"{_LEAST_FAMILIES} are needed; if it names sites, use --site"
        )
    try:
        _require_subjects(len(subjects), nuisance.shape[1] + tested.shape[1], LEAST_SUBJECTS)
        groups = _groups(scans, [n for n in formula.tested if n not in changing], subjects)
        _require_own_effect(formula.tested, tested, others)
    except InputError as error:
        if not changing:
            raise
        raise InputError(
            f"{error}. {':'.join(changing)} changes between sessions, so it is tested within the "
            "subjects in whom it does; to compare people, use one session of each"
        ) from None
    contrasts = tuple(" × ".join(own.values()) for own in labels if wanted <= own.items())
    return Design(
        tuple(scans.names[subjects].tolist()),
        contrasts,
        tested,
        nuisance,
        groups,
        sites,
        families,
        bool(changing),
        len(formula.tested) == 1 and bool(scans.covariates.codings[formula.test].levels),
        paired,
        scans.pooling,
        weights,
    )


def _sites(formula: Formula, scans: _Scans, subjects: list[int]) -> np.ndarray:
    if not formula.site:
        return np.zeros(len(subjects), int)
    visited = [str(np.unique(scans.values[formula.site][scans.rows[each]])) for each in subjects]
    return np.unique(visited, return_inverse=True)[1]


def _groups(scans: _Scans, names: Sequence[str], subjects: list[int]) -> np.ndarray:
    """Some subjects' levels in variables that do not change. A small group is refused."""
    levels = {name: own for name in names if (own := scans.covariates.codings[name].levels)}
    firsts = [scans.rows[subject][0] for subject in subjects]
    groups = np.array(
        [" ".join(own[int(scans.values[n][row])] for n, own in levels.items()) for row in firsts]
    )
    for group in map(" ".join, product(*levels.values())):
        if len(who := scans.names[subjects][groups == group].tolist()) < LEAST_SUBJECTS:
            raise InputError(
                f"the design is too small: {' '.join(levels)} is {group!r} in "
                f"{listed(who) or 'nobody'}, but a tested group needs {LEAST_SUBJECTS} subjects"
            )
    return groups


def _weights(scans: _Scans, changing: Term, part: int) -> tuple[sparse.csr_array, list[int]]:
    """Weights for each subject's mean, or for its change with one column of `changing`.

    The latter have one length in all subjects, so that every value is as noisy as the next.
    """
    columns = scans.columns(changing)
    lower = [scans.columns(term) for term in [(), *parts_of(changing)]]
    others = np.hstack([*lower, np.delete(columns, part, 1)])
    weights = np.zeros(len(columns))
    for rows in scans.rows:
        if not changing:
            weights[rows] = 1 / len(rows)
            continue
        own = _without(columns[rows, part], span(others[rows]))
        own[np.abs(own) < _NEGLIGIBLE * columns[:, part].std()] = 0
        if own.any():  # for two sessions, the later minus the earlier
            weights[rows] = own * np.sqrt(2) / np.linalg.norm(own)
    rows = np.flatnonzero(weights)
    subjects, places = np.unique(scans.subject[rows], return_inverse=True)
    shape = (len(subjects), len(weights))
    return sparse.csr_array((weights[rows], (places, rows)), shape), subjects.tolist()


def _require_subjects(count: int, coefficients: int, spare: int) -> None:
    if count < coefficients + spare:
        raise InputError(
            f"the design is too small: it has {count} subject(s), and its {coefficients} "
            f"coefficient(s) need {coefficients + LEAST_SUBJECTS}"
        )


def _require_own_effect(term: Term, columns: np.ndarray, others: dict[Term, np.ndarray]) -> None:
    def is_hidden_by(terms: Sequence[Term]) -> bool:
        others_span = span(np.hstack([others[each] for each in [(), *terms]]))
        sizes = np.linalg.norm(columns, axis=0) + 1e-300
        return linalg.svdvals(_without(columns / sizes, others_span)).min() < 100 * _NEGLIGIBLE

    culprits = [other for other in others if other]
    if not is_hidden_by(culprits):
        return
    for other in culprits.copy():
        if is_hidden_by(fewer := [each for each in culprits if each != other]):
            culprits = fewer
    name, named = ":".join(term), " and ".join(map(":".join, culprits))
    cause = f"follows from {named}" if culprits else "has a combination of levels that nobody has"
    raise InputError(f"the design is singular: {name} {cause}, so its effect cannot be told apart")


def _doubts(formula: Formula, design: Design, scans: _Scans) -> list[str]:
    doubts = []
    if single := sorted(set(scans.names.tolist()) - set(design.subjects)):
        doubts.append(
            f"{formula.test} is tested within subjects, which leaves out those without the "
            f"sessions for it: {listed(single)}."
        )
    shares = (design.basis()[0][:, design.nuisance.shape[1] :] ** 2).sum(1)
    if shares.max() > _DECISIVE:
        who = design.subjects[shares.argmax()]
        doubts.append(f"The effect of {formula.test} rests mostly on {who}; check its values.")
    for name, variable in scans.variables.items():
        for place, level in enumerate(variable.levels):
            if len(who := set(scans.subject[scans.values[name] == place])) == 1:
                doubts.append(
                    f"Only {scans.names[who.pop()]} has {name} {level!r}; is it misspelt?"
                )
    for term in formula.dropped:
        doubts.append(
            f"{formula.test} is tested as a main effect, so {':'.join(term)} is left out of the "
            "model. Test that interaction by its own name."
        )
    return doubts


def span(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns for what some columns of any sizes span."""
    sizes = np.linalg.norm(columns, axis=0)
    if not sizes.any():
        return columns[:, :0]
    return linalg.orth(columns[:, sizes > 0] / sizes[sizes > 0], _NEGLIGIBLE)


def _without(columns: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return columns - basis @ (basis.T @ columns)
