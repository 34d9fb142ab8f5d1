"""Tables as people and other tools leave them are read rightly, or warned of."""

import json

import numpy as np
import pandas as pd
import pytest

from fodbids import InputError
from fodbids.group.study.afq import write_subjects
from fodbids.group.study.checks import doubts, mirrored_findings
from fodbids.group.study.people import People, as_sheet, dataset_sheets
from fodbids.group.study.tables import read_tables
from fodbids.statistics.formula import parse_formula
from fodbids.statistics.variables import read_variable

IDS = [f"sub-{n:02}" for n in range(1, 25)]
SCORES = [71 + 5 * n % 59 for n in range(24)]


@pytest.fixture
def nodes():
    names, rng = ["subjectID", "tractID", "nodeID"], np.random.default_rng(0)
    table = pd.MultiIndex.from_product([IDS, ["AF", "CST"], range(20)], names=names)
    table = table.to_frame(index=False)
    shape = np.exp(-(((table.nodeID - 5) / 4) ** 2))
    for name, size in {"fa": 0.4, "md": 7e-4, "fd": 0.5, "mtr": 30}.items():
        table[name] = size * (1 + 0.4 * shape + rng.normal(0, 0.04, len(table)))
    return table


@pytest.fixture
def subjects():
    return pd.DataFrame({"participant_id": IDS, "group": ["control", "patient"] * 12})


def rows(nodes, count, tract="CST"):
    return nodes.subjectID.isin(IDS[:count]) & (nodes.tractID == tract)


def variable(nodes, subjects, name):
    return read_tables(nodes, subjects).variables(parse_formula(name))[name]


def column(cells, name="x", **options):
    cells = cells.split() if isinstance(cells, str) else [*map(str, cells)]
    return read_variable(name, cells, [f"line {n + 2}" for n in range(len(cells))], **options)


def test_sound_tables_have_no_warning_and_nodes_come_in_order(nodes, subjects):
    tables = read_tables(nodes.sample(frac=1, random_state=0), subjects, "fa")
    assert tables.warnings == () and tables.data.places.node.tolist() == [*range(20)] * 2
    own = nodes[nodes.subjectID == tables.visits[0][0]].set_index(["tractID", "nodeID"]).fa
    assert (
        tables.data.values[0, 0].tolist() == own[[*map(tuple, tables.data.places.values)]].tolist()
    )


@pytest.mark.parametrize("sessions", [[], ["ses-1"], ["ses-1", "ses-2"]])
@pytest.mark.parametrize("status", [SCORES, [1, 2] * 12])
@pytest.mark.parametrize("merged", [False, True])
def test_socioeconomic_status_is_no_session(nodes, subjects, sessions, status, merged):
    subjects["SES"] = status
    if merged:
        nodes["SES"] = np.repeat(status, 40)
    if sessions:
        nodes = pd.concat([nodes.assign(sessionID=name) for name in sessions])
    if sessions[1:]:
        subjects = pd.concat([subjects.assign(session_id=name) for name in sessions])
    found = read_tables(nodes, subjects).variables(parse_formula("group + SES"))
    assert np.isfinite(found["group"].values).all()
    values = found["SES"].values + bool(found["SES"].levels)
    assert values.tolist() == status * max(len(sessions), 1)


def test_a_column_ses_that_tells_visits_apart_is_the_session(nodes, subjects):
    nodes = pd.concat([nodes.assign(ses=n) for n in (1, 2)])
    subjects = pd.concat([subjects.assign(ses=n, age=np.add(SCORES, n)) for n in (1, 2)])
    assert variable(nodes, subjects, "age").values[[0, 24]].tolist() == [72, 73]
    assert variable(nodes, subjects, "ses").levels == ("1", "2")


def test_a_row_for_another_session_is_named(nodes, subjects):
    found = variable(
        nodes.assign(sessionID="ses-1"), subjects.assign(session=[2] + [1] * 23), "group"
    )
    assert "no row for the session of sub-01 ses-1 (listed for 2)" in found.warnings[0]


def test_a_sidecars_levels_make_groups_and_survive_the_export(tmp_path, nodes, subjects):
    subjects = subjects.assign(place=[11, 12, 17] * 8, iq=[-9, *SCORES[1:]])
    subjects.to_csv(tmp_path / "participants.tsv", sep="\t", index=False)
    levels = {"place": {"11": "Here", "12": {"Description": "There"}}, "iq": {"-9": "Not assessed"}}
    sidecar = tmp_path / "participants.json"
    sidecar.write_text(json.dumps({name: {"Levels": own} for name, own in levels.items()}))
    people = People(dataset_sheets(tmp_path, None, IDS), IDS)
    for path in (
        tmp_path / "participants.tsv",
        write_subjects(tmp_path / "subjects.csv", people, [(name, "") for name in IDS]),
    ):
        assert variable(nodes, path, "place").levels == ("11", "12", "17")
        np.testing.assert_array_equal(variable(nodes, path, "iq").values, [np.nan, *SCORES[1:]])
    sidecar.write_text("{")
    assert "No Levels were read" in read_tables(nodes, tmp_path / "participants.tsv").warnings[0]


