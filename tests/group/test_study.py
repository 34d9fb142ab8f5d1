"""Comparisons of people by the command, from small derivatives whose effects are known."""

import json
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from lxml import html
from scipy import stats

import fodbids
from fodbids.exit_codes import ExitCode
from fodbids.io.images import save_image
from fodbids.io.tsv import write_tsv

from .stored import (
    ALONG_Z,
    GRID,
    LESION,
    PATIENTS,
    dataset,
    group,
    line,
    results,
    significant,
    store,
    store_bundles,
    table,
    warnings,
)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    out = dataset(tmp_path_factory.mktemp("study"), "=<i>ill</i>")
    for number in range(1, 13):
        store(out, number, images=True, missing="MCP" if number == 2 else None)
    flags = ["--fixels", "--streamlines", 500, "--smoothing", 2]
    assert group(out, "--formula", "group + age", *flags) == 0
    return out


@pytest.fixture
def out(tmp_path):
    return dataset(tmp_path)


def test_each_analysis_finds_what_was_put_there(study):
    folder = results(study)
    nodes = significant(folder, "profiles", "tract", "hemi", "measure", "node")
    assert nodes == [["CST", "L", "fa", node] for node in range(8, 12)]
    assert significant(folder, "bundles", "hemi", "measure") == [["L", "fa"]]
    assert significant(folder, "regions", "name", "measure") == [["'=1+1", "fd"]]
    assert significant(folder, "edges", "index1", "index2", "measure") == [[2, 3, "count"]]
    assert table(folder / "profiles.tsv").groupby("tract").n.max().to_dict() == {
        "CST": 12,
        "MCP": 11,
    }
    family = json.loads((folder / "profiles.json").read_text())["Family"]
    assert family == "360 tests: fa, md, ad, rd, csf, fd in 60 nodes of all bundles"


def test_maps_are_tested_through_each_runs_warp(study):
    def image(stat):
        name = f"maps/space-T_meas-fd_contrast-1_stat-{stat}_statmap.nii.gz"
        return nib.load(results(study) / name).get_fdata()

    assert (image("pfwe")[LESION] <= 0.05).all() and (image("pfwe")[8:] > 0.05).all()
    assert image("effect")[3:5, 4:6, 4:6] == pytest.approx(-0.3, abs=0.015)
    # At 2 mm FWHM, a twentieth of a voxel's weight lies with each neighbour.
    assert image("effect")[6, 4:6, 4:6].mean() == pytest.approx(-0.3 * 0.056, abs=0.006)
    ((measure, voxels),) = significant(results(study), "maps", "measure", "voxels")
    assert measure == "fd" and voxels == (image("pfwe") <= 0.05).sum()


def test_the_report_marks_findings_and_keeps_cells_text(study):
    for path in (study / "group.html", results(study) / "report.html"):
        page = html.parse(path)
        assert page.xpath("//svg[path[@class='found']]/@aria-label") == ["FA along CST_L"]
        text = page.xpath("string(//section[@id='findings'])")
        for part in ("from node 8 to 11", "=<i>ill</i> (n = 6)", "<b>c</b>", "Control for group"):
            assert part in text
        assert page.xpath("//img[starts-with(@alt, 't of fibre density')]") and not page.xpath(
            "//i"
        )
    assert "Bundles that are missing: MCP." in line(study, "sub-02")
    assert "Listed, but without results: 13" in warnings(study)
    assert "groups differ" not in warnings(study)
    assert "'=<i>ill</i>,38.5" in (study / "group/subjects.csv").read_text()


@pytest.mark.parametrize("name", ["nodes.csv", "profiles.tsv"])
def test_the_gathered_tables_give_the_same_in_python(study, name):
    ours = fodbids.compare(
        study / "group" / name, study / "group/subjects.csv", "group + age", permutations=1
    )
    theirs = table(results(study) / "profiles.tsv")
    assert ours.table.t.to_numpy() == pytest.approx(theirs.t.to_numpy(), abs=1e-3)


def mrtrix(folder, *words):
    return subprocess.run(words, cwd=folder, check=True, capture_output=True, text=True).stdout


def fixel_values(folder, name):
    return np.array(mrtrix(folder, "mrdump", name).split(), float)


@pytest.mark.skipif(not shutil.which("fixelcfestats"), reason="needs MRtrix3")
def test_mrtrix_runs_on_the_fixel_directory_and_finds_the_lesion(study, tmp_path):
    folder = shutil.copytree(results(study) / "fixels", tmp_path / "fixels")
    upright = np.abs(fixel_values(folder, "directions.mif").reshape(3, -1)[2]) > 0.99
    assert upright.mean() == 0.5
    fd, log_fc = (fixel_values(folder, f"sub-12_{name}.mif") for name in ("fd", "log_fc"))
    assert np.median(fd[upright]) == pytest.approx(0.6, abs=0.03)
    assert log_fc == pytest.approx(np.log(1.1) * upright, abs=0.002)
    assert fixel_values(folder, "sub-12_fdc.mif") == pytest.approx(fd * np.exp(log_fc), abs=1e-4)
    mrtrix(folder, "fixel2voxel", "sub-12_fd.mif", "sum", tmp_path / "sum.nii")
    summed = nib.load(tmp_path / "sum.nii")
    assert summed.affine == pytest.approx(GRID, abs=1e-4)
    assert summed.get_fdata()[LESION].mean() == pytest.approx(0.7, abs=0.05)
    mrtrix(folder, "sh", "run.sh", "-nshuffles", "50", "-nthreads", "0")
    found = fixel_values(folder, "../fixels_stats/fd/fwe_1mpvalue_t2.mif") > 0.95
    assert found[upright & (fd < 0.4)].mean() > 0.8 and found[~upright].mean() < 0.02


