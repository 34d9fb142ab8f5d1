import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from lxml import html
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from fodbids.cli.main import main
from fodbids.core import metrics
from fodbids.core.scan import unmask
from fodbids.exit_codes import ExitCode
from fodbids.interfaces.comparison import white_matter
from fodbids.io.images import load_image, save_image
from fodbids.io.naming import RunNames
from fodbids.io.stored import StoredRun
from fodbids.simulation.phantom import crossing_phantom

TURN = Rotation.from_rotvec(20 * np.array([0.6, 0, 0.8]), degrees=True).as_matrix()
MODELS = ["csd", "dti", "csa"]


def moved(seed, turn, shift=(0, 0, 0)):
    """The phantom, scanned again after its head has moved."""
    scan = crossing_phantom(seed=seed).scan
    gradients = replace(scan.gradients, directions=scan.gradients.directions @ turn.T)
    return replace(scan, affine=from_matvec(turn, shift) @ scan.affine, gradients=gradients)


def fodbids(out, level, *flags):
    words = [out.parent / "bids", out, level, "--nprocs", 1, "--skip-bids-validation", *flags]
    return main(list(map(str, words)))


def table(out, name):
    with (out / "group" / f"{name}.tsv").open() as stream:
        return list(csv.DictReader(stream, delimiter="\t"))


@pytest.fixture(scope="module")
def phantom():
    """The smooth one, as the rescans are."""
    return crossing_phantom()


@pytest.fixture(scope="module")
def cohort(tmp_path_factory, write_bids, phantom):
    """The output of both levels. sub-02 ses-2 has a mirrored table."""
    root, scan = tmp_path_factory.mktemp("cohort"), phantom.scan
    white = np.linalg.norm(phantom.peaks, axis=-1).sum(1)
    for ending, values in (("T1w", 1 + white), ("desc-brain_mask", white >= 0)):
        path = root / "templates/tpl-Ball" / f"tpl-Ball_{ending}.nii.gz"
        save_image(path, unmask(values, scan.mask), scan.affine)
    mirrored = replace(scan.gradients, directions=scan.gradients.directions * [-1, 1, 1])
    scans = {
        "sub-01_ses-1": scan,
        "sub-01_ses-2": moved(1, TURN, (3, 0, -4)),
        "sub-02_ses-1": moved(2, TURN.T),
        "sub-02_ses-2": replace(scan, gradients=mirrored),
    }
    write_bids(root / "bids", scans)
    for session, encoding in (("1", "j"), ("2", "j-")):
        sidecar = root / f"bids/sub-01/ses-{session}/dwi/sub-01_ses-{session}_dwi.json"
        sidecar.write_text(json.dumps({"PhaseEncodingDirection": encoding}))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(root / "templates"))
        flags = ["--models", *MODELS, "--tracking", "none", "--output-spaces", "Ball"]
        assert fodbids(root / "out", "participant", *flags, "--no-report", "--no-correction") == 0
    assert fodbids(root / "out", "group") == 0
    return root / "out"


@pytest.fixture
def copy(cohort, tmp_path):
    return shutil.copytree(cohort.parent, tmp_path / "copy") / "out"


def peak_error(path, phantom):
    single = np.linalg.norm(phantom.peaks[:, 0], axis=-1) > 0.99
    peaks = load_image(path)[0][phantom.scan.mask].reshape(len(single), -1, 3)
    return np.median(metrics.largest_peak_angle(phantom.peaks[single], peaks[single]))


def test_agreement_holds_every_model_against_csd_and_marks_the_wrong_table(cohort):
    rows = table(cohort, "agreement")
    assert [(row["reference"], row["model"]) for row in rows] == [
        ("csd", "dti"),
        ("csd", "csa"),
    ] * 4
    assert [row["included"] for row in rows] == ["true"] * 6 + ["false"] * 2
    # The same phantom gives the same figures however it lay, and whatever its noise.
    for row in rows:
        acc, waae = {"dti": (0.695, 13.6), "csa": (0.856, 6.8)}[row["model"]]
        assert float(row["acc"]) == pytest.approx(acc, abs=0.01)
        assert float(row["waae"]) == pytest.approx(waae, abs=0.7)
    assert {(row["analysis"], row["count"]) for row in table(cohort, "tests")} == {
        ("agreement", "2"),
        ("consistency", "1"),
    }


def test_agreement_is_the_angular_correlation_of_the_written_fodfs(cohort):
    run = StoredRun(RunNames(cohort, "sub-01_ses-1"))
    white = white_matter(run.fa, run.grid[0])
    a, b = (load_image(run.names.dwimap(m, "fod"))[0][white][:, 1:] for m in ("csd", "dti"))
    cosines = (a * b).sum(1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)
    assert float(table(cohort, "agreement")[0]["acc"]) == pytest.approx(cosines.mean(), abs=1e-4)
    assert run.fa[white].min() > np.median(run.fa[run.grid[0]])


