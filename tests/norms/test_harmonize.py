"""`fodbids.harmonize`, and what its result does."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fodbids
from fodbids import InputError

from .people import changed, on_scanner, tables


def study(seed=0, first=0, group=None):
    """Site b has a higher FA, with more spread, and most of the patients. Theirs is 0.04 lower."""
    site = np.resize([*"ab"], 60)
    group = group or np.where(
        np.arange(60) // 2 % 6 < np.where(site == "a", 1, 4), "ill", "control"
    )
    nodes, subjects = tables(60, seed, first, site=site, group=group)
    nodes = on_scanner(nodes, subjects.subjectID[site == "b"], scale=1.3)
    ill = subjects.subjectID[subjects.group == "ill"].tolist()
    return changed(nodes, f"subjectID in {ill}", -0.04), subjects


def effects(table, subjects):
    """Of site b, of being ill, and of ten years."""
    means = table.groupby("subjectID").fa.mean()[subjects.subjectID]
    design = np.c_[subjects.site == "b", subjects.group == "ill", subjects.age / 10, np.ones(60)]
    return np.linalg.lstsq(design, means)[0][:3]


def test_it_equals_neurocombat():
    """The figures are those of neuroCombat 0.2.12, whose iteration stops at a change of 1e-4."""
    nodes, subjects = study()
    table = fodbids.harmonize(nodes, subjects, site="site", formula="group + age").table
    assert table.fa[[0, 150, 2999, 5999]].tolist() == pytest.approx(
        [0.4706112, 0.4572693, 0.5334257, 0.5082741], abs=1e-6
    )


@pytest.mark.parametrize(
    "more", [{"formula": "group + age"}, {"formula": "age", "controls": "group=control"}]
)
def test_the_sites_go_and_the_effects_stay_in_other_people_too(more, tmp_path):
    nodes, subjects = study()
    result = fodbids.harmonize(nodes, subjects, site="site", **more)
    loaded = fodbids.load_harmonization(result.save(tmp_path / "combat.npz"))
    assert effects(nodes, subjects)[0] > 0.05
    assert effects(result.table, subjects) == pytest.approx([0, -0.04, -0.023], abs=0.008)
    others = study(1, 100)
    assert effects(loaded.apply(*others), others[1]) == pytest.approx([0, -0.04, -0.023], abs=0.012)
    assert np.allclose(loaded.apply(nodes[:100], subjects).fa, result.table.fa[:100], 1e-12, 0)
    fa = result.sites.query("measure == 'fa'")
    assert (fa.distance_after < fa.distance_before / 4).all()
    assert np.ptp(fa.spread_after) < np.ptp(fa.spread_before) / 2


def test_a_harmonisation_of_the_first_format_keeps_its_values():
    """The file is of `study()`, with a curve in age. Users have such files: never replace it."""
    path = Path(__file__).with_name("harmonization-1.npz")
    table = fodbids.load_harmonization(path).apply(*study(1, 100))
    assert table.fa[[0, 150]].tolist() == pytest.approx([0.4442609, 0.4628904], abs=1e-6)
    with pytest.raises(InputError, match="is a fodbids harmonization, and not a norm"):
        fodbids.load_norm(path)


def test_the_table_keeps_its_rows_columns_and_gaps():
    nodes, subjects = study()
    nodes = nodes.sample(frac=0.95, random_state=0).assign(note="x", lesion=0.0)
    nodes.loc[nodes.index[::7], "fa"] = np.nan
    nodes.loc[(nodes.tractID == "AF_R") & (nodes.subjectID > "p003"), "md"] = 7e-4
    before = nodes.copy()
    table = fodbids.harmonize(nodes, subjects, site="site", formula="group + age").table
    assert nodes.equals(before) and table.isna().equals(nodes.isna())
    assert table.drop(columns=["fa", "md"]).equals(nodes.drop(columns=["fa", "md"]))
    assert effects(table, subjects)[0] == pytest.approx(0, abs=0.005)


@pytest.mark.parametrize("more", [{"formula": "group + age"}, {"controls": "group=control"}, {}])
def test_a_group_that_is_a_site_is_refused(more):
    with pytest.raises(InputError, match="cannot be told apart"):
        fodbids.harmonize(*study(group=["control", "ill"] * 30), site="site", **more)


def test_a_group_that_is_nearly_a_site_or_is_not_named_is_warned_of():
    nearly = study(group=["ill", "control"] + ["control", "ill"] * 29)
    assert "barely be told apart" in fodbids.harmonize(*nearly, formula="group").warnings[0]
    assert "does not name group" in fodbids.harmonize(*study(), formula="age").warnings[0]


def test_what_was_not_learned_is_not_passed_off_as_harmonised():
    nodes, subjects = study()
    result = fodbids.harmonize(nodes[nodes.tractID != "AF_R"], subjects, formula="group")
    table = result.apply(nodes, subjects.assign(site=["c", *subjects.site[1:]]))
    assert table.fa.isna().equals((nodes.tractID == "AF_R") | (nodes.subjectID == "p000"))
    assert "p000: Left blank, since site is c" in table.attrs["warnings"][0]
    with pytest.raises(InputError, match="site is c"):
        result.apply(nodes, subjects.assign(site="c"))
    with pytest.raises(InputError, match="nothing to harmonise"):
        fodbids.harmonize(nodes, subjects.assign(site="a"))


def test_repeats_of_one_person_do_not_outweigh_the_others():
    nodes, subjects = study()
    repeats = [nodes[:100].assign(sessionID=n) for n in range(2, 9)]
    once, often = (
        fodbids.harmonize(own, subjects, formula="group").table.fa[:6000]
        for own in (nodes, pd.concat([nodes.assign(sessionID=1), *repeats]))
    )
    assert often.to_numpy() == pytest.approx(once.to_numpy())
