"""The terms of a formula. It is parsed and never evaluated, so it can run no code."""

import re
from dataclasses import dataclass
from itertools import combinations

from fodbids.errors import InputError

Term = tuple[str, ...]
"""The names of the variables that are multiplied."""

_AS_GROUPS = re.compile(r"\bC\(\s*(`[^`]+`|[\w.]+)\s*\)")
_NOT_A_SUM_OF_PRODUCTS = re.compile(r"[\w.]+\s*\(|\*\*|[^\w\s.+*:()]|(?<![\w.])[\d.]+(?![\w.])")


@dataclass(frozen=True)
class Formula:
    """A linear model with an intercept.

    Attributes
    ----------
    nuisance : the other terms, less the `dropped` ones, which contain the `tested` term.
    grouped : the variables written as `C(name)`, whose numbers are names of groups.
    """

    text: str
    tested: Term
    nuisance: tuple[Term, ...]
    dropped: tuple[Term, ...] = ()
    grouped: frozenset[str] = frozenset()

    @property
    def test(self) -> str:
        """The tested term, as it is written."""
        return ":".join(self.tested)

    @property
    def variables(self) -> list[str]:
        """Every variable, the tested ones first."""
        return list(dict.fromkeys(name for term in (self.tested, *self.nuisance) for name in term))

    def unadjusted(self) -> "Formula":
        """The tested term without the covariates."""
        return Formula(self.test, self.tested, tuple(parts_of(self.tested)))


def parts_of(term: Term) -> list[Term]:
    """The lower terms that an interaction is made of."""
    return [part for size in range(1, len(term)) for part in combinations(term, size)]


def parse_formula(text: str, test: str | None = None) -> Formula:
    """Read a formula such as `group * session + age`. The `test` is by default its first term."""
    terms = _terms(text)
    known = {frozenset(term): term for term in terms}
    for term in terms:
        if lacking := [part for part in parts_of(term) if frozenset(part) not in known]:
            raise InputError(
                f"the formula has {':'.join(term)} without {':'.join(lacking[0])}; "
                f"write {' * '.join(term)}"
            )
    tested = known.get(frozenset().union(*_terms(test))) if test else terms[0]
    if tested is None or "+" in (test or ""):
        offered = ", ".join(map(":".join, terms))
        raise InputError(f"the test {test!r} is not one of the formula's terms: {offered}")
    return Formula(
        " ".join(text.split()),
        tested,
        tuple(term for term in terms if not {*tested} <= {*term}),
        tuple(term for term in terms if {*tested} < {*term}),
        frozenset(name.strip("`") for name in _AS_GROUPS.findall(text)),
    )


def _terms(text: str) -> list[Term]:
    import formulaic
    from formulaic.errors import FormulaicError

    plain = _AS_GROUPS.sub(r"\1", re.sub(r"^\s*~?\s*(1\s*\+)?", "", " ".join(text.split())))
    if odd := _NOT_A_SUM_OF_PRODUCTS.search(re.sub(r"`[^`]+`", "name", plain)):
        raise InputError(
            f"the formula {text!r} has {odd[0]!r}, but may hold only names of variables, C(name), "
            "+, * and :, as in 'group * session + age'. Leave out the measure, and give a "
            "transformed variable a column of its own"
        )
    try:
        parsed = formulaic.SimpleFormula(
            formulaic.Formula(plain, _ordering="none"), _ordering="none"
        )
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f"the formula {text!r} is not like 'group + age + sex'") from error
    terms = [tuple(factor.expr for factor in term.factors) for term in parsed if term.degree]
    if not terms:
        raise InputError("the formula names no variable")
    return terms