@pytest.mark.parametrize(
    ("name", "cells", "advised"),
    [
        ("x", [*range(1, 9)] * 4, True),
        ("Site_ID", [101, 205, 310] * 4, True),
        ("age_years", [*range(1, 9)] * 4, False),
        ("x", SCORES, False),
    ],
)
def test_numbers_that_may_name_groups_get_advice(name, cells, advised):
    assert any(f"C({name})" in text for text in column(cells, name).warnings) == advised


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (SCORES, [-9999] * 20),
        (SCORES, [999] * 5 + [-99] * 5),
        (SCORES, [0] * 5),
        ([*range(40)], [-1]),
        (SCORES, [10450]),
        ([0, 1, 2, 3] * 6, [9] * 5),
        ([0, 1] * 12, [99] * 5),
        ([*range(60, 100)], []),
        ([*range(-9, 10)], []),
        ([0] * 9 + [1, 2, 3, 5, 8, 9, 14], []),
    ],
)
def test_a_code_for_no_value_is_pointed_out_however_common(values, codes):
    said = [text for text in column(values + codes).warnings if "write n/a" in text]
    assert len(said) == len({*codes})
    assert all(any(f"x is {code}" in text for text in said) for code in codes)


@pytest.mark.parametrize("point", [".", ","])
@pytest.mark.parametrize("mark", [None, "\N{NO-BREAK SPACE}", "'"])
def test_grouped_thousands_are_numbers(point, mark):
    mark = mark or ".,".replace(point, "")
    cells = [f"1{mark}412{mark}500", f"988{mark}000", f"1{mark}250{point}5", "12"]
    assert column(cells).values.tolist() == [1412500, 988000, 1250.5, 12]
    with pytest.raises(InputError, match="line 6: .* groups thousands"):
        column([*cells, f"1{mark}5"])


@pytest.mark.parametrize("cell", ["89+", "89 +", ">89", "≥ 89", "89 or older"])
def test_a_capped_number_is_its_bound(cell):
    found = column(["70", cell, "81.5", cell])
    assert found.values.tolist() == [70, 89, 81.5, 89]
    assert found.warnings == (f"In x, {cell!r} is read as 89.",)
    assert {*column("22-25 26-30 36+").levels} == {"22-25", "26-30", "36+"}


@pytest.mark.parametrize(
    "cells",
    [
        "20191201 20200101 20201015",
        "20191201.0 20200101.0 20201015.0",
        "1122019 1012020 15102020",
        "201912 202001 202010",
        "12.2019 01.2020 10.2020",
        "12.2019 1.202 10.202",
        "2019-12-01 2020-01-01 2020-10-15T09:30:00",
        "1.12.2019 1.1.2020 15.10.2020",
        "12/1/2019 1/1/2020 10/15/2020",
        "01-Dec-19 01-Jan-20 15-Oct-20",
    ],
)
def test_dates_are_years(cells):
    found = column(f"{cells} n/a")
    np.testing.assert_allclose(found.values, [2019.915, 2020, 2020.77, np.nan], atol=0.025, rtol=0)
    assert "holds dates" in found.warnings[0]
    assert len(column(cells, grouped=True).levels) == 3


def test_doubtful_dates_are_refused_and_numbers_stay_numbers():
    with pytest.raises(InputError, match="line 2: the date '01/02/2020' .* two ways"):
        column("01/02/2020 03/04/2020 05/06/2021")
    with pytest.raises(InputError, match="line 6: x is '20201301' among dates"):
        column("20200101 20200201 20200301 20200401 20201301")
    for cells in ("1.2013 1.2047 1.1999", "1412019 1502020 1398211", "2019 2020 2021", "1.2 10.2"):
        assert column(cells).values.tolist() == [*map(float, cells.split())]


@pytest.mark.parametrize(
    "order",
    [
        "ses-preop ses-postop",
        "test retest",
        "ses-bl ses-2wk ses-6mo ses-12mo ses-2yr",
        "sc bl m06 m12",
        "Pre-treatment post_treatment follow-up",
        "preop intraop postop3mo postop1y",
        "baseline fu1 fu2 final",
        "acute subacute chronic",
        "ses-15Dec2019 ses-01Feb2020",
    ],
)
def test_sessions_are_in_the_order_of_time(order):
    found = column(sorted(order.split()), grouped=True)
    assert found.levels == tuple(order.split()) and not found.warnings


