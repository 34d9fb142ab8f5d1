"""Nobody is lost or pooled in silence, and a comparison is published whole."""

import errno
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from lxml import html

import fodbids
from fodbids.connectome.files import AtlasNames, write_matrix
from fodbids.errors import InputError
from fodbids.exit_codes import ExitCode
from fodbids.group.exclusion import read_exclusions
from fodbids.group.scanning import acquisition_of, mixed_protocols, scanners, shells, unlike
from fodbids.group.study.folder import publishing
from fodbids.io.images import save_image
from fodbids.io.stored import StoredRun

from .stored import (
    PATIENTS,
    SHAPE,
    amend,
    dataset,
    group,
    line,
    results,
    rewrite,
    significant,
    store,
    table,
    warnings,
)

MODEL = ("Models", "deep")
TRACTS = (*MODEL, "Bundles", "Tracts")
FA = ("--formula", "group", "--measures", "fa")


@pytest.fixture
def out(tmp_path):
    return dataset(tmp_path)


@pytest.fixture
def runs(out):
    return {number: store(out, number) for number in range(1, 13)}


def subjects(out, name="profiles"):
    """How many are in the tests of each bundle."""
    found = table(results(out) / f"{name}.tsv").fillna({"hemi": ""})
    return found.groupby(found.tract + found.hemi).n.max().to_dict()


def methods(out):
    return (results(out) / "methods.txt").read_text()


def test_a_wrong_table_and_an_implausible_registration_stay_out_of_tests(out):
    runs = {number: store(out, number, images=True) for number in range(1, 13)}
    amend(runs[1], "Input", GradientCheck={"Passed": False, "Status": "failed"})
    amend(runs[8], "Spaces", "T", Plausible=False, Dice=0.5)
    analyses = ("--analyses", "profiles", "regions", "maps")
    assert group(out, *FA, "fd", *analyses, "--fixels", "--streamlines", 50, "--no-report") == 0
    tested = {
        name: table(results(out) / f"{name}.tsv").n.max()
        for name in ("profiles", "regions", "maps")
    }
    assert tested == {"profiles": 11, "regions": 11, "maps": 10}
    in_fixels = (results(out) / "fixels/files_fd.txt").read_text()
    assert len(in_fixels.split()) == 10 and "sub-01" not in in_fixels and "sub-08" not in in_fixels
    assert "One scan was left out for a wrong gradient table (sub-01)." in methods(out)
    assert "maps and fixels for a registration to T that failed or looks wrong (sub-08)" in methods(
        out
    )


def test_a_part_of_a_bundle_is_not_tested_as_a_whole_but_a_damaged_one_is(out, runs):
    rewrite(runs[1].bundle_table("deep"), status=["partial", "found", "found"])
    rewrite(runs[7].bundle_table("deep"), status="interrupted", out_of_view=0)
    assert group(out, *FA, "--no-report") == 0
    assert subjects(out, "bundles") == {"CSTL": 11, "CSTR": 12, "MCP": 12}
    assert subjects(out) == {"CSTL": 12, "CSTR": 12, "MCP": 12}
    assert "corticospinal tract of each hemisphere, and the middle cerebellar" in methods(out)


@pytest.mark.parametrize("lines", [30, 41, 55])
def test_a_table_that_is_cut_short_is_named(out, runs, lines):
    path = runs[3].profile_table("deep")
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:lines]))
    assert group(out, *FA) == ExitCode.BAD_DATA
    assert f"{path.name}: is cut short" in line(out, "sub-03") and "sub-03" in warnings(out)
    assert {*subjects(out).values()} == {11} and "a damaged file (sub-03)" in methods(out)


def test_fewer_bundles_and_other_definitions_cost_only_those_bundles(out, runs):
    for number, run in runs.items():
        for name in ("CST_L", "CST_R", "MCP")[: 2 if number == 4 else 3]:
            amend(
                run,
                *TRACTS,
                name,
                Status="found",
                Definition=f"{name}{(number, name) == (5, 'CST_R')}",
            )
        amend(run, *MODEL, "Bundles", Definitions=f"of the whole file {number}")
    for path in (runs[4].profile_table("deep"), runs[4].bundle_table("deep")):
        rewrite(path, lambda t: t[t.tract == "CST"])
    assert group(out, *FA) == 0
    assert subjects(out) == subjects(out, "bundles") == {"CSTL": 12, "CSTR": 11, "MCP": 11}
    assert "tests of MCP in the profiles and bundles for having been" in line(out, "sub-04")
    assert "of CST_R in the profiles and bundles for other definitions" in methods(out)
    again = fodbids.compare(
        out / "group/profiles.tsv",
        out / "group/subjects.csv",
        "group",
        measures="fa",
        permutations=1,
    )
    assert again.table.t.to_numpy() == pytest.approx(
        table(results(out) / "profiles.tsv").t, abs=1e-3
    )


