"""`fodbids.compare`, and the tables that people give it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fodbids
from fodbids import InputError

IDS = [f"sub-{n:02}" for n in range(1, 13)]


@pytest.fixture
def subjects():
    ages = np.linspace(20.5, 64.5, 12)
    return pd.DataFrame({"participant_id": IDS, "group": ["contrôle", "patient"] * 6, "age": ages})


@pytest.fixture
def nodes():
    names = ["subjectID", "tractID", "nodeID"]
    table = pd.MultiIndex.from_product([IDS, ["Left, upper", "R"], range(3)], names=names)
    table = table.to_frame(index=False)
    table[["fa", "md"]] = np.random.default_rng(0).random((len(table), 2)).round(4)
    table.loc[5, "fa"] = np.nan
    return table


def compare(nodes, subjects, formula="group + age", **options):
    return fodbids.compare(nodes, subjects, formula, permutations=100, nprocs=1, **options)


def test_a_row_is_of_its_own_tract_node_and_measure(nodes, subjects):
    result = compare(nodes.sample(frac=1, random_state=0), subjects, "group", reference="patient")
    row = result.table.set_index(["tract", "node", "measure"]).loc["R", 1, "md"]
    values = nodes.query("tractID == 'R' and nodeID == 1").md.to_numpy()
    assert row.t == pytest.approx(stats.ttest_ind(values[::2], values[1::2]).statistic)
    assert row.contrast == "group: contrôle vs patient"
    assert result.family == "12 tests: fa, md in 6 nodes of all bundles"
    assert compare(nodes, subjects, measures="FA").family.startswith("6 tests: fa in")


@pytest.mark.parametrize(
    "saved",
    [
        {"sep": ";", "decimal": ",", "encoding": "cp1252", "na_rep": "NA"},
        {"sep": "\t", "encoding": "utf-16", "na_rep": "n/a", "lineterminator": "\r\n"},
        {"index": True, "encoding": "utf-8-sig"},
    ],
)
def test_tables_as_spreadsheets_save_them_give_the_same(tmp_path, nodes, subjects, saved):
    expected = compare(nodes, subjects).table
    subjects["participant_id"] = range(1, 13)
    nodes.to_csv(tmp_path / "nodes.csv", **{"index": False} | saved)
    subjects[::-1].to_csv(tmp_path / "subjects.csv", **{"index": False} | saved)
    found = compare(tmp_path / "nodes.csv", str(tmp_path / "subjects.csv")).table
    pd.testing.assert_frame_equal(found, expected)


def test_a_stray_word_among_the_measures_is_named_by_its_line(tmp_path, nodes, subjects):
    nodes.assign(fa=nodes.fa.astype(object).mask(nodes.index == 7, "bad")).to_csv(
        tmp_path / "n.csv.gz"
    )
    with pytest.raises(InputError, match=r"n.csv.gz, line 9: fa is 'bad'"):
        compare(tmp_path / "n.csv.gz", subjects)


def test_repeated_scans_need_sessions_and_are_then_paired(nodes, subjects):
    later = nodes.assign(fa=nodes.fa + 0.1 + nodes.md / 100)
    with pytest.raises(InputError, match="more than once"):
        compare(pd.concat([nodes, later]), subjects)
    both = pd.concat([nodes.assign(sessionID="pre"), later.assign(sessionID="post")])
    result = compare(both, subjects, "session", measures=["fa"])
    assert result.table.effect.to_numpy() == pytest.approx(0.105, abs=0.004)
    assert len(result.significant) == 6 and "sign flips" in result.methods


def test_ids_are_never_matched_by_guessing(nodes, subjects):
    twice = pd.concat([subjects, subjects[:1].assign(group="patient")])
    with pytest.raises(InputError, match="lines 2 and 14 give sub-01 different values of group"):
        compare(nodes, twice)
    other = pd.concat([subjects, subjects[:1].assign(participant_id="001", group="patient")])
    assert compare(nodes, other).warnings[0] == "Listed, but without results: 001."
    with pytest.raises(InputError, match="'1' could be sub-001 or sub-01"):
        compare(nodes.replace("sub-02", "sub-001"), subjects.replace("sub-01", "1"))
    with pytest.raises(InputError, match="lists P1.* but the scans are of sub-01"):
        compare(nodes, subjects.assign(participant_id=[f"P{n}" for n in range(1, 13)]))
    with pytest.raises(InputError, match="names 'sex', but .* have group, age"):
        compare(nodes, subjects, "sex")


def test_variables_and_remarks_among_the_nodes_are_no_measures(nodes, subjects):
    merged = nodes.merge(subjects.rename(columns={"participant_id": "subjectID"}))
    assert compare(merged.assign(remarks="checked"), subjects, "age").family.startswith("12 tests")


def test_gaps_that_follow_the_groups_are_pointed_out(nodes, subjects):
    gone = nodes.subjectID.isin(IDS[1::2]) & (nodes.tractID == "R")
    result = compare(nodes[~gone], subjects)
    assert result.table.groupby("tract").p.count().to_dict() == {"Left, upper": 6, "R": 0}
    assert any("percentage of missing values" in text for text in result.warnings)
