"""`fodbids.fit_norm`, and what its result does."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import fodbids
from fodbids import InputError

from .people import changed, on_scanner, tables

LESION = "tractID == 'CST_L' and 10 <= nodeID <= 14"


@pytest.fixture(scope="module")
def norm():
    return fodbids.fit_norm(*tables(39), "age + sex")


def person(seed=2, **variables):
    return tables(1, seed, 900, **variables)


def test_z_is_the_error_of_prediction_in_its_standard_errors(norm):
    nodes, subjects = person(age=61)
    ours = norm.score(nodes, subjects).table.query("measure == 'fa'").iloc[7]
    controls = pd.merge(*tables(39)).query("tractID == 'CST_L' and nodeID == 7")
    theirs = smf.ols("fa ~ age + sex", controls).fit().get_prediction(subjects)
    assert (ours.subjectID, ours.tractID, ours.nodeID) == ("p900", "CST_L", 7)
    assert ours.z == pytest.approx(((nodes.fa[7] - theirs.predicted) / theirs.se_obs).item(), 1e-4)


def test_a_lesion_is_focal_and_a_shift_is_widespread(norm):
    nodes, subjects = person()
    sound, focal, wide = (
        norm.score(own, subjects)
        for own in (nodes, changed(nodes, LESION, -0.15), changed(nodes, "nodeID >= 0", -0.06))
    )
    assert min(sound.people.p_focal[0], sound.people.p_widespread[0]) > 0.05
    assert sound.stretches.empty and sound.warnings == norm.warnings == ()
    assert focal.people.p_focal[0] == 1 / 40 and focal.people.p_widespread[0] > 0.05
    found = focal.stretches[["tractID", "measure", "first", "last"]]
    assert found.to_numpy().tolist() == [["CST_L", "fa", 10, 14]]
    assert wide.people.p_widespread[0] == 1 / 40 and wide.people.p_focal[0] > 0.05


def test_bundles_and_a_direction_say_where_to_look(norm):
    nodes, subjects = person()
    nodes = changed(nodes, LESION, -0.15)

    def p(**choice):
        return norm.score(nodes, subjects, **choice).people.p_focal[0]

    assert p(bundles="cst", direction={"fa": "low", "md": "high"}) == 1 / 40
    assert min(p(bundles="AF"), p(bundles="CST_R"), p(direction="high"), p(measures="md")) > 0.05
    chosen = fodbids.fit_norm(*tables(39), "age + sex", bundles="AF", direction="low")
    assert chosen.score(nodes, subjects).people.p_focal[0] == p(bundles="AF", direction="low")
    for choice in ({"bundles": "UF"}, {"direction": "down"}, {"direction": {"rd": "low"}}):
        with pytest.raises(InputError, match="no bundle 'UF'|'down' is not|no measure rd"):
            p(**choice)


def test_a_curve_follows_the_controls():
    def arched(nodes, subjects):
        age = nodes.merge(subjects).age
        return nodes.assign(fa=nodes.fa - 2e-4 * (age - 45) ** 2), subjects

    def bias(formula):
        norm = fodbids.fit_norm(*arched(*tables(40)), formula, measures="fa")
        table = norm.score(*arched(*tables(9, 1, age=45))).table
        return (table.value - table.expected).mean()

    assert bias("age") > 0.03 and abs(bias("spline(age)")) < 0.01 > abs(bias("age + I(age**2)"))


def test_the_file_holds_nobody_and_gives_the_same_scores(norm, tmp_path):
    path = norm.save(tmp_path / "norm")
    nodes, subjects = tables(39)
    with np.load(path, allow_pickle=False) as stored:
        assert json.loads(str(stored["about"]))["Version"] == 1
        for array in map(stored.__getitem__, stored):
            assert "p00" not in str(array.tolist())
            assert array.shape[:1] != (39,) or array.shape[1:] in ((), (4, 2))
    again = fodbids.fit_norm(nodes[::-1], subjects, "age + sex")._stored.references[
        "profiles", "fa"
    ]
    moments = norm._stored.references["profiles", "fa"].scores.moments
    assert again.scores.moments == pytest.approx(moments, abs=1e-5)  # in whatever order they came
    before, after = (own.score(*person()) for own in (norm, fodbids.load_norm(path)))
    assert before.people.equals(after.people) and before.table.equals(after.table)


def test_a_norm_of_the_first_format_keeps_its_scores():
    """The file is of a curve in age at two sites. Users have such files: never replace it."""
    nodes, subjects = person(1, site="b")
    norm = fodbids.load_norm(Path(__file__).with_name("norm-1.npz"))
    result = norm.score(changed(on_scanner(nodes, ["p900"]), LESION, -0.06), subjects)
    assert result.people.loc[0, ["p_focal", "p_widespread"]].tolist() == pytest.approx([0.2, 0.16])
    # A rank is coarse, so it takes several to notice a change in how the scores are computed.
    nodes, subjects = tables(12, 5, 900, site="a")
    ranks = norm.score(nodes, subjects).people[["p_focal", "p_widespread"]] * 25
    assert ranks.round().astype(int).to_dict("list") == {
        "p_focal": [20, 19, 20, 18, 19, 18, 18, 12, 5, 22, 13, 10],
        "p_widespread": [17, 7, 12, 23, 23, 16, 8, 5, 4, 25, 3, 3],
    }
    assert result.table.z[12] == pytest.approx(-2.8094, abs=1e-4)


@pytest.mark.parametrize("content", ["text", "cut", "arrays", "later", "other"])
def test_another_file_is_refused(norm, tmp_path, content):
    path = norm.save(tmp_path / "norm.npz")
    about = {"Format": "fodbids norm", "Version": 2, "GeneratedBy": "9.0"}
    if content in ("text", "cut"):
        path.write_bytes(b"a,b" if content == "text" else path.read_bytes()[:-999])
    elif content == "arrays":
        np.savez(path, values=np.zeros(3))
    else:
        np.savez(
            path, about=json.dumps(about | {"Format": "fodbids x"} if content == "other" else about)
        )
    with pytest.raises(
        InputError, match=r"norm.npz: (is not a norm|was written by|is a fodbids x)"
    ):
        fodbids.load_norm(path)


def test_a_changed_byte_is_refused_or_harmless(tmp_path):
    sound, path, refused = Path(__file__).with_name("norm-1.npz"), tmp_path / "norm.npz", 0
    content, variances = sound.read_bytes(), np.load(sound)["0/variances"]
    for place in (places := range(0, len(content), 101)):
        path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        try:
            (loaded,) = fodbids.load_norm(path)._stored.references.values()
        except InputError as error:
            refused += "or is damaged" in str(error)
        else:
            assert np.array_equal(loaded.variances, variances, equal_nan=True)
    assert refused > 0.8 * len(places)


def test_the_file_does_not_show_where_one_control_strays(tmp_path):
    """Beside the variances of all, those without that control would give their errors."""
    nodes, _ = tables(20)
    nodes = changed(nodes, "subjectID == 'p003' and tractID == 'CST_L'", 0.2)
    stored = np.load(fodbids.fit_norm(nodes, measures="fa").save(tmp_path / "norm.npz"))
    whole, without = stored["0/variances"][0, 0], stored["0/units"][0]
    own = stored["profiles/names"] == "CST_L"
    guess = stored["0/means"][0] + np.sqrt(np.abs(19 * whole - 18 * without) * 19 / 20)
    truth = nodes.query("subjectID == 'p003' and tractID == 'CST_L'").fa
    assert np.abs(guess[own] - truth).median() > 1e-3


def test_people_unlike_the_controls_are_warned_of_or_refused(norm):
    nodes, subjects = tables(5, 1, age=[45, 80, 4 * 45, None, 45], sex=[*"FFFFX"])
    people = norm.score(nodes, subjects).people
    assert people.p_focal.notna().tolist() == [True, True, False, False, False]
    texts = ("", "age is 80, but from 20 to 70", "too far off", "age is not given", "sex is X")
    assert all(text in own for text, own in zip(texts, people.warnings, strict=True))
    with pytest.raises(InputError, match="too far off"):
        norm.score(*person(age=180))


def test_tables_unlike_the_controls_are_warned_of_or_refused(norm):
    nodes, subjects = person()
    assert "other units" in norm.score(nodes.eval("md = 1000 * md"), subjects).warnings[0]
    lacking = norm.score(nodes.query("tractID != 'CST_L'").drop(columns="md"), subjects)
    assert "lack md" in lacking.warnings[0] and "no score for CST_L" in lacking.warnings[1]
    for other in (nodes.eval("nodeID = nodeID + 1"), nodes.query("nodeID < 10")):
        with pytest.raises(InputError, match="number the profiles alike"):
            norm.score(other, subjects)
    with pytest.raises(InputError, match="no fa, md in the norm's profiles"):
        norm.score(nodes.assign(tractID="x" + nodes.tractID), subjects)
    on_one = fodbids.fit_norm(*tables(20, scanner="Prisma"))
    assert "scanner is skyra, against prisma" in on_one.score(*person(scanner="Skyra")).warnings[0]


def test_only_the_controls_enter_and_each_once():
    nodes, subjects = tables(30, group=["control"] * 20 + ["patient"] * 10)
    named = fodbids.fit_norm(nodes, subjects, "group + age", controls={"group": "Control"})
    assert named.controls == fodbids.fit_norm(nodes, subjects[:20], "age").controls == 20
    for controls in (subjects.subjectID[:20], subjects.group == "control"):
        assert fodbids.fit_norm(nodes, subjects, controls=controls).controls == 20
    assert "differ in group" in fodbids.fit_norm(nodes, subjects).warnings[0]
    twice = fodbids.fit_norm(pd.concat([nodes.assign(sessionID=n) for n in (1, 2)]))
    assert twice.controls == 30 and "first scan" in twice.warnings[0]
    few = fodbids.fit_norm(nodes, subjects[:10])
    assert "needs 19" in few.warnings[-1] and "needs 19" in few.score(*person()).warnings[0]


@pytest.mark.parametrize(
    ("count", "more", "message"),
    [
        (4, {}, "fewer than 5"),
        (6, {"formula": "age + sex"}, "too few for this formula"),
        (20, {"formula": "hand"}, "only 1 of those"),  # the file would give that profile away
        (20, {"formula": "sex", "site": "sex"}, "is the site already"),
        (20, {"controls": "sex=X"}, "nobody with results has sex=X"),
    ],
)
def test_a_norm_that_cannot_hold_is_refused(count, more, message):
    with pytest.raises(InputError, match=message):
        fodbids.fit_norm(*tables(count, hand=["left"] + ["right"] * (count - 1)), **more)


def test_a_scanner_joins_through_its_own_controls(tmp_path):
    def at(site, count, seed):
        nodes, subjects = tables(count, seed, 100 * seed, site=site)
        return on_scanner(nodes, subjects.subjectID[subjects.site == "c"], scale=1.5), subjects

    norm, new = fodbids.fit_norm(*at(["a", "b"] * 20, 40, 0), "age", site="site"), at("c", 30, 2)
    with pytest.raises(InputError, match="site is c.*must join through its own controls"):
        norm.score(*new)
    with pytest.raises(InputError, match="c has 4 control"):
        norm.join(*at("c", 4, 1))
    joined = fodbids.load_norm(norm.join(*at("c", 15, 1)).save(tmp_path / "norm.npz"))
    z = joined.score(*new).table.query("measure == 'fa'").z
    assert abs(z.mean()) < 0.25 and 0.85 < z.std() < 1.2
    assert joined.score(*at("a", 1, 3)).table.equals(norm.score(*at("a", 1, 3)).table)
    moved = fodbids.fit_norm(*tables(40), "age").join(*at("c", 15, 1))
    assert abs(moved.score(*new).table.query("measure == 'fa'").z.mean()) < 0.25


def test_whole_bundles_are_scored_under_the_ids_that_were_given():
    rng = np.random.default_rng(0)
    nodes = pd.DataFrame({"subjectID": np.repeat(range(31), 8), "tractID": [*"ABCDEFGH"] * 31})
    nodes["volume"] = rng.normal(900, 30, len(nodes)) - 300 * (nodes.index == 30 * 8 + 2)
    nodes["lesion_load"] = 0.0
    result = fodbids.fit_norm(nodes[:240]).score(nodes[240:])
    assert result.people.subjectID.tolist() == [30] and result.people.p_focal[0] == 1 / 31
    assert result.stretches.tractID.tolist() == ["C"]