def test_runs_that_were_processed_otherwise_are_named(out, runs):
    for number, run in runs.items():
        fit = {"fodbids version": "0.4.0", "weights": "old" if number == 2 else "new"}
        fit["the tensor's b-values"] = [2000 if number == 4 else 930 + 10 * (number == 5)]
        parts = {"Fit": fit, "Bundles": {"--sloppy": number == 3}, "Regions": {"atlas A": number}}
        parts["Measures"] = {"Shells of dki": [1000, 2500 + number if number != 6 else 2000]}
        if number != 12:
            amend(run, *MODEL, Provenance=parts)
            amend(run, *MODEL, "Bundles", Method=2)
    assert group(out, *FA) == 0
    said = " ".join(json.loads((results(out) / "profiles.json").read_text())["Warnings"])
    for part in (
        "weights: old in sub-02;",
        "--sloppy: yes in sub-03;",
        "0.3 or earlier in sub-12;",
        "b-values: 2000 in sub-04; 930–940 in sub-01, sub-02, sub-03 and 7 more. Diffusivities",
        "Shells of dki: 1000+2000 in sub-06; 1000+2501–2511 in",
    ):
        assert part in said and warnings(out).count(part) == 1
    assert "atlas A" not in said and "atlas A" in warnings(out)
    assert {*subjects(out).values()} == {11} and "another version of the method" in said
    assert "those of version 0.3" not in warnings(out)
    assert group(out, "--participant-label", "12") == 0
    assert "those of version 0.3" in warnings(out)


def test_whatever_measures_the_runs_have_are_gathered_and_tested(out):
    for number in range(1, 13):
        run, rng, ill = (
            store(out, number, images=True),
            np.random.default_rng(number),
            number in PATIENTS,
        )
        atlas = AtlasNames(run, "A")
        tables = (run.profile_table("deep"), run.bundle_table("deep"), atlas.stats("deep"))
        for path in tables if number != 2 else ():
            rewrite(path, t1=rng.normal(1 + ill, 0.01))
        write_matrix(
            weighted := atlas.matrix("deep", "det", "weighted"),
            np.full((3, 3), rng.normal(5 - ill, 0.01)),
        )
        save_image(
            mk := run.dwimap("dki", "mk"), rng.normal(1 + ill, 0.01, SHAPE), StoredRun(run).grid[1]
        )
        amend(run, Outputs=[mk.name])
        outputs = json.loads(run.qc.read_text())["Models"]["deep"]["Outputs"]
        amend(run, *MODEL, Outputs=[*outputs, weighted.name])
    assert (
        group(out, "--formula", "group", "--measures", "t1", "weighted", "dki_mk", "noddi_odi") == 0
    )
    expected = {
        "profiles": "t1",
        "bundles": "t1",
        "regions": "t1",
        "edges": "weighted",
        "maps": "dki_mk",
    }
    for name, measure in expected.items():
        assert {*np.ravel(significant(results(out), name, "measure"))} == {measure}
    assert "having no values" in line(out, "sub-02")
    assert "have values that differ: noddi_odi" in warnings(out)
    for name in ("profiles", "bundles", "regions"):
        assert table(out / f"group/{name}.tsv").groupby("source").t1.count().gt(0).sum() == 11
        assert "t1" in json.loads((out / f"group/{name}.json").read_text())
    assert next(out.glob("group/stat-mean*weighted*.tsv"))