def test_a_rescan_is_aligned_and_reoriented_and_a_mirrored_one_disagrees(cohort):
    sound, mirrored = (row for row in table(cohort, "consistency") if row["model"] == "dti")
    assert float(sound["rotation"]) == pytest.approx(20, abs=0.2)
    assert float(sound["translation"]) == pytest.approx(5, abs=0.1)
    assert float(sound["peak_angle"]) < 3.5 and float(sound["acc"]) > 0.96
    assert float(mirrored["peak_angle"]) > 40 and mirrored["included"] == "false"


def test_fibres_in_template_space_follow_the_template(cohort, phantom):
    names = RunNames(cohort, "sub-02_ses-1").in_space("Ball")
    assert peak_error(names.dwimap("csd", "peaks"), phantom) < 5
    assert np.loadtxt(names.transform)[:3, :3] == pytest.approx(TURN.T, abs=0.06)


def test_means_weigh_subjects_equally_and_leave_out_the_wrong_table(cohort, phantom):
    def fod(source):
        return load_image(RunNames(cohort, source).in_space("Ball").dwimap("csd", "fod"))[0]

    def mean(param):
        return cohort / f"group/space-Ball_stat-mean_model-csd_param-{param}_dwimap.nii.gz"

    expected = (fod("sub-01_ses-1") + fod("sub-01_ses-2")) / 4 + fod("sub-02_ses-1") / 2
    core = (slice(8, 16),) * 3
    assert np.allclose(load_image(mean("fod"))[0][core], expected[core], atol=1e-5)
    assert (load_image(mean("count"))[0][core] == 2).all()
    assert peak_error(mean("peaks"), phantom) < 4


def test_the_reports_show_everything(cohort):
    page = html.parse(cohort / "group.html").getroot()
    line = page.xpath("string(//tr[@id='sub-02_ses-2'])")
    assert "poor left out" in line and "The gradient table is wrong" in line
    assert "--correct-gradients" in page.xpath("string(//section[@id='warnings'])")
    assert "Its phase encoding differs" in page.xpath("string(//tr[@id='sub-01_ses-2'])")
    assert len(page.xpath("//img[@class='plot']")) == 3
    assert len(page.xpath("//section[@id='means']/figure[.//img]")) == 4
    assert fodbids(cohort, "participant", "--reports-only", "--participant-label", "02") == 0
    page = html.parse(cohort / "sub-02.html").getroot()
    assert page.xpath("//figure[.//img]//b/text()").count("In Ball.") == 2


def test_a_damaged_run_fails_alone_and_nothing_stale_stays(copy):
    RunNames(copy, "sub-02_ses-1").dwimap("csa", "fod").write_bytes(b"damaged")
    flags = ["--models", "csa", "--reference-model", "dti", "--session-label", "1"]
    assert fodbids(copy, "group", *flags) == ExitCode.BAD_DATA
    rows = table(copy, "agreement")
    assert [(row["source"], row["reference"]) for row in rows] == [("sub-01_ses-1", "dti")]
    assert table(copy, "consistency") == table(copy, "tests") == []
    assert not list(copy.glob("group/*model-csd*"))
    assert "sub-02_ses-1_model-csa_param-fod" in (copy / "group.html").read_text("utf-8")


@pytest.mark.parametrize(
    "flags", [["--reference-model", "msmt"], ["--participant-label", "9"], ["--output-spaces", "X"]]
)
def test_asking_for_what_is_not_there_changes_nothing(cohort, flags):
    before = (cohort / "group/agreement.tsv").stat().st_mtime_ns
    assert fodbids(cohort, "group", *flags) == ExitCode.NOTHING_SELECTED
    assert (cohort / "group/agreement.tsv").stat().st_mtime_ns == before


def test_a_slab_in_template_space_is_flagged(cohort, tmp_path, write_bids, phantom, monkeypatch):
    scan = phantom.scan
    in_slab = np.isin(np.nonzero(scan.mask)[2], (10, 11, 12))
    slab = replace(scan, signal=scan.signal[in_slab], mask=scan.mask[:, :, 10:13])
    write_bids(tmp_path / "bids", {"sub-01": slab})
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(cohort.parent / "templates"))
    out, flags = tmp_path / "out", ["--models", "dti", "--tracking", "none", "--no-report"]
    assert fodbids(out, "participant", *flags, "--no-correction", "--output-spaces", "Ball") == 0
    assert "registration to Ball looks wrong" in RunNames(out, "sub-01").qc.read_text()
    assert fodbids(out, "group") == 0
    assert not list(out.glob("group/*.nii.gz"))