def test_a_second_formula_gathers_nothing_and_keeps_the_first(study, caplog):
    first = (results(study) / "profiles.tsv").read_bytes()
    caplog.set_level("INFO", "fodbids")
    assert group(study, "--formula", "age", "--analyses", "profiles", "maps", "--no-report") == 0
    assert "Testing maps" in caplog.text and "gathering" not in caplog.text
    assert (results(study) / "profiles.tsv").read_bytes() == first
    assert not significant(results(study, "age_in"), "profiles", "node")


def test_a_table_that_changed_is_gathered_again(out):
    runs = [store(out, number) for number in range(3, 11)]
    assert group(out, "--formula", "group", "--no-report") == 0
    store_bundles(runs[0], np.random.default_rng(0), False, "MCP")
    assert group(out, "--formula", "group", "--no-report") == 0
    assert table(results(out) / "profiles.tsv").n.min() == 7


def test_sessions_are_paired_and_rescans_compared(out):
    runs = {(n, s): store(out, n, s) for n in range(1, 13) for s in ("pre", "post")}
    for run in runs.values():  # for the comparison of the fODFs
        image = np.pad(np.random.default_rng(0).random((6, 6, 6)) + 0.1, 1)
        for path in (run.mask, run.reference, run.tensor_map("fa")):
            save_image(path, image > 0 if path == run.mask else image, np.eye(4))
        save_image(run.dwimap("deep", "fod"), image[..., None] * ALONG_Z[:6], np.eye(4))
        sessions = out.parent / "bids" / run.source[:6] / f"{run.source[:6]}_sessions.tsv"
        write_tsv(
            sessions,
            ["session_id", "dose"],
            [{"session_id": "ses-pre", "dose": 0}, {"session_id": "post", "dose": 10}],
        )
    assert group(out, "--formula", "group * dose", "--test", "group:dose", "--measures", "fa") == 0
    fa = table(out / "group/profiles.tsv").query("hemi == 'L'")
    fa = fa.pivot(index=["participant_id", "node"], columns="session_id", values="fa")
    change = (fa["ses-post"] - fa["ses-pre"]).xs(9, level="node").to_numpy()
    row = table(results(out, "group-by-dose") / "profiles.tsv").iloc[9]
    assert row.t == pytest.approx(stats.ttest_ind(change[6:], change[:6]).statistic, rel=1e-4)
    assert row.effect == pytest.approx(-0.02, abs=0.002) and row.n == 12
    rescan = table(out / "group/bundle_consistency.tsv").query("bundle == 'CST_L'").iloc[-1]
    assert rescan.fa_correlation == pytest.approx(fa.loc["sub-12"].corr().iloc[0, 1], abs=1e-4)
    assert rescan.fa_change == pytest.approx(100 * 0.04 / 0.48, abs=2)


def test_groups_that_differ_in_their_scans_are_warned_of(out):
    for number in range(1, 13):
        store(out, number, b=2800 if number > 7 else 700, motion=0.5 * (number in PATIENTS))
    assert group(out, "--formula", "group + motion") == 0
    assert "pool different shells" in warnings(out)
    assert (
        "differ in shells (Control: 6 × b=700; patient: 5 × b=2800, 1 × b=700). That"
        in warnings(out)
    )
    assert "motion (Control: mean 0.05; patient: mean 0.55). The formula allows" in warnings(out)


def test_odd_bundles_are_flagged_and_unlike_ones_left_out(out):
    runs = [store(out, number) for number in range(1, 10)]
    whole = table(runs[0].bundle_table("deep")).assign(volume=[300, 900, 900])
    whole.to_csv(runs[0].bundle_table("deep"), sep="\t", index=False, na_rep="n/a")
    runs[1].qc.write_text(runs[1].qc.read_text().replace("usual", "own"))
    runs[2].qc.write_text(runs[2].qc.read_text().replace('Normalised": true', 'Normalised": false'))
    runs[3].profile_table("deep").write_text("damaged")
    assert group(out) == ExitCode.BAD_DATA
    assert table(out / "group/bundles.tsv").outliers.fillna("").tolist() == ["volume"] + [""] * 23
    assert "unlike the others': CST_L (volume)" in line(out, "sub-01")
    counts = pd.read_csv(out / "group/nodes.csv").groupby("subjectID").fd.count()
    assert counts[:3].to_dict() == {"sub-01": 60, "sub-03": 0, "sub-05": 60}
    assert len(html.parse(out / "group.html").xpath("//details[@open]//svg")) == 3


@pytest.mark.parametrize(
    ("flags", "code", "cause"),
    [
        (["--formula", "group"], ExitCode.BAD_DATA, "too small"),
        (["--formula", "age", "--analyses", "edges"], ExitCode.NOTHING_SELECTED, "--atlases"),
        (["--formula", "age", "--measures", "FAA"], ExitCode.BAD_DATA, "none of fa, md"),
        (["--site", "scanner"], ExitCode.USAGE, "need a --formula"),
        (["--formula", "age", "--multiscale", "--analyses", "bundles"], ExitCode.USAGE, "profiles"),
        (["--fixels"], ExitCode.NOTHING_SELECTED, "--output-spaces"),
    ],
)
def test_what_cannot_be_answered_is_refused_before_any_work(out, capsys, flags, code, cause):
    for number in range(1, 9):
        store(out, number)
    assert group(out, *flags) == code and cause in capsys.readouterr().err
    assert not (out / "group").exists()


def test_an_unreadable_participants_table_stops_only_a_formula(out):
    store(out, 1)
    (out.parent / "bids/participants.tsv").write_text("name\tage\n")
    assert group(out) == 0 and "table was not read" in warnings(out)
    assert group(out, "--formula", "age") == ExitCode.BAD_DATA
