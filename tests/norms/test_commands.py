"""Norms and harmonisation by the command, from small derivatives whose effects are known."""

import json
import re
import shutil

import numpy as np
import pytest
from lxml import html

import fodbids
from fodbids import InputError
from fodbids.cli.options import make_settings, parse_options
from fodbids.exit_codes import ExitCode
from fodbids.io.tsv import write_tsv
from fodbids.normative.person import check_norm, remove_outdated, score_runs
from fodbids.scheduling.plan import with_defaults

from ..group.stored import PATIENTS, amend, group, rewrite, store, store_regions, table, warnings

CONTROLS = ("--controls", "group=control")


def study(root, scanners, age=None):
    """Runs from the scanners that are given by number. The Skyra's FA is 0.1 higher."""
    runs, rows = {}, []
    for number, scanner in scanners.items():
        run = runs[number] = store(root / "out", number)
        paths = store_regions(run, np.random.default_rng(number), number in PATIENTS)
        outputs = [path.name for path in (run.profile_table("deep"), *paths)]
        amend(run, "Models", "deep", Outputs=outputs, Provenance={"Fit": {"weights": "abc"}})
        amend(run, "Input", "Acquisition", ManufacturersModelName=scanner)
        for path in (run.profile_table("deep"), run.bundle_table("deep")) * (scanner == "Skyra"):
            rewrite(path, fa=lambda own: own.fa + 0.1)
        amend(run, "Input", Shells=[{"BValue": 1000, "Used": True, "VolumesUsed": 60 + number % 3}])
        kind = "patient" if number in PATIENTS else "control"
        rows.append({"participant_id": number, "group": kind, "age": age or 30 + number * 7 % 23})
    write_tsv(root / "bids/participants.tsv", [*rows[0]], rows)
    return root / "out", runs


def settings(out, norm, *flags):
    words = [out.parent / "bids", out, "participant", "--norm", norm, *flags]
    return with_defaults(make_settings(parse_options([*map(str, words)])))


def text(page, path="//main"):
    return " ".join(html.parse(page).xpath(f"string({path})").split())


@pytest.fixture(scope="module")
def normed(tmp_path_factory):
    out, _ = study(tmp_path_factory.mktemp("norm"), dict.fromkeys([7, 8, *range(13, 37)], "Prisma"))
    assert group(out, *CONTROLS, "--formula", "age") == 0
    return out


def test_the_group_level_scores_all_but_the_controls(normed):
    people, found = (table(normed / f"group/norm/{name}.tsv") for name in ("people", "stretches"))
    assert people.participant_id.tolist() == ["sub-07", "sub-08"] and (people.p_focal == 0.04).all()
    found = found.query("source == 'sub-07'").set_index("analysis")
    assert found.tractID.to_dict() == {"profiles": "CST_L", "bundles": "CST_L", "regions": "'=1+1"}
    assert found.measure.tolist() == ["fa", "fd", "fa"]
    assert not (normed / "group/comparisons").exists()
    assert "./group/norm/index.html" in html.parse(normed / "group.html").xpath("//nav/a/@href")
    listing = html.parse(normed / "group/norm/index.html")
    assert listing.xpath("//td/a/@href") == ["./sub-07.html", "./sub-08.html"]


def test_the_page_says_it_in_words_in_profiles_and_on_the_brain(normed):
    path = normed / "group/norm/sub-07.html"
    for part in ("% lower than expected, from node 8 to 11", "p = 0.04"):
        assert part in text(path)
    assert re.search(r"FA of the left corticospinal tract is (3[89]|4[012]) % lower", text(path))
    assert "This is no diagnosis" in text(path) and "<b>c</b> (A)" in text(path)
    page = html.parse(path)
    assert page.xpath("//svg[path[@class='found']]/@aria-label") == ["FA along CST_L"]
    (drawn,) = page.xpath("//svg[@aria-label='From behind']/path[@class='stretches']/@d")
    assert drawn == "M0.0,-16.0 0.0,-18.0 0.0,-20.0 0.0,-22.0h0"


