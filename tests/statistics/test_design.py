"""What a formula and a column may hold, and which designs are refused."""

import numpy as np
import pytest

from fodbids.errors import InputError
from fodbids.statistics.formula import parse_formula
from fodbids.statistics.variables import read_variable

GROUP = ["control", "patient"] * 6
AGE = [20, 31, 45, 22, 67, 54, 33, 48, 29, 71, 38, 59]


def column(cells, **options):
    return read_variable("x", cells, [f"line {n}" for n in range(2, len(cells) + 2)], **options)


def test_terms_are_expanded_and_the_first_is_tested():
    formula = parse_formula("~ `blood group` * (age + C(site)) + sex")
    assert formula.tested == ("blood group",) and formula.grouped == {"site"}
    assert {*formula.nuisance} == {("age",), ("site",), ("sex",)}
    assert {*formula.dropped} == {("blood group", "age"), ("blood group", "site")}
    assert parse_formula("a * b", "b*a").tested == ("a", "b")


@pytest.mark.parametrize(
    "text", ["group + open('{}', 'w')", "{{open('{}', 'w')}}", "C(open('{}', 'w'))", "I(age)"]
)
def test_a_formula_runs_no_code(tmp_path, text):
    with pytest.raises(InputError, match="only names of variables"):
        parse_formula(text.format(tmp_path / "made"))
    assert not [*tmp_path.iterdir()]


def test_a_site_is_a_term_and_a_family_is_not(model):
    formula = parse_formula("group + I(age^2) + age", site="centre", family="home")
    assert formula.nuisance == (("I(age**2)",), ("age",), ("centre",))
    assert formula.variables == ["group", "age", "centre", "home"]
    table = {"group": GROUP, "centre": [1] * 12, "home": np.arange(12) // 4}
    assert model(table, "group", site="centre").formula.site is None
    with pytest.raises(InputError, match="home names 3 families"):
        model(table, "group", family="home")
    with pytest.raises(InputError, match="group is tested"):
        parse_formula("group", site="group")


@pytest.mark.parametrize(
    ("text", "test", "cause"),
    [
        ("fa ~ group", None, "Leave out the measure"),
        ("log(age)", None, "column of its own"),
        ("0 + group", None, "has '0'"),
        ("group +", None, "is not like"),
        ("group age", None, "is not like"),
        ("(group", None, "is not like"),
        ("", None, "no variable"),
        ("group + group:age", None, r"write group \* age"),
        ("group + age:age", None, r"age \+ I\(age\*\*2\)"),
        ("group + I(age**2)", None, r"without age; write age \+ I"),
        ("spline(age, 1000)", None, "has 'spline\\('"),
        ("*".join(f"v{n}" for n in range(20)), None, "over 100 terms"),
        ("(" * 5000 + "a" + ")" * 5000, None, "is not like"),
        ("group + age", "sex", "terms: group, age"),
        ("group * age", "group + age", "not one of"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_formula_that_would_not_mean_what_it_says_is_refused(text, test, cause):
    with pytest.raises(InputError, match=cause):
        parse_formula(text, test)


def test_numbers_have_points_or_commas_and_many_signs_for_none():
    found = column(["54,5", " 60 ", "\N{MINUS SIGN}1,250", "n/a", "NA", "", "#N/A"])
    np.testing.assert_array_equal(found.values, [54.5, 60, -1.25, *[np.nan] * 4])


@pytest.mark.parametrize(("cell", "cause"), [("unknown", "among numbers"), ("1,250", "thousands")])
def test_a_stray_cell_among_numbers_is_named(cell, cause):
    with pytest.raises(InputError, match=f"line 4: .*{cause}"):
        column(["54", "60", cell])


def test_spellings_of_a_level_are_one_level_and_said_to_be():
    found = column(["ALS", "als ", "Control", "ALS", "CONTROL", "Control", "None"])
    assert found.levels == ("Control", "ALS", "None")
    assert found.values.tolist() == [1, 1, 0, 1, 0, 0, 2] and len(found.warnings) == 2
    assert "different levels" in column(["M", "male", "F"]).warnings[0]


def test_the_reference_can_be_chosen():
    assert column(["ses-10", "ses-2"]).levels == ("ses-2", "ses-10")
    assert column(["ses-post", "ses-pre"]).levels == ("ses-pre", "ses-post")
    assert column(["ses-post", "ses-pre"], reference="Post").levels == ("ses-post", "ses-pre")
    with pytest.raises(InputError, match="no level 'c', only a, b"):
        column(["a", "b"], reference="c")


def test_codes_that_pass_for_numbers_are_pointed_out():
    assert "C(x)" in column(list("123123")).warnings[0]
    assert column(list("123123"), grouped=True).levels == ("1", "2", "3")
    assert "line 14: x is -999" in column([*map(str, AGE), "-999"]).warnings[0]


@pytest.mark.parametrize(
    ("more", "formula", "cause"),
    [
        ({"site": ["x", "y"] * 6}, "group + age + site", "singular: group follows from site,"),
        ({"months": 12 * np.array(AGE)}, "group + age + months", "months follows from age,"),
        ({"sex": ["F"] * 12}, "group + sex", "sex is F in every scan"),
        ({"group": ["a"] * 10 + ["b"] * 2}, "group", "group is 'b' in s010, s011, but"),
        ({"age": [f"{age} y" for age in AGE]}, "group + age", "12 levels for 12 subjects"),
        ({"age": [*AGE[:5], *["n/a"] * 7]}, "group + age", "too small: it has 5 subject"),
        (
            {"subject": np.arange(12) // 2, "session": ["a", "b"] * 6, "age": np.arange(12)},
            "session + age",
            "session follows from age.*within the subjects",
        ),
    ],
)
def test_a_singular_or_small_design_is_refused_with_its_cause(model, more, formula, cause):
    with pytest.raises(InputError, match=cause):
        model({"group": GROUP, "age": AGE} | more, formula)


def test_who_is_left_out_or_alone_is_named(model):
    table = {"group": GROUP, "age": ["", *AGE[1:]], "sex": [*"FFMMFFMMFFMW"]}
    first, second = model(table, "group + age + sex").warnings
    assert "no value of age: s000" in first and "Only s011 has sex 'W'" in second
