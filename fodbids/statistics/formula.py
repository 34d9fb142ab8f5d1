"""The terms of a formula. It is parsed and never evaluated, so it can run no code."""

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations

from fodbids.errors import InputError

Term = tuple[str, ...]
"""The factors that are multiplied: names of variables, or curves such as `I(age**2)`."""

_NAME = r"`[^`]+`|[\w.]+"
_FACTOR = re.compile(
    rf"C\(\s*(?P<grouped>{_NAME})\s*\)"
    rf"|I\(\s*(?P<raised>{_NAME})\s*(?:\*\*|\^)\s*(?P<power>[2-4])\s*\)"
    rf"|(?:spline|ns|cr|bs)\(\s*(?P<bent>{_NAME})\s*(?:,\s*(?:df\s*=\s*)?(?P<df>[2-9]|10)\s*)?\)"
    rf"|(?![\d.]+(?![\w.]))(?P<plain>{_NAME})(?![\w.]|\s*\()"
)
_NOT_A_SUM_OF_PRODUCTS = re.compile(r"[\w.]+\s*\(|\*\*|[\w.]+|[^\s+*:()\0]")
_POWER = re.compile(r"I\((.+)\*\*(\d)\)")
_SPLINE = re.compile(r"spline\((.+), (\d+)\)")
_SPLINE_DF = 4  # enough for the rise, peak and fall of a lifespan
_MOST_TERMS = 100


@dataclass(frozen=True)
class Factor:
    """A `variable` as it stands, raised to a `power`, or as a spline with `df` coefficients."""

    variable: str
    power: int = 1
    df: int = 0

    @classmethod
    def of(cls, text: str) -> "Factor":
        """From one of a `Term`."""
        if found := _POWER.fullmatch(text):
            return cls(found[1], power=int(found[2]))
        if found := _SPLINE.fullmatch(text):
            return cls(found[1], df=int(found[2]))
        return cls(text)

    def __str__(self) -> str:
        if self.df:
            return f"spline({self.variable}, {self.df})"
        return f"I({self.variable}**{self.power})" if self.power > 1 else self.variable


@dataclass(frozen=True)
class Formula:
    """A linear model with an intercept.

    Attributes
    ----------
    nuisance : the other terms, less the `dropped` ones, which contain the `tested` term.
    grouped : the variables whose numbers are names of groups, as those written `C(name)`.
    site : the variable within whose levels subjects are permuted. It is a term too.
    family : the variable whose levels are sets of relatives.
    """

    text: str
    tested: Term
    nuisance: tuple[Term, ...]
    dropped: tuple[Term, ...] = ()
    grouped: frozenset[str] = frozenset()
    site: str | None = None
    family: str | None = None

    @property
    def test(self) -> str:
        """The tested term, as it is written."""
        return ":".join(self.tested)

    @property
    def factors(self) -> list[str]:
        """Those of the model's terms, the tested ones first."""
        return list(dict.fromkeys(name for term in (self.tested, *self.nuisance) for name in term))

    @property
    def predictors(self) -> list[str]:
        """The variables of the `factors`."""
        return variables_of(self.factors)

    @property
    def variables(self) -> list[str]:
        """All that must be read: the `predictors`, and the family."""
        return list(dict.fromkeys([*self.predictors, *filter(None, [self.family])]))

    def unadjusted(self) -> "Formula":
        """The tested term without the covariates, sites and families."""
        return Formula(self.test, self.tested, tuple(parts_of(self.tested)))

    def without(self, name: str) -> "Formula":
        """With no covariate that holds this variable."""
        kept = tuple(term for term in self.nuisance if name not in variables_of(term))
        return replace(self, nuisance=kept, site=None if name == self.site else self.site)


def variables_of(factors: Iterable[str]) -> list[str]:
    """The variables that some factors are made from."""
    return list(dict.fromkeys(Factor.of(text).variable for text in factors))


def parts_of(term: Term) -> list[Term]:
    """The lower terms that an interaction is made of."""
    return [part for size in range(1, len(term)) for part in combinations(term, size)]