def test_python_gives_the_same_from_the_saved_norm_and_from_the_tables(normed):
    nodes, subjects = normed / "group/nodes.csv", normed / "group/subjects.csv"
    theirs = table(normed / "group/norm/sub-07_desc-norm_stats.tsv").query("analysis == 'profiles'")
    fitted = fodbids.fit_norm(nodes, subjects, "age", controls="group=control")
    for norm in (fitted, fodbids.load_norm(normed / "group/norm.npz")):
        ours = norm.score(nodes, subjects).table.query("subjectID == 'sub-07'")
        assert ours.z.to_numpy() == pytest.approx(theirs.z.to_numpy(), abs=1e-3)


def test_a_new_person_needs_only_the_file(normed, tmp_path):
    out, runs = study(tmp_path, {7: "Prisma"}, age=30 + 49 % 23)
    asked = settings(out, shutil.copy(normed / "group/norm.npz", tmp_path), "--bundles")
    check_norm(asked, ["sub-07"])
    assert score_runs(asked, [runs[7]]) == 0
    ours = out / "sub-07/dwi/sub-07_desc-norm_stats.tsv"
    assert ours.read_text() == (normed / "group/norm/sub-07_desc-norm_stats.tsv").read_text()
    assert json.loads(ours.with_suffix(".json").read_text())["FocalP"] == 0.04
    assert "Another" not in text(out / "sub-07_norm.html")

    amend(
        runs[7], "Input", Shells=[{"BValue": 2000, "Used": True, "VolumesUsed": 30}], Acquisition={}
    )
    amend(runs[7], "Models", "deep", "Provenance", "Fit", weights="xyz")
    assert score_runs(asked, [runs[7]]) == 0
    said = text(out / "sub-07_norm.html", "//section[@id='warnings']")
    for part in ("unknown, against Prisma", "2000, against 1000", "weights is xyz, against abc"):
        assert part in said
    assert "volumes is 30, against 60" in said
    assert "before you rely on this" in text(out / "sub-07_norm.html")

    amend(runs[7], "Input", GradientCheck={"Passed": False})
    assert score_runs(asked, [runs[7]]) == ExitCode.BAD_DATA
    assert not ours.exists() and not (out / "sub-07_norm.html").exists()


def test_scores_go_when_the_scan_is_fitted_anew(normed, tmp_path):
    out, runs = study(tmp_path, {7: "Prisma"})
    amend(runs[7], "Models", "deep", Fingerprint={"Fit": "a", "Uses": "a"})
    assert score_runs(settings(out, normed / "group/norm.npz"), [runs[7]]) == 0
    for keys, stay in (({"Fit": "a", "Uses": "b"}, True), ({"Fit": "b", "Uses": "b"}, False)):
        amend(runs[7], "Models", "deep", Fingerprint=keys)
        remove_outdated([runs[7]])
        assert runs[7].norm_page.exists() == runs[7].norm_scores.exists() == stay


def test_interrupted_bundles_microstructure_and_own_maps_are_scored_like_any_other(tmp_path):
    out, runs = study(tmp_path, dict.fromkeys([1, 2, 3, *range(13, 33)], "Prisma"))
    rows = [{"participant_id": n, "group": "control" if n > 3 else "patient"} for n in runs]
    write_tsv(tmp_path / "bids/participants.tsv", [*rows[0]], rows)
    for number, run in runs.items():
        nodes, rng = table(run.profile_table("deep")), np.random.default_rng(number)
        hit = (nodes.hemi == "R") & nodes.node.between(5, 8)
        rewrite(
            run.profile_table("deep"),
            fd=nodes.fd.mask(hit & (number == 1), 0),
            dki_mk=rng.normal(1, 0.02, len(nodes)) - 0.4 * hit * (number == 2),
            mtr=rng.normal(40, 1, len(nodes)) - 20 * hit * (number == 3),
        )
    rewrite(runs[1].bundle_table("deep"), status=["found", "interrupted", "found"], out_of_view=0)
    statuses = {"CST_L": "found", "CST_R": "interrupted", "MCP": "found"}
    amend(
        runs[1], "Models", "deep", "Bundles", Tracts={n: {"Status": s} for n, s in statuses.items()}
    )
    assert group(out, *CONTROLS, "--no-report") == 0
    found = table(out / "group/norm/stretches.tsv").groupby("source").first()
    assert found[["measure", "tractID", "first", "last"]].to_numpy().tolist() == [
        [measure, "CST_R", 5, 8] for measure in ("fd", "dki_mk", "mtr")
    ]
    assert "CST_R as interrupted" in table(out / "group/norm/people.tsv").warnings[0]