def test_sessions_of_unknown_order_are_pointed_out(nodes, subjects):
    def warnings(*names):
        both = pd.concat([nodes.assign(sessionID=name) for name in names])
        return variable(both, subjects, "session").warnings

    assert "so ses-off is taken for the first" in warnings("ses-on", "ses-off")[0]
    assert not warnings("ses-V1", "ses-V2")


def test_signs_are_levels_and_survive_the_export(tmp_path, nodes, subjects):
    given = {"gene": ["+/+", "+/-", "-/-"] * 8, "rh": ["+", "-"] * 12, "odd": ["=a", "@b"] * 12}
    people = People([as_sheet(subjects.assign(**given))], IDS)
    path = write_subjects(tmp_path / "subjects.csv", people, [(name, "") for name in IDS])
    assert path.read_text().splitlines()[3] == "sub-03,control,-/-,+,'=a"
    for name, cells in given.items():
        for table in (path, pd.read_csv(path)):
            found = variable(nodes, table, name)
            assert [found.levels[int(value)] for value in found.values] == cells


def test_each_visit_has_a_row_under_the_id_that_afq_insight_makes(tmp_path, nodes, subjects):
    both = pd.concat([subjects.assign(session_id=n, age=np.add(SCORES, n), SES=7) for n in (1, 2)])
    visits = [(name, f"ses-{n}") for n in (1, 2) for name in IDS]
    path = write_subjects(tmp_path / "subjects.csv", People([as_sheet(both)], IDS), visits * 2)
    assert [*pd.read_csv(path)] == ["subjectID", "group", "SES"] and len(pd.read_csv(path)) == 24
    ages = pd.read_csv(tmp_path / "sessions.csv", index_col="subjectID").age
    assert len(ages) == 48 and ages["sub-01ses-2"] == 73
    nodes = pd.concat([nodes.assign(sessionID=f"ses-{n}") for n in (1, 2)])
    assert variable(nodes, tmp_path / "sessions.csv", "age").values.tolist() == ages.tolist()


@pytest.mark.parametrize("code", [0, -9999, 999, -1, np.inf])
def test_a_tools_number_for_no_value_is_no_value(nodes, code):
    gone = rows(nodes, 2) | (rows(nodes, 1, "AF") & (nodes.nodeID > 17))
    nodes.loc[gone, ["fa", "md"]] = code
    tables = read_tables(nodes, None, ["md"] if code != 999 else "fa")
    np.testing.assert_array_equal(np.isnan(tables.data.values).ravel(), gone)
    (warning,) = tables.warnings
    assert f"{code} is read as no value, in AF, CST of sub-01, sub-02" in warning


def test_zero_is_a_true_value_of_a_destroyed_bundle(nodes):
    nodes = nodes.assign(status="found", lesion=0.0, csf=0.0)
    nodes.loc[rows(nodes, 3), ["fd", "lesion", "status"]] = 0, 1, "interrupted"
    tables = read_tables(nodes)
    assert np.isfinite(tables.data.values).all() and not tables.warnings
    nodes.loc[rows(nodes, 1, "AF"), ["fa", "md", "fd"]] = 0  # but not where all else is zero too
    assert np.isnan(read_tables(nodes, None, "fd").data.values).sum() == 20


def test_zeros_of_an_unknown_measure_are_kept_and_pointed_out(nodes):
    nodes.loc[rows(nodes, 2), "mtr"] = 0
    tables = read_tables(nodes)
    assert np.isfinite(tables.data.values).all()
    assert "mtr is 0 throughout CST of sub-01, sub-02" in tables.warnings[0]


@pytest.mark.parametrize("count", [1, 6, 12])
def test_reversed_profiles_are_named(nodes, count):
    nodes.loc[rows(nodes, count), "nodeID"] = 19 - nodes.nodeID
    (warning,) = read_tables(nodes).warnings
    assert "reversed: CST of sub-" in warning and "AF" not in warning
    assert count == 12 or f"CST of {', '.join(IDS[:count])}." in warning


def test_a_tract_without_a_direction_has_no_reversed_profiles(nodes):
    rng = np.random.default_rng(0)
    tilts = rng.normal(0, 0.003, (2 * len(IDS), 1)) * (np.arange(20) - 9.5)
    nodes["fa"] = rng.normal(0.5 + tilts, 0.015).ravel()
    assert not read_tables(nodes, None, "fa").warnings


def test_a_finding_in_the_shape_of_a_reversal_is_pointed_out(nodes):
    data, bump = read_tables(nodes, None, "fa").data, np.exp(-((np.arange(20) - 5) ** 2) / 8)
    results = {"effect": np.r_[bump, bump - bump[::-1]], "p_fwe": np.full(40, 0.01)}
    assert mirrored_findings(data, results)[0].startswith("In CST, ")
    assert not mirrored_findings(data, results | {"p_fwe": np.ones(40)})