def parse_formula(
    text: str, test: str | None = None, site: str | None = None, family: str | None = None
) -> Formula:
    """Read a formula such as `group * session + age`. The `test` is by default its first term."""
    terms = _terms(text)
    known = {frozenset(term): term for term in terms}
    for term in terms:
        _require_lower_terms(term, set(known))
    tested = known.get(frozenset().union(*_terms(test))) if test else terms[0]
    if tested is None or "+" in (test or ""):
        offered = ", ".join(map(":".join, terms))
        raise InputError(f"the test {test!r} is not one of the formula's terms: {offered}")
    site = site and next((t[0] for t in terms if ":".join(t).lower() == site.lower()), site)
    if tested == (site,):
        raise InputError(f"{site} is tested, so it cannot be the site too; leave out --site")
    if family in variables_of([*(name for term in terms for name in term), site or ""]):
        raise InputError(f"{family} names the families, so it cannot be a term or the site too")
    terms += [(site,)] if site and (site,) not in terms else []
    grouped = [(found["grouped"] or "").strip("`") for found in _FACTOR.finditer(text)]
    return Formula(
        " ".join(text.split()),
        tested,
        tuple(term for term in terms if not {*tested} <= {*term}),
        tuple(term for term in terms if {*tested} < {*term}),
        frozenset(filter(None, [*grouped, site, family])),
        site or None,
        family or None,
    )


def _require_lower_terms(term: Term, known: set[frozenset[str]]) -> None:
    """Without them, a term's meaning would hang on where a scale has its zero."""
    for left_out in term if len(term) > 1 else ():
        if frozenset(part := [name for name in term if name != left_out]) not in known:
            raise InputError(
                f"the formula has {':'.join(term)} without {':'.join(part)}; "
                f"write {' * '.join(term)}"
            )
    factor = Factor.of(term[0])
    lower = [str(Factor(factor.variable, power)) for power in range(1, factor.power)]
    if lacking := [name for name in lower if frozenset([name]) not in known]:
        raise InputError(
            f"the formula has {factor} without {lacking[0]}; write {' + '.join(lower)} + {factor}"
        )


def _terms(text: str) -> list[Term]:
    plain = re.sub(r"^\s*~?\s*(1\s*\+)?", "", " ".join(text.replace("\0", "?").split()))
    factors = [str(_factor(found)) for found in _FACTOR.finditer(plain)]
    frame = _FACTOR.sub("\0", plain)
    if odd := _NOT_A_SUM_OF_PRODUCTS.search(frame):
        raise InputError(
            f"the formula {text[:200]!r} has {odd[0]!r}, but may hold only names of variables, "
            "C(name), I(name**2), spline(name, 4), +, * and :, as in 'group * session + age'. "
            "Leave out the measure, and give any other transform a column of its own"
        )
    if not factors:
        raise InputError("the formula names no variable")
    _require_few(len(factors))
    # With numbers for the factors, and an operator that binds as `:` does, it is arithmetic.
    arithmetic = frame.replace(":", "**").replace("\0", " {} ").format(*range(len(factors)))
    try:
        return _expand(ast.parse(arithmetic.strip(), mode="eval").body, factors)
    except (SyntaxError, RecursionError, MemoryError):
        raise InputError(f"the formula {text[:200]!r} is not like 'group + age + sex'") from None


def _factor(found: re.Match[str]) -> Factor:
    name = (found["grouped"] or found["raised"] or found["bent"] or found["plain"]).strip("`")
    df = int(found["df"] or _SPLINE_DF) if found["bent"] else 0
    return Factor(name, int(found["power"] or 1), df)


def _expand(node: ast.expr, factors: list[str]) -> list[Term]:
    if isinstance(node, ast.Constant) and isinstance(node.value, int):
        return [(factors[node.value],)]
    if not isinstance(node, ast.BinOp):
        raise SyntaxError
    left, right = _expand(node.left, factors), _expand(node.right, factors)
    terms = [] if isinstance(node.op, ast.Pow) else left + right
    if not isinstance(node.op, ast.Add):
        if twice := [name for a in left for b in right for name in a if name in b]:
            raise InputError(
                f"the formula multiplies {twice[0]} by itself; for a curve, write "
                f"{twice[0]} + I({twice[0]}**2)"
            )
        terms += [a + b for a in left for b in right]
    distinct: dict[frozenset[str], Term] = {}
    for term in terms:
        distinct.setdefault(frozenset(term), term)
    _require_few(len(distinct))
    return list(distinct.values())


def _require_few(count: int) -> None:
    if count > _MOST_TERMS:
        raise InputError(
            f"the formula has over {_MOST_TERMS} terms; join covariates by +, since * adds all "
            "their interactions"
        )