@pytest.mark.parametrize(
    ("flags", "age", "message"),
    [
        ((), 40, "add --bundles"),
        (("--bundles", "--models", "csd"), 40, "add --models deep"),
        (("--bundles", "--norm-bundles", "AF"), 40, "no bundle 'AF'"),
        (("--bundles", "AF", "--norm-bundles", "CST"), 40, "looks in CST_L, CST_R; add one"),
        (("--bundles",), 2, "age is 2, but from 30 to 52"),
        (("--bundles",), "n/a", "age is not given"),
    ],
)
def test_what_cannot_be_scored_is_refused_before_any_work(normed, tmp_path, flags, age, message):
    out, _ = study(tmp_path, {7: "Prisma"}, age)
    with pytest.raises(InputError, match=message):
        check_norm(settings(out, normed / "group/norm.npz", *flags), ["sub-07"])


@pytest.fixture(scope="module")
def two_sites(tmp_path_factory):
    scanners = {n: ("Prisma", "Skyra")[n % 2] for n in range(7, 33)}
    out, _ = study(tmp_path_factory.mktemp("sites"), scanners)
    assert group(out, "--harmonize", *CONTROLS, "--formula", "age") == 0
    return out


def test_harmonised_tables_lie_beside_the_raw_ones(two_sites):
    def by_scanner(name):
        own = table(two_sites / "group" / name).query("hemi == 'R'")
        return own.fa.groupby(own.participant_id.str[-2:].astype(int) % 2).mean().tolist()

    for kind in ("profiles", "bundles"):
        assert by_scanner(f"{kind}.tsv") == pytest.approx([0.5, 0.6], abs=0.003)
        assert by_scanner(f"{kind}_harmonized.tsv") == pytest.approx([0.55, 0.55], abs=0.003)
    raw, ours = (table(two_sites / f"group/regions{end}.tsv") for end in ("", "_harmonized"))
    assert ours.fdnorm.to_numpy() == pytest.approx(raw.fdnorm.to_numpy(), abs=0.03)
    assert len(html.parse(two_sites / "group/harmonization.html").xpath("//circle")) > 40
    tables = (two_sites / "group/nodes_harmonized.csv", two_sites / "group/subjects.csv")
    assert "harmonised" in " ".join(fodbids.compare(*tables, "group", permutations=1).warnings)


def test_later_scans_are_matched_to_the_stored_scanners(two_sites, tmp_path):
    out, _ = study(tmp_path, {1: "Skyra", 2: "Trio"})
    stored = ("--harmonization", two_sites / "group/harmonization.npz")
    assert group(out, *stored, "--norm", two_sites / "group/norm.npz") == 0
    later = table(out / "group/profiles_harmonized.tsv")
    assert {*later.source} == {"sub-01"} and later.fa.mean() == pytest.approx(0.55, abs=0.005)
    assert table(out / "group/norm/people.tsv").p_widespread.gt(0.05).tolist() == [True, False]
    assert "sub-02 is not scored: scanner is Trio" in warnings(out)


def test_a_new_scanner_joins_a_stored_norm(normed, tmp_path):
    out, _ = study(tmp_path, dict.fromkeys([9, *range(40, 55)], "Skyra"))
    stored = ("--norm", normed / "group/norm.npz", "--norm-bundles", "CST_R", "--no-report")
    for flags, flagged in (((), True), (CONTROLS, False)):
        assert group(out, *stored, *flags) == 0
        person = table(out / "group/norm/people.tsv").iloc[0]
        assert (
            (person.p_widespread <= 0.05)
            == ("not the controls'" in str(person.warnings))
            == flagged
        )
    assert group(out, "--norm", out / "group/norm.npz", *CONTROLS) == ExitCode.BAD_DATA
