"""The arithmetic of norms, against fits that are made one by one."""

import numpy as np
import pytest
import statsmodels.api as sm

from fodbids.norms.deviation import Layout, Reference
from fodbids.norms.ranking import Entry, focal_rank, widespread_rank
from fodbids.norms.regression import Regression

from .people import NODES, TRACTS, profiles

LAYOUT = Layout(np.split(np.arange(len(TRACTS) * NODES), len(TRACTS)), True)


def draw(rng, count):
    return (
        profiles(rng, count).reshape(count, -1),
        rng.normal(size=(count, 1)),
        np.zeros(count, int),
    )


def test_each_place_is_a_regression_of_those_who_have_it():
    rng = np.random.default_rng(0)
    columns, sites = rng.normal(size=(40, 2)), np.arange(40) % 2
    values = np.where(rng.random((40, 3)) < 0.2, np.nan, rng.normal(size=(40, 3)))
    ours, design = Regression.fit(values, columns, sites), np.c_[np.eye(2)[sites], columns]
    for place in range(3):
        theirs = sm.OLS(values[:, place], design, missing="drop").fit()
        found = theirs.get_prediction(design)
        assert ours.predict(columns, sites)[:, place] == pytest.approx(found.predicted, abs=1e-6)
        leverage = found.var_pred_mean / theirs.scale
        assert ours.leverage(columns, sites)[:, place] == pytest.approx(leverage, abs=1e-6)
        assert ours.freedom[place] == theirs.df_resid


def test_a_control_scores_as_if_the_norm_had_been_fitted_without_them():
    values, columns, sites = draw(np.random.default_rng(1), 21)
    values[0, 8:12] -= 0.15
    whole = Reference.fit(LAYOUT, values, columns, sites).scores
    for n in range(4):
        rest = (np.delete(own, n, 0) for own in (values, columns, sites))
        alone = Reference.fit(LAYOUT, *rest).deviations(values[[n]], columns[[n]], sites[[n]])
        assert whole.moments[n, :, 1] == pytest.approx(alone.scores.moments[0, :, 1], rel=1e-3)
        # The weights of the nodes in a stretch are the only thing that is not fitted again.
        assert whole.extremes[n].max() == pytest.approx(alone.scores.extremes.max(), rel=0.06)


@pytest.mark.parametrize("case", ["plain", "one tract, low", "two sites", "joined"])
def test_one_sound_person_in_twenty_is_flagged(case):
    rng, flagged = np.random.default_rng(2), []
    parts, sign = (np.arange(4) < 1, -1) if "low" in case else (np.ones(4, bool), 0)
    for _ in range(100):
        values, columns, sites = draw(rng, 59)
        if case in ("two sites", "joined"):  # a small site, with another level and spread
            sites[29:] = 1
            values[29:] = 2 * values[29:] + rng.normal(0, 0.05, values.shape[1])
        size = 29 if case == "joined" else 39
        norm = Reference.fit(LAYOUT, values[:size], columns[:size], sites[:size])
        if case == "joined":
            norm = norm.with_site(1, values[29:39], columns[29:39])
        people = norm.deviations(values[39:45], columns[39:45], sites[39:45]).scores
        ranked = sites[:40]
        entries = ([Entry(norm.scores, people, row, parts, sign)] for row in range(6))
        flagged += [(focal_rank(own, ranked).p, widespread_rank(own, ranked).p) for own in entries]
    rates = (np.array(flagged) <= 0.05).mean(0)
    assert (rates > 0.012).all() and (rates < 0.085).all()  # 0.033 or 0.05, give or take 0.012


def test_one_lesion_does_not_excuse_another_and_its_rim_is_not_high():
    values, columns, sites = draw(np.random.default_rng(3), 41)
    values[40, 5:8] -= 0.15
    values[40, 17:20] -= 0.15
    norm = Reference.fit(LAYOUT, values[:40], columns[:40], sites[:40])
    focal = norm.deviations(values[40:], columns[40:], sites[40:]).focal[0]
    limit = norm.scores.extremes.max()
    assert focal[[6, 18]].max() < -limit and np.nanmax(focal) < limit


def test_a_value_where_all_controls_have_zero_is_seen():
    values, columns, sites = draw(np.random.default_rng(4), 31)
    values[:, 10:15] = 0
    values[30, 11:14] = 0.3
    norm = Reference.fit(LAYOUT, values[:30], columns[:30], sites[:30])
    found = norm.deviations(values[30:], columns[30:], sites[30:])
    assert np.isfinite(found.z).all() and np.nanargmax(found.focal) in (11, 12, 13)
