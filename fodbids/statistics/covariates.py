"""How variables become a model's columns: learnt from some people, and applied to any."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from fodbids.errors import InputError
from fodbids.statistics.formula import Factor, Formula, Term
from fodbids.statistics.variables import Variable, level_key, listed

_OUTER_KNOTS = 0.05  # a spline is straight in this share at each end, where few people hold it


@dataclass(frozen=True)
class Coding:
    """One factor's columns.

    Groups have one for each of the `levels` but the first. A number has its distance from the
    `centre`, raised to a `power`; or with `knots`, a natural cubic spline whose coefficients are
    its heights at the later knots above the first.
    """

    variable: str
    levels: tuple[str, ...] = ()
    centre: float = 0.0
    power: int = 1
    knots: tuple[float, ...] = ()

    @classmethod
    def learn(cls, text: str, variable: Variable) -> "Coding":
        """For a factor of a formula, from people of whom some have a value."""
        factor, values = Factor.of(text), variable.values[np.isfinite(variable.values)]
        if variable.levels:
            if text != factor.variable:
                raise InputError(f"{text} needs a number, but {factor.variable} names groups")
            return cls(factor.variable, variable.levels)
        if (count := len(np.unique(values))) <= max(factor.df, factor.power) > 1:
            raise InputError(f"{factor.variable} has {count} value(s), too few for {text}")
        shares = np.linspace(_OUTER_KNOTS, 1 - _OUTER_KNOTS, factor.df and factor.df + 1)
        if not np.diff(knots := np.quantile(values, shares)).all():  # many people share a value
            knots = np.quantile(np.unique(values), shares)
        return cls(factor.variable, (), float(values.mean()), factor.power, tuple(knots.tolist()))

    @property
    def labels(self) -> list[str]:
        """What each column's coefficient is."""
        if steps := self.levels or [f"{knot:.4g}" for knot in self.knots]:
            return [f"{self.variable}: {step} vs {steps[0]}" for step in steps[1:]]
        return [str(Factor(self.variable, self.power))]

    def columns(self, variable: Variable) -> np.ndarray:
        """(N, C), NaN for those without a value. A level that was not learnt is refused."""
        known = np.isfinite(variable.values)
        columns = np.full((len(known), len(self.labels)), np.nan)
        if self.levels:
            columns[known] = self._places(variable.take(known))[:, None] == range(
                1, len(self.levels)
            )
        elif variable.levels:
            raise InputError(f"{self.variable} must be a number, not {listed(variable.levels, 3)}")
        elif self.knots:
            spline = CubicSpline(self.knots, np.eye(len(self.knots))[:, 1:], bc_type="natural")
            inner = (values := variable.values[known]).clip(self.knots[0], self.knots[-1])
            columns[known] = spline(inner) + spline(inner, 1) * (values - inner)[:, None]
        else:
            columns[:, 0] = (variable.values - self.centre) ** self.power
        return columns

    def _places(self, variable: Variable) -> np.ndarray:
        names = variable.levels or tuple(f"{value:.12g}" for value in variable.values)
        places = {level_key(level): place for place, level in enumerate(self.levels)}
        if unknown := [name for name in names if level_key(name) not in places]:
            raise InputError(
                f"{self.variable} is {unknown[0]!r}, but the model knows only {listed(self.levels)}"
            )
        found = np.array([places[level_key(name)] for name in names], int)
        return found[variable.values] if variable.levels else found


@dataclass(frozen=True)
class Covariates:
    """A formula's `terms`, and the `codings` of their factors."""

    terms: tuple[Term, ...]
    codings: Mapping[str, Coding]

    @classmethod
    def learn(cls, formula: Formula, variables: Mapping[str, Variable]) -> "Covariates":
        """Take centres, knots and levels from some people. Every term counts, tested or not."""
        terms = (formula.tested, *formula.nuisance, *formula.dropped)
        factors = dict.fromkeys(text for term in terms for text in term)
        return cls(terms, {f: Coding.learn(f, variables[Factor.of(f).variable]) for f in factors})

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Covariates":
        """What `state` gave."""
        codings = {
            text: Coding(**own | {"levels": tuple(own["levels"]), "knots": tuple(own["knots"])})
            for text, own in state["codings"].items()
        }
        return cls(tuple(map(tuple, state["terms"])), codings)

    def state(self) -> dict[str, Any]:
        """All of it, in types that JSON holds."""
        return asdict(self)

    def matrix(self, variables: Mapping[str, Variable]) -> np.ndarray:
        """(N, P) for any people: the intercept, and then each term's `columns`."""
        return np.hstack([self.columns(term, variables) for term in [(), *self.terms]])

    def columns(self, term: Term, variables: Mapping[str, Variable]) -> np.ndarray:
        """(N, C), with the last factor's columns running fastest."""
        columns = np.ones((len(next(iter(variables.values())).values), 1))
        for coding in map(self.codings.__getitem__, term):
            own = coding.columns(variables[coding.variable])
            columns = (columns[:, :, None] * own[:, None]).reshape(len(columns), -1)
        return columns

    def labels(self, term: Term) -> list[dict[str, str]]:
        """What each factor is in each of the `columns`."""
        steps = product(*(self.codings[text].labels for text in term))
        return [dict(zip(term, each, strict=True)) for each in steps]
