"""Effects against statsmodels, and permutations against a plain loop."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.multitest import multipletests

from fodbids.core.parallel import Workers
from fodbids.statistics.guard import guard
from fodbids.statistics.linear import estimate
from fodbids.statistics.permutation import Exchanges, null_maxima


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def people(rng):
    return pd.DataFrame(
        {
            "group": ["control", "patient"] * 15,
            "stage": list("abc") * 10,
            "site": ["x"] * 14 + ["y"] * 14 + ["z"] * 2,
            "age": rng.uniform(20, 80, 30),
        }
    )


@pytest.fixture
def gappy(rng):
    values = rng.normal(5, 1, (30, 6))
    values[:, 2:][rng.random((30, 4)) < 0.2] = np.nan
    values[-2:, 5] = np.nan  # all of one site
    return values


@pytest.fixture
def visits(rng):
    table = pd.DataFrame({"subject": np.repeat([f"s{n:02}" for n in range(12)], 2)})
    table["session"], table["group"] = ["a", "b"] * 12, ["control"] * 12 + ["patient"] * 12
    table["motion"], table["years"] = rng.random(24), rng.random(24) + [60, 61] * 12
    table["y"] = np.repeat(rng.normal(0, 5, 12), 2) + rng.normal(size=24)
    return table


def assert_same(columns, place, fit, name):
    low, high = fit.conf_int().loc[name]
    theirs = [fit.params[name], low, high, fit.tvalues[name], fit.pvalues[name], fit.df_resid]
    ours = [columns[key][place] for key in ("effect", "low", "high", "t", "p", "df")]
    assert ours == pytest.approx(theirs, rel=1e-6)


@pytest.mark.parametrize(
    ("formula", "test", "name"),
    [
        ("group + age + site", "group", "group[T.patient]"),
        ("group + age + site", "age", "age"),
        ("group * age + site", "age:group", "group[T.patient]:age"),
    ],
)
def test_effects_are_statsmodels_with_the_subjects_of_each_test(
    run, people, gappy, formula, test, name
):
    (effect,) = run(people, formula, gappy, test).effects
    for place, y in enumerate(gappy.T):
        fit = smf.ols(f"y ~ {formula}", people.assign(y=y).dropna()).fit()
        assert_same(effect.columns, place, fit, name)
        assert effect.columns["n"][place] == fit.nobs
    fdr = multipletests(effect.columns["p"], method="fdr_bh")[1]
    assert effect.columns["p_fdr"] == pytest.approx(fdr)


def test_the_groups_means_are_adjusted_to_the_subjects_of_each_test(run, people, gappy):
    _, _, third = run(people, "stage + age", gappy).effects
    there = people.assign(y=gappy[:, 3]).dropna()
    fit = smf.ols("y ~ stage + age", there).fit()
    theirs = [there.y.mean(), *(fit.predict(there.assign(stage=own)).mean() for own in "ac")]
    ours = [third.columns[name][3] for name in ("mean", "mean_reference", "mean_level")]
    assert ours == pytest.approx(theirs)


def test_a_square_is_statsmodels(run, people, gappy):
    (effect,) = run(people, "group + age + I(age ** 2)", gappy).effects
    fit = smf.ols("y ~ group + age + I(age**2)", people.assign(y=gappy[:, 0])).fit()
    assert_same(effect.columns, 0, fit, "group[T.patient]")


def test_several_groups_get_an_f_test_and_no_contrast_outdoes_it(run, model, people, gappy):
    gappy[people.stage == "c", 3] += 3
    whole, second, third = run(people, "stage + age", gappy).effects
    (design,) = model(people, "stage + age").designs
    unguarded = ~guard(design, estimate(design, gappy), 0.05).guarded
    assert unguarded.any()
    for place, y in enumerate(gappy.T):
        fit = smf.ols("y ~ stage + age", people.assign(y=y)).fit()
        theirs = anova_lm(fit, typ=2).loc["stage", ["F", "PR(>F)"]]
        assert whole.columns["p"][place] >= 0.999 * theirs["PR(>F)"]
        if unguarded[place]:
            assert [whole.columns[key][place] for key in "fp"] == pytest.approx([*theirs])
            assert_same(third.columns, place, fit, "stage[T.c]")
    assert third.contrast == "stage: c vs a"
    assert third.columns["p_fwe"][3] < 0.05 < 0.5 < second.columns["p_fwe"][3]
    assert (third.columns["p_fwe"] >= whole.columns["p_fwe"]).all()


@pytest.mark.parametrize(
    ("formula", "test", "theirs", "name"),
    [
        ("session + motion + group", "session", "session + motion", "session[T.b]"),
        ("years", "years", "years", "years"),
        ("group * session", "group:session", "session + later_patient", "later_patient"),
    ],
)
def test_two_sessions_are_the_model_with_a_level_for_each_subject(
    run, visits, formula, test, theirs, name
):
    visits["later_patient"] = 1.0 * ((visits.session == "b") & (visits.group == "patient"))
    found = run(visits, formula, visits[["y"]], test)
    assert_same(found.effects[0].columns, 0, smf.ols(f"y ~ subject + {theirs}", visits).fit(), name)
    assert found.effects[0].columns["n"] == 12


@pytest.mark.parametrize("formula", ["group", "group * session"])
def test_sessions_and_runs_are_never_more_people(run, visits, formula):
    means = visits.groupby(["subject", "group"], as_index=False).y.mean()
    with_a_second_run = pd.concat([visits, visits[:1]])
    found = run(with_a_second_run, formula, with_a_second_run[["y"]], "group")
    fit = smf.ols("y ~ group", means).fit()
    assert_same(found.effects[0].columns, 0, fit, "group[T.patient]")


def test_each_later_session_is_paired_with_the_first_in_those_who_have_both(run, rng):
    table = pd.DataFrame({"subject": np.repeat(range(10, 19), 3), "session": list("abc") * 9})
    y = rng.normal(size=(9, 3))
    second, third = run(table[:-1], "session", y.reshape(-1, 1)[:-1]).effects
    assert second.columns["t"] == pytest.approx(stats.ttest_rel(y[:, 1], y[:, 0]).statistic)
    assert third.columns["t"] == pytest.approx(stats.ttest_rel(y[:8, 2], y[:8, 0]).statistic)


def test_each_later_session_raises_the_others_family_wise_p(run, rng):
    table = pd.DataFrame({"subject": np.repeat(range(10, 22), 3), "session": list("abc") * 12})
    y = rng.normal(size=(36, 4)) + 1.5 * (table[["session"]] == "b").to_numpy()
    two = table.session != "c"
    alone, both = run(table[two], "session", y[two]), run(table, "session", y)
    expected = np.minimum(2 * alone.effects[0].columns["p_fwe"], 1)
    assert both.effects[0].columns["p_fwe"] == pytest.approx(expected, abs=0.01)


def test_a_test_without_enough_values_costs_only_itself(run, people, gappy):
    gappy[5::2, 0], gappy[:, 1], gappy[:, 2] = np.nan, 0.3, np.nan
    columns = run(people, "group + age", gappy).effects[0].columns
    for name in ("effect", "p", "p_fdr", "p_fwe"):
        assert np.isfinite(columns[name]).tolist() == [False] * 3 + [True] * 3


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize(("term", "site"), [("group", None), ("stage", None), ("group", "site")])
def test_each_arrangement_is_a_fit_to_rearranged_residuals(model, people, gappy, term, site, flip):
    people["site"] = np.roll(people.site, 5)
    (design,) = model(people, f"{term} + age + site", site=site).designs
    ours = null_maxima(design, estimate(design, gappy), 4, 7, Workers(), flip=flip)
    for seed, maximum in zip(np.random.default_rng(7).integers(2**63, size=4), ours, strict=True):
        rng, scores = np.random.default_rng(seed), []
        signs = Exchanges(design).signs(rng) if flip else 1
        moved = people if flip else people.iloc[Exchanges(design).order(rng)].reset_index(drop=True)
        for y in gappy.T:
            table = moved.assign(y=smf.ols("y ~ age + site", people.assign(y=y)).fit().resid)
            if flip:
                fit = smf.ols(f"y ~ age + site + {term}", people.assign(y=y)).fit()
                left = 1 - fit.get_influence().hat_matrix_diag
                table["y"] *= signs / pd.Series(left.clip(0.1) ** 0.5, fit.resid.index).reindex(
                    table.index
                )
            less, full = (
                smf.ols(f"y ~ age + site{more}", table).fit() for more in ("", f"+{term}")
            )
            freedom = smf.ols(f"y ~ age + site + {term}", people.assign(y=y)).fit().df_resid
            scores.append((freedom + len(design.contrasts) / 2 - 1) * np.log(less.ssr / full.ssr))
        assert maximum == pytest.approx(np.sqrt(max(scores)), rel=1e-3)


def test_one_seed_gives_one_result_on_any_threads(run, people, gappy):
    def p(**options):
        found = run(people, "group", gappy, permutations=300, **options)
        return found.effects[0].columns["p_fwe"].tolist()

    assert p(seed=1) == p(seed=1, threads=2) != p(seed=2)


def test_three_against_three_can_find_nothing_and_says_so(run):
    found = run(
        {"group": list("aaabbb")}, "group", [[0], [0.1], [0.2], [9], [9.1], [9.2]], None, 2000
    )
    assert found.effects[0].columns["p_fwe"] == pytest.approx(2 / 20, abs=0.02)
    assert "With 6 subjects" in found.warnings[0]


def test_groups_of_unequal_size_must_pass_sign_flips_too(run, people, gappy):
    assert not run(people, "group", gappy).flipped
    values = np.where(np.arange(30) < 10, 0.5, 1)[:, None] * (gappy - 5)
    found = run({"group": np.arange(30) < 10}, "group", values)
    assert found.flipped and found.shuffled and not found.warnings


STUDIES = 150


def empty_study(kind, rng):
    """A table, a formula, and 30 tests in which the first term has no effect."""
    values, group = rng.standard_t(5, (32, 30)), np.arange(32) < 16
    values[rng.random(values.shape) < 0.05] = np.nan
    if kind == "confounded":
        age = 50 + 10 * group + rng.normal(0, 5, 32)
        return {"group": group, "age": age}, "group + age", values + age[:, None]
    if kind == "unequal":
        group = np.arange(32) < 8
        return {"group": group}, "group", values * np.where(group, 2.5, 1)[:, None]
    table = {"subject": np.arange(32) // 2, "session": ["a", "b"] * 16, "group": group}
    return table, kind, values + rng.normal(0, 3, (16, 30)).repeat(2, 0)


@pytest.mark.parametrize("kind", ["confounded", "unequal", "session", "group"])
def test_few_empty_studies_have_a_finding(run, rng, kind):
    found = [run(*empty_study(kind, rng), permutations=39, seed=n) for n in range(STUDIES)]
    least = np.array([np.nanmin(each.effects[0].columns["p_fwe"]) for each in found])
    assert (least <= 0.05).mean() < 0.1
    assert 0.35 < (least <= 0.5).mean() < 0.65
    assert np.mean([np.nanmin(each.effects[0].columns["p_fdr"]) <= 0.05 for each in found]) < 0.1
    if kind == "unequal":
        assert all("vary more" in each.warnings[0] for each in found)
