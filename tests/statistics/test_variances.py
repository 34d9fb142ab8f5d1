"""Unequal variances, sites and families, against other implementations and plain loops."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

from fodbids.core.parallel import Workers
from fodbids.statistics.linear import estimate
from fodbids.statistics.permutation import Exchanges, family_p, null_maxima, scores


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def figures(found, place=0):
    return {name: values[place] for name, values in found.effects[0].columns.items()}


@pytest.mark.parametrize(("spread", "equal_var"), [(0.2, True), (3, False)])
def test_a_small_group_gets_the_weaker_of_students_and_welchs_tests(run, rng, spread, equal_var):
    few = np.arange(40) < 12
    values = rng.normal(size=(40, 9)) * np.where(few, 0.5, 1)[:, None]
    values[few, 0] = 1 + spread * rng.normal(size=12)
    ours = figures(run({"group": few}, "group", values))
    theirs = stats.ttest_ind(values[few, 0], values[~few, 0], equal_var=equal_var)
    assert [ours["t"], ours["df"]] == pytest.approx([theirs.statistic, theirs.df], rel=1e-3)
    expected = [theirs.pvalue, *theirs.confidence_interval()]
    assert [ours["p"], ours["low"], ours["high"]] == pytest.approx(expected, rel=2e-3)


def test_only_the_test_that_lacks_most_patients_is_guarded(run, rng):
    ill, values = np.arange(48) < 24, rng.normal(size=(48, 40))
    values[:5, 0], values[5:24, 0] = [4, 9, -2, 7, 1], np.nan
    found = run({"group": ill}, "group", values)
    welch = stats.ttest_ind(values[:5, 0], values[24:, 0], equal_var=False)
    assert figures(found)["p"] == pytest.approx(welch.pvalue, rel=2e-3)
    assert figures(found)["p_fwe"] > 0.5 and figures(found, 1)["df"] == 46


@pytest.mark.parametrize(("patients", "spread"), [(12, 1.05), (20, 4)])
def test_unequal_sizes_or_spreads_alone_bring_welchs_test(run, rng, patients, spread):
    ill, values = np.arange(40) < patients, rng.normal(size=(40, 40))
    for own, size in ((ill, spread), (~ill, 1)):
        values[own] = stats.zscore(values[own], ddof=1)
        values[own, 0] *= size
    values[ill, 0] += spread
    welch = stats.ttest_ind(values[ill, 0], values[~ill, 0], equal_var=False)
    assert figures(run({"group": ill}, "group", values))["p"] == pytest.approx(welch.pvalue, 2e-3)


def test_a_small_wide_group_is_held_to_the_sign_flips_p(model, run, rng):
    few, values = np.arange(40) < 8, rng.normal(size=(40, 200))
    values[few] *= 3
    (design,) = model({"group": few}, "group").designs
    found = estimate(design, values)
    shuffled, flipped = (
        family_p(
            scores(found.f, found.freedom, 1),
            null_maxima(design, found, 99, 0, Workers(), flip=flip),
        )
        for flip in (False, True)
    )
    assert (flipped > shuffled + 0.3).any()
    assert (run({"group": few}, "group", values).effects[0].columns["p_fwe"] >= flipped).all()


def test_no_contrast_of_three_groups_outdoes_their_f(run, rng):
    stage = np.arange(36) % 3
    values = rng.normal(size=(36, 40)) + np.outer(stage - 1, np.linspace(0, 1.5, 40))
    whole, second, third = (e.columns for e in run({"s": stage}, "C(s)", values).effects)
    assert (third["p_fdr"] >= whole["p_fdr"]).all()
    # Scheffé's method: a contrast is held against F's null as t² over the number of contrasts.
    weakest = whole["f"][whole["p_fwe"] <= 0.05].min()
    unfound = whole["f"][whole["p_fwe"] > 0.05].max()
    for own in (second, third):
        assert (own["t"][own["p_fwe"] <= 0.05] ** 2 / 2 > 0.9 * min(weakest, unfound)).all()


def test_what_most_tests_show_of_a_small_groups_spread_holds_for_the_rest(run, rng):
    few = np.arange(40) < 8
    values = rng.normal(size=(40, 30)) * np.where(few, 3, 1)[:, None]
    values[few, 0] = 1.5 + rng.normal(0, 0.5, 8)
    alone, among = (figures(run({"g": few}, "g", own)) for own in (values[:, :1], values))
    assert among["t"] < 0.7 * alone["t"]


def test_the_sandwich_is_hc2_with_bell_and_mccaffreys_freedom(model, rng):
    table = pd.DataFrame({"x": rng.exponential(size=30), "age": rng.normal(size=30)})
    table["y"] = np.where(np.arange(30) < 4, np.nan, rng.normal(size=30) * (1 + table.x))
    robust = estimate(model(table, "x + age").designs[0], table[["y"]].to_numpy()).robust
    fit = smf.ols("y ~ x + age", table).fit()
    design = fit.model.exog
    weights = np.linalg.pinv(design)
    rest = np.eye(26) - design @ weights
    sizes = np.linalg.eigvalsh(rest @ np.diag(weights[1] ** 2 / rest.diagonal()) @ rest)
    assert robust.error[0, 0] == pytest.approx(fit.HC2_se["x"])
    assert robust.freedom[0, 0] == pytest.approx(sizes.sum() ** 2 / (sizes**2).sum())


def test_equal_groups_that_vary_unequally_get_brown_and_forsythes_f(model, rng):
    stage = np.arange(36) % 3
    y = rng.normal(size=36) * (1 + 2 * stage)
    robust = estimate(model({"stage": stage}, "C(stage)").designs[0], y[:, None]).robust
    assert robust.f[0] == pytest.approx(anova_oneway(y, stage, use_var="bf").statistic)
    assert 1.2 < robust.size[0] < 1.8


def test_each_site_pools_its_own_variance(run, rng):
    table = pd.DataFrame({"site": [7] * 8 + [9] * 24, "group": ["a", "b"] * 16})
    table["y"] = rng.normal(size=32) * np.where(table.site == 7, 4, 1) + table.site
    ours = figures(run(table, "group", table[["y"]], site="site"))
    fit = smf.ols("y ~ group + C(site)", table).fit()
    counts = np.array([8, 24])
    freedom = counts - 1 - counts / 32
    parts = counts / 16**2 * (fit.resid**2).groupby(table.site).sum().to_numpy() / freedom
    assert ours["effect"] == pytest.approx(fit.params["group[T.b]"])
    assert ours["t"] == pytest.approx(ours["effect"] / np.sqrt(parts.sum()))
    assert ours["df"] == pytest.approx(parts.sum() ** 2 / (parts**2 / freedom).sum(), abs=0.01)


def test_twins_count_as_one_and_discordant_twins_as_a_pair(run, rng):
    family = np.arange(32) // 2
    y = rng.normal(0, 3, 16)[family] + rng.normal(size=32)
    table = {"family": family, "whole": family < 8, "one": np.arange(32) % 2}
    whole, one = (figures(run(table, x, y[:, None], family="family")) for x in ("whole", "one"))
    means = y.reshape(16, 2).mean(1)
    assert whole["p"] == pytest.approx(
        stats.ttest_ind(*means.reshape(2, 8), equal_var=False)[1], 1e-3
    )
    assert one["p"] == pytest.approx(stats.ttest_rel(y[1::2], y[::2]).pvalue)


def test_nobody_is_moved_from_its_site_or_its_family(model, rng):
    family = np.array([*"aabbccddeeefff", "", "", "", "", *"gghh"])
    site = np.array([*"xxxxyyyyxxxxxx", *"xxyy", *"xyyx"])
    table = {"score": rng.normal(size=22), "family": family, "site": site}
    (design,) = model(table, "score", site="site", family="family").designs
    orders = np.array([Exchanges(design).order(rng) for _ in range(100)])
    related = design.families[:, None] == design.families
    assert related.sum() == 6 * 4 + 2 * 9 + 4
    for order in orders:
        assert sorted(order) == [*range(22)] and (site[order] == site).all()
        assert (related[order][:, order] == related).all()
    assert {*orders[:, 0]} == {0, 1, 2, 3} and {*orders[:, 18]} == {18, 21}
    signs = Exchanges(design).signs(rng)
    assert (np.outer(signs, signs)[related] == 1).all() and {*signs} == {-1, 1}


def test_groups_that_differ_in_family_size_can_still_be_told_apart(run, rng):
    ill = np.arange(40) < 20
    table = {"group": ill, "family": np.where(ill, np.arange(40) // 2, np.arange(40))}
    found = run(table, "group", rng.normal(size=(40, 3)) + 3 * ill[:, None], family="family")
    assert figures(found)["p_fwe"] == 0.01 and not found.shuffled


def test_a_change_is_compared_within_sites_that_drift_apart(run, rng):
    who = np.arange(48) // 2
    table = pd.DataFrame({"subject": who, "session": ["a", "b"] * 24, "site": who < 12})
    table["group"] = (who < 9) | (who > 20)
    y = rng.normal(size=48) + 20 * (table.site & (table.session == "b"))
    found = run(table, "group * session", y.to_numpy()[:, None], "group:session", site="site")
    assert abs(figures(found)["effect"]) < 2


def test_a_subject_who_drives_an_effect_is_named(run, rng):
    few, values = np.arange(48) < 8, rng.normal(size=(48, 30))
    assert not run({"group": few}, "group", values + 3 * few[:, None]).warnings
    values[few, :3] += 1
    values[2] += 9
    found = run({"group": few}, "group", values)
    assert (found.effects[0].columns["p_fdr"] > 0.05).all()
    assert [text for text in found.warnings if text.startswith("s002 drives")]
    assert "in most tests: s002." in found.warnings[-1]
