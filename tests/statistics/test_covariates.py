"""Curves, and a formula's columns for new people."""

import json

import numpy as np
import patsy
import pytest

from fodbids.errors import InputError
from fodbids.statistics.covariates import Covariates
from fodbids.statistics.formula import parse_formula
from fodbids.statistics.variables import Variable

AGE = np.random.default_rng(0).uniform(5, 80, 40)
PEOPLE = {"age": Variable(AGE), "sex": Variable(np.arange(40.0) % 2, ("F", "M"))}


def test_a_spline_spans_the_natural_cubic_splines_of_its_knots():
    learnt = Covariates.learn(parse_formula("spline(age, df=3)"), PEOPLE)
    knots, ages = learnt.codings["spline(age, 3)"].knots, np.linspace(-20, 120, 50)
    ours = learnt.matrix({"age": Variable(ages)})
    theirs = patsy.cr(ages, knots=knots[1:-1], lower_bound=knots[0], upper_bound=knots[-1])
    assert ours.shape == theirs.shape == (50, 4)
    assert ours @ np.linalg.lstsq(ours, theirs)[0] == pytest.approx(theirs, abs=1e-9)


@pytest.mark.parametrize("formula", ["sex * spline(age)", "age + I(age**2) + sex"])
def test_one_new_person_gets_the_row_of_a_like_one_from_the_stored_state(formula):
    learnt = Covariates.learn(parse_formula(formula), PEOPLE)
    stored = Covariates.from_state(json.loads(json.dumps(learnt.state())))
    new = {"age": Variable(np.array([AGE[7], np.nan])), "sex": Variable(np.zeros(2), ("m",))}
    known, unknown = stored.matrix(new)
    assert known == pytest.approx(learnt.matrix(PEOPLE)[7]) and np.isnan(unknown).any()
    with pytest.raises(InputError, match="sex is 'X', but the model knows only F, M"):
        stored.matrix(new | {"sex": Variable(np.zeros(2), ("X",))})


def test_a_curve_needs_numbers_and_enough_of_them():
    with pytest.raises(InputError, match="sex names groups"):
        Covariates.learn(parse_formula("spline(sex)"), PEOPLE)
    with pytest.raises(InputError, match="3 value.*too few for spline"):
        Covariates.learn(parse_formula("spline(age)"), {"age": Variable(AGE // 30)})