def test_lesions_are_tested_in_those_who_have_a_mask(out, runs):
    for number in PATIENTS:
        load = (30 + 7 * number % 11) / 100 + number % 2 / 1000  # follows the age
        rewrite(runs[number].bundle_table("deep"), lesion_load=[load, 0, 0], out_of_view=0)
        rewrite(runs[number].bundle_table("deep"), status=["interrupted", "missing", "found"])
        rewrite(runs[number].profile_table("deep"), lesion=load * (np.arange(60) == 9))
    assert group(out, "--formula", "age", "--measures", "lesion", "lesion_load") == 0
    folder = results(out, "age")
    assert significant(folder, "bundles", "measure", "hemi", "n") == [["lesion_load", "L", 6]]
    assert significant(folder, "profiles", "node", "n") == [[9, 6]]
    assert (
        "lesion load covered 3 whole bundles in 6 subjects" in (folder / "methods.txt").read_text()
    )
    assert group(out, *FA, "lesion_load") == 0
    assert "have values that differ: lesion_load" in warnings(out)
    assert "The tests of FA covered 3 whole bundles in 12 subjects" in methods(out)
    assert group(out, "--formula", "group", "--analyses", "bundles") == 0
    assert "only if --measures names them: lesion_load" in warnings(out)


def test_excluded_scans_are_named_in_the_methods_and_the_quality_table(out, runs):
    amend(runs[1], "Correction", MeanFramewiseDisplacement=5)
    amend(runs[2], "Correction", MeanFramewiseDisplacement=2)
    (listing := out.parent / "who.csv").write_text("participant_id,reason\n7,a cyst\n99,absent\n")
    assert group(out, *FA, "--exclude", "poor", "sub-12", listing) == 0
    assert {*subjects(out).values()} == {9}
    for part in (
        "verdict 'poor': mean displacement between volumes (sub-01)",
        'the reason "a cyst" (sub-07)',
        "own choice (sub-12)",
    ):
        assert part in methods(out)
    qc = table(out / "group/qc.tsv")
    assert [*qc.verdict[:3]] == ["poor", "check", "good"] and "displacement" in qc.verdict_reasons[
        1
    ]
    assert [*qc.source[~qc.included]] == ["sub-01", "sub-07", "sub-12"]
    assert "lists 99, of whom there is no scan" in warnings(out)
    assert html.parse(out / "group.html").xpath("//section[@id='scans']//tr/@id")[:2] == [
        "sub-01",
        "sub-02",
    ]


def test_scanners_that_differ_name_the_flag_for_sites(out, runs):
    for number, run in runs.items():
        echo = 0.11 if number > 7 or number == 1 else 0.068
        amend(run, "Input", Acquisition={"Manufacturer": "GE", "EchoTime": echo})
    assert group(out, *FA) == 0
    assert "5 × GE (TE 68 ms)" in warnings(out) and "hold with --site scanner" in warnings(out)
    assert group(out, "--formula", "age", "--measures", "fa") == 0
    assert "2 scanners or protocols. Give --site scanner" in warnings(out)
    assert group(out, *FA, "--site", "scanner") == 0
    assert "--site allows for it" in warnings(out) and "--site scanner" not in warnings(out)


SOURCES = ["sub-01_ses-1", "sub-01_ses-2", "sub-010", "sub-A2_run-1", "sub-A2_run-2"]


def excluded(word):
    runs = [SimpleNamespace(source=source) for source in SOURCES]
    return [*map(SOURCES.index, read_exclusions(runs, SOURCES, [str(word)])[0])]


@pytest.mark.parametrize(
    ("word", "places"),
    [("01", [0, 1]), ("1", [0, 1]), ("sub-01_ses-2", [1]), ("sub-01/ses-02/", [1]), ("10", [2])]
    + [("a2", [3, 4]), ("sub-A2_run-2_dwi.nii.gz", [4])],
)
def test_labels_to_exclude(word, places):
    assert excluded(word) == places


@pytest.mark.parametrize(
    ("text", "places"),
    [
        ("sub-010\r\nA2  # moved\r\n", [2, 3, 4]),
        ("\ufeffSubject;Session\n1;2\n10;\n", [1, 2]),
        (
            "participant_id\tsource\tinclude\nsub-01\tsub-01_ses-1\ttrue\nsub-01\tsub-01_ses-2\tFALSE\n",
            [1],
        ),
        ("id,exclude\n01,no\n010,yes\nA2,\n", [2]),
        ("participant_id\n", []),
        ("participant_id,SES\n01,2\n010,5\n", [0, 1, 2]),
        ("source\tincluded\nsub-010\ttrue\nsub-A2_run-1\tfalse\n", [2, 3]),
    ],
)
def test_tables_to_exclude(tmp_path, text, places):
    (path := tmp_path / "who.txt").write_text(text)
    assert excluded(path) == places


