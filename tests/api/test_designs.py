"""What `fodbids.compare` finds and warns of in studies that are not plain."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fodbids
from fodbids import InputError

WHO = np.arange(40)
ILL = WHO % 2 == 1
PEOPLE = pd.DataFrame({"subjectID": WHO, "group": np.where(ILL, "patient", "control")})


def long(values, **more):
    """From (subjects, nodes) values of one tract."""
    who, node = np.indices(values.shape).reshape(2, -1)
    columns = {"subjectID": who, "tractID": "CST", "nodeID": node, "fa": values.ravel()}
    return pd.DataFrame(columns | more)


def compare(nodes, people=PEOPLE, formula="group", **options):
    return fodbids.compare(nodes, people, formula, **{"permutations": 199, "nprocs": 1} | options)


def says(result, words):
    return any(words in text for text in result.warnings)


@pytest.fixture
def values():
    return np.random.default_rng(0).normal(0.5, 0.02, (40, 40))


def test_a_curve_that_the_groups_differ_in_is_pointed_out(values):
    age = 40 + np.linspace(-30, 30, 40) * np.where(ILL, 0.4, 1)
    nodes, people = long(values - 1e-4 * (age[:, None] - 40) ** 2), PEOPLE.assign(age=age)
    straight = compare(nodes, people, "group + age")
    assert says(straight, "write spline(age)")
    for formula in ("group + age + I(age**2)", "group + spline(age)"):
        result = compare(nodes, people, formula)
        assert abs(result.table.effect.mean()) < 0.003 < straight.table.effect.mean()
        assert not result.warnings
    assert "with knots at" in result.methods
    assert not compare(long(values), people, "group + age").warnings
    matched = WHO // 2 * 3.0 + 10
    nodes = long(values - 1e-4 * (matched[:, None] - 40) ** 2)
    assert not compare(nodes, PEOPLE.assign(age=matched), "group + age").warnings


def test_a_curve_too_faint_in_each_node_is_seen_in_all_together(values):
    age = 40 + np.linspace(-30, 30, 40) * np.where(ILL, 0.4, 1)
    nodes = long(values - 1.5e-5 * (age[:, None] - 40) ** 2 + 1e-3 * age[:, None])
    assert says(compare(nodes, PEOPLE.assign(age=age), "group + age"), "write spline(age)")


def test_unused_families_and_sites_are_pointed_out(values):
    people = PEOPLE.assign(FID=WHO // 2, Site=WHO // 20, age=WHO // 2 + 20, family_history=WHO < 9)
    people["mother_age"] = WHO % 17 + 20
    sites, families = sorted(compare(long(values), people).warnings, reverse=True)
    assert "--family FID" in families and "--site Site" in sites
    result = compare(long(values), people, "group + Site", site="site", family="FID")
    assert not result.warnings
    assert "2 sites (Site)" in result.methods and "20 families (FID)" in result.methods


@pytest.mark.parametrize("formula", ["session", "group * session"])
def test_a_measure_that_did_not_change_is_no_finding(values, formula):
    later = np.where(np.arange(40) < 30, values, values + 0.1 * values[::-1])
    nodes = pd.concat([long(values, sessionID="1"), long(later, sessionID="2")])
    result = compare(nodes, formula=formula, test=formula)
    same = result.table[:30]
    assert (same.effect == 0).all() and (same[["p", "p_fdr", "p_fwe"]] == 1).all(axis=None)
    assert says(result, "In 30 test(s), every subject has the very same value")
    assert compare(nodes[nodes.nodeID < 30], formula=formula, test=formula).significant.empty
    if formula == "session":
        assert result.table.mean_reference.to_numpy() == pytest.approx(values.mean(0))
        assert result.table.mean_level.to_numpy() == pytest.approx(later.mean(0))


def test_a_follow_up_of_only_the_patients_is_pointed_out_or_left_out(values):
    first, later = long(values, sessionID="ses-1"), long(values - 0.1, sessionID="ses-2")
    nodes = pd.concat([first, later[later.subjectID % 2 == 1]])
    assert says(compare(nodes), "--session-label")
    assert not compare(pd.concat([first, later])).warnings
    result = compare(nodes, formula="group + session")
    pd.testing.assert_frame_equal(result.table, compare(first).table)
    assert result.warnings == (
        "Not every group has session ses-2, so those 20 scans are left out.",
    )


def test_several_scales_find_a_faint_long_effect_and_keep_a_sharp_one(values):
    faint = values + 0.007 * ILL[:, None]
    faint[0, :3] = np.nan
    sharp = values[:, ::-1] + 0.04 * np.outer(ILL, np.arange(40) == 20)
    nodes = pd.concat([long(faint), long(sharp).assign(tractID="AF")])
    plain, result = compare(nodes), compare(nodes, multiscale=True)
    assert (plain.significant.tract == "CST").sum() < 3
    found = result.significant.set_index(["tract", "node"])
    assert len(found.loc["CST"]) == 40 and found.scale["CST"].median() == 1
    assert found.scale["AF", 20] == 0
    assert found.p["AF", 20] == pytest.approx(4 * plain.table.query("tract == 'AF'").p.min())
    peak = found.loc["AF", 20]
    assert (peak.high - peak.effect) * peak.t / peak.effect == pytest.approx(
        stats.t.isf(0.025 / 4, peak.df), rel=0.01
    )
    assert found.effect["CST"].median() == pytest.approx(0.007, abs=0.002)
    assert "each at 4 scales" in result.family and "strongest scale" in result.methods


def test_gaps_at_a_profiles_end_are_no_effect_at_any_scale(values):
    values += np.linspace(-0.2, 0.2, 40)
    values[ILL & (WHO > 8), :8] = np.nan
    assert compare(long(values), multiscale=True).significant.empty


def test_endless_permutations_are_refused(values):
    with pytest.raises(InputError, match="from 1 to 1,000,000"):
        compare(long(values), permutations=10**9)


def test_options_that_can_do_nothing_are_pointed_out(values):
    assert says(compare(long(values), permutations=1e1), "With 10 permutations no family-wise p")
    with pytest.raises(InputError, match="multiscale needs profiles"):
        compare(long(values[:, :1]).drop(columns="nodeID"), multiscale=True)


def test_a_finding_that_reversed_profiles_made_is_pointed_out(values):
    values += np.linspace(-0.02, 0.02, 40)
    values[ILL] = values[ILL, ::-1]
    assert says(compare(long(values)), "In CST, the effect in one half is the opposite")