@pytest.mark.parametrize(("times", "plus"), [(1, 1), (2, 0)])
def test_nodes_that_are_counted_in_another_way_are_pointed_out(nodes, times, plus):
    nodes.loc[rows(nodes, 2), "nodeID"] = nodes.nodeID * times + plus
    expected = f"CST runs from 0 to 19, but from {plus} to {19 * times + plus} in sub-01, sub-02"
    assert expected in read_tables(nodes).warnings[0]


def test_dropped_rows_at_a_tracts_end_are_no_other_numbering(nodes):
    assert not read_tables(nodes[~(rows(nodes, 5) & (nodes.nodeID > 17))]).warnings


@pytest.mark.parametrize("node", [10**9, 10**30, np.inf, np.nan, "last"])
def test_an_absurd_node_is_refused_by_its_line(tmp_path, nodes, node):
    nodes["nodeID"] = nodes.nodeID.astype(object).mask(nodes.index == 7, node)
    nodes.to_csv(tmp_path / "nodes.csv", index=False)
    with pytest.raises(InputError, match="line 9: the nodeID .* is no place along a tract"):
        read_tables(tmp_path / "nodes.csv")


@pytest.mark.parametrize(("measure", "factor"), [("md", 1000), ("fa", 100), ("mtr", 0.01)])
@pytest.mark.parametrize("count", [1, 12])
@pytest.mark.parametrize("whole", [False, True])
def test_other_units_are_pointed_out(nodes, measure, factor, count, whole):
    nodes.loc[nodes.subjectID.isin(IDS[:count]), measure] *= factor
    (warning,) = read_tables(
        nodes[nodes.nodeID == 0].drop(columns="nodeID") if whole else nodes
    ).warnings
    assert warning.startswith(f"{measure} is about") and (count > 1 or "in sub-01." in warning)


def test_one_person_is_read_as_the_norm_was_and_held_against_it(nodes):
    usual, one = read_tables(nodes).data.values.mean(0), nodes[nodes.subjectID == "sub-01"]
    person = pd.DataFrame({"subjectID": [1], "sex": [2], "age": ["89+"], "site": ["new"]})
    tables = read_tables(one, person)
    assert not tables.warnings and not doubts(tables.data, usual)
    assert tables.variable("sex", ("1", "2")).values == [1]
    assert tables.variable("age", ()).values == [89]
    assert tables.variable("site", ("old",)).levels == ("old", "new")
    data = read_tables(one.assign(md=one.md * 1000, nodeID=19 - one.nodeID)).data
    units, turned = doubts(data, usual)
    assert units.startswith("md is about") and "CST of sub-01" in turned


def test_each_row_is_traced_to_its_value(nodes, subjects):
    given = nodes.assign(included=nodes.subjectID != "sub-02").sample(frac=1, random_state=0)
    given.attrs["harmonized"] = True
    tables = read_tables(given, subjects[1:], "fa")
    scans, places = tables.cells[given.included].T
    assert tables.data.values[scans, 0, places].tolist() == given.fa[given.included].tolist()
    assert (tables.cells[~given.included] == -1).all() and tables.given.equals(given)
    assert tables.keys == {"subject": "subjectID", "tract": "tractID", "node": "nodeID"}
    assert tables.harmonized and not read_tables(nodes).harmonized
    assert tables.people.lists("sub-03") and not tables.people.lists("sub-01")


def test_rows_that_the_group_level_does_not_test_are_left_out():
    header = "participant_id source model included density_normalised tract hemi status"
    lines = [
        "sub-1 sub-1 csd true true AF L found",
        "sub-1 sub-1 deep true true AF L interrupted",
        "sub-1 sub-1 deep true true AF R found",
        "sub-2 sub-2 deep true false AF L found",
        "sub-2 sub-2 deep true false AF R partial",
        "sub-3 sub-3 deep false true AF L found",
    ]
    table = pd.DataFrame(map(str.split, lines), columns=header.split())
    tables = read_tables(table.assign(fa=0.5, fd=0.0, fa_asymmetry=0.1))
    assert tables.visits == [("sub-1", ""), ("sub-2", "")]
    assert np.isfinite(tables.data.values).astype(int).tolist() == [
        [[1, 1], [1, 1], [1, 0]],
        [[1, 0], [0, 0], [1, 0]],
    ]
    gone = table[1:3].assign(status="missing", out_of_view=[0, 12], fd=0.0)
    np.testing.assert_array_equal(read_tables(gone).data.values, [[[0, np.nan]]])
    assert "not included: sub-3" in tables.warnings[0] and "model deep" in tables.warnings[1]