@pytest.mark.parametrize("word", ["02", "sub-01_ses-3", "good", "absent.tsv", ""])
def test_a_word_that_names_no_scan_is_refused(word):
    with pytest.raises(InputError, match="--exclude"):
        excluded(word)


def scanned(source="sub-1", axes="LAS", b=1000, **facts):
    usual = {
        "Manufacturer": "Canon",
        "ManufacturersModelName": "Galan 3T",
        "MagneticFieldStrength": "3",
    }
    usual |= {"EchoTime": "0.068", "PhaseEncodingDirection": "j-", "DeviceSerialNumber": "1"}
    found = {
        "Acquisition": usual | facts,
        "Orientation": axes,
        "Shells": [{"BValue": b, "Used": True}],
    }
    encoding = found["Acquisition"]["PhaseEncodingDirection"]
    return SimpleNamespace(source=source, qc={"Input": found}, phase_encoding=encoding)


@pytest.mark.parametrize(
    ("other", "endings"),
    [
        ({"EchoTime": "0.0685"}, ["", ""]),
        ({"axes": "LPS", "PhaseEncodingDirection": "j"}, ["", ""]),
        ({"DeviceSerialNumber": "2"}, [" (1)", " (2)"]),
        ({"EchoTime": 0.11}, [" (TE 68 ms)", " (TE 110 ms)"]),
        ({"PhaseEncodingDirection": "j"}, [" (AP)", " (PA)"]),
    ],
)
def test_scanners_are_told_apart_by_machine_and_protocol(other, endings):
    pair = [scanned(), scanned("sub-2", **other)]
    assert scanners(pair) == [f"Canon Galan 3T{ending}" for ending in endings]
    assert bool(unlike(*map(acquisition_of, pair))) == any(endings)


def test_opposed_runs_of_a_session_share_a_scanner_and_near_shells_a_name():
    pair = [scanned("sub-1_dir-AP"), scanned("sub-1_dir-PA", PhaseEncodingDirection="j")]
    assert len({*scanners(pair)}) == 1
    assert shells([scanned(b=b) for b in (930, 1000, 1010)]) == ["b=930", *["b=1000–1010"] * 2]


@pytest.mark.parametrize(("tensor", "warned"), [([2000], False), ([700], True)])
def test_other_shells_are_warned_of_unless_the_tensors_warning_says_it(tensor, warned):
    pair = [scanned(), scanned("sub-2", b=2000)]
    for run, own in zip(pair, ([1000], tensor), strict=True):
        run.used, run.qc["Tensor"] = True, {"Shells": own}
    assert any("different shells" in notice.text for notice in mixed_protocols(pair)) == warned


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_repeat_keeps_the_users_files_and_drops_its_own_stale_ones(out, runs):
    assert group(out, *FA) == 0
    folder = results(out)
    assert folder.name == "group_in_group_b551eb"  # as in version 0.3
    (folder / "maps").mkdir()
    own = {folder / name: b"mine" for name in ("notes.txt", "profiles_edited.tsv", "maps/t.nii.gz")}
    for path, content in own.items():
        path.write_bytes(content)
    assert group(out, *FA, "--no-report") == 0
    assert own.items() <= contents(folder).items() and not (folder / "report.html").exists()
    assert [*folder.parent.iterdir()] == [folder]


def test_a_full_disk_leaves_the_earlier_comparison_and_names_the_file(
    out, runs, monkeypatch, capsys
):
    assert group(out, *FA, "--no-report") == 0
    before, write = contents(out / "group/comparisons"), Path.write_text

    def full(path, *arguments, **keywords):
        if path.name.endswith("-methods.txt"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, *arguments, **keywords)

    monkeypatch.setattr(Path, "write_text", full)
    rewrite(runs[1].profile_table("deep"), fa=0.5)
    assert group(out, *FA, "--no-report") == ExitCode.IO_ERROR
    assert str(results(out) / "methods.txt") in capsys.readouterr().err
    assert contents(out / "group/comparisons") == before


def test_a_command_that_was_killed_between_two_renamings_loses_nothing(tmp_path):
    for state in ("old", "new"):
        (left := tmp_path / f".{state}-12345678-x").mkdir()
        (left / f"{state}.txt").touch()
    with publishing(tmp_path / "x") as folder:
        (folder / "table.tsv").touch()
    assert sorted(path.name for path in tmp_path.glob("*/[!.]*")) == ["old.txt", "table.tsv"]
