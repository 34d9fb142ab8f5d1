"""The group level's regional results, from small derivatives whose figures are known."""

import csv
import json

import numpy as np
import pytest
from lxml import html

from fodbids.cli.main import main
from fodbids.connectome.files import AtlasNames, read_matrix, write_matrix
from fodbids.connectome.outputs import write_stats
from fodbids.exit_codes import ExitCode
from fodbids.io.derivatives import write_json
from fodbids.io.images import save_image
from fodbids.io.naming import RunNames

NAMES = ["left", "=1+1", "<b>right</b>", "stem"]
EDGES = np.triu_indices(4, 1)


def symmetric(edges):
    matrix = np.zeros((4, 4), np.asarray(edges).dtype)
    matrix[EDGES] = edges
    return matrix + matrix.T


def store(out, source, counts, length=10.0, *, voxels=(9, 5, 7, 3), names=NAMES, **qc):
    """One run of the model `csd` with the atlas `A`."""
    run = RunNames(out, source)
    own, seen = AtlasNames(run, "A"), np.array(counts) > 0
    rows = [
        {"index": 10 * i, "name": name, "voxels": n, "volume": 8.0 * n, "fa": n / 10 if n else None}
        for i, (name, n) in enumerate(zip(names, voxels, strict=True), 1)
    ]
    paths = write_stats(own.stats("csd"), rows, [])
    for measure, edges in {"count": counts, "length": length * seen, "fa": 0.5 * seen}.items():
        paths.append(own.matrix("csd", "det", measure))
        write_matrix(paths[-1], symmetric(edges))
    random, mask = np.random.default_rng(0), np.pad(np.ones((6, 6, 6), bool), 1)
    save_image(run.mask, mask, np.eye(4))
    for path in (run.reference, run.tensor_map("fa")):
        save_image(path, random.random(mask.shape) * mask, np.eye(4))
    save_image(run.dwimap("csd", "fod"), random.random((8, 8, 8, 6)), np.eye(4))
    empty = [name for name, n in zip(names, voxels, strict=True) if not n]
    record = {
        "Status": "used",
        "Input": {"MaskVoxels": 216},
        "Atlases": {"A": {"EmptyRegions": empty}},
        "Models": {"csd": {"Status": "done", "Outputs": [path.name for path in paths]}},
    }
    write_json(run.qc, record | qc)
    return own


def group(out, *flags):
    return main([str(out.parent / "bids"), str(out), "group", "--nprocs", "1", *flags])


def table(out, name):
    with (out / "group" / f"{name}.tsv").open() as stream:
        return list(csv.DictReader(stream, delimiter="\t"))


def mean(out, measure):
    path = out / f"group/stat-mean_model-csd_track-det_seg-A_meas-{measure}_relmat.tsv"
    return read_matrix(path)[EDGES].tolist()


@pytest.fixture
def out(tmp_path):
    (tmp_path / "bids").mkdir()
    return tmp_path / "out"


def test_regions_means_rescans_and_empty_regions(out):
    first, second = [100, 10, 0, 4, 0, 1], [60, 30, 0, 0, 2, 1]
    store(out, "sub-1_ses-1", first, 10.0)
    store(out, "sub-1_ses-2", second, 20.0, voxels=(8, 6, 7, 2))
    store(out, "sub-2", [20, 0, 0, 6, 0, 0], 45.0, voxels=(9, 5, 0, 3))
    wrong = {"GradientCheck": {"Passed": False, "Status": "failed"}, "MaskVoxels": 216}
    store(out, "sub-3", [900] * 6, Input=wrong)
    assert group(out) == 0

    rows = table(out, "regions")
    assert [row["included"] for row in rows] == ["true"] * 12 + ["false"] * 4
    assert list(rows[5].values()) == [
        *("sub-1", "ses-2", "sub-1_ses-2", "true", "A", "csd", "20", "'=1+1", "6", "48", "0.6"),
        *["n/a"] * 6,
    ]
    assert json.loads((out / "group/regions.json").read_text()).keys() == rows[0].keys()
    assert [row["index"] for row in table(out, "seg-A_dseg")] == ["10", "20", "30", "40"]
    assert mean(out, "count") == [50, 10, 0, 4, 0.5, 0.5]
    assert mean(out, "length") == [30, 15, 0, 27.5, 20, 15]

    (rescan,) = table(out, "connectome_consistency")
    expected = {
        "log_count_correlation": np.corrcoef(np.log1p([first, second]))[0, 1],
        "edge_dice": 0.75,
        "fa_correlation": np.corrcoef([9, 5, 7, 3], [8, 6, 7, 2])[0, 1],
    }
    assert {name: float(rescan[name]) for name in expected} == pytest.approx(expected, abs=1e-5)

    assert [row["empty_regions"] for row in table(out, "qc")] == ["0", "0", "1", "0"]
    page = html.parse(out / "group.html").getroot()
    assert "Has empty regions of A: <b>right</b>." in page.xpath("string(//tr[@id='sub-2'])")
    assert len(page.xpath("//section[@id='regions']//img")) == 1
    cells = page.xpath("//section[@id='regions']//td/text()")
    assert cells[:5] == ["A", "csd, det", "1", f"{expected['log_count_correlation']:.3g}", "0.75"]


@pytest.mark.parametrize("counted", ["A", "another"])
def test_unequal_tractograms_are_warned_of_if_they_made_the_matrices(out, counted):
    for source, total, atlas in (("sub-1", 1000, "A"), ("sub-2", 300, counted)):
        store(out, source, [2] * 6)
        record = json.loads(RunNames(out, source).qc.read_text())
        record["Models"]["csd"] |= {"Streamlines": total, "Tracking": {"Connectomes": {atlas: {}}}}
        write_json(RunNames(out, source).qc, record)
    assert group(out) == 0
    warned = "from 300 to 1,000 streamlines" in (out / "group.html").read_text()
    assert warned == (counted == "A")


def test_a_damaged_or_unlike_run_costs_only_itself_and_nothing_stale_stays(out):
    for subject in "12":
        store(out, f"sub-{subject}", [2] * 6)
    store(out, "sub-3", [50] * 6, names=NAMES[::-1])
    store(out, "sub-4", [70] * 6).matrix("csd", "det", "length").write_text("1\t2\n3\t4\n")
    store(out, "sub-5", [90] * 6).stats("csd").write_text("index\tname\n1")
    assert group(out) == ExitCode.BAD_DATA
    assert mean(out, "count") == [2] * 6
    assert {row["source"] for row in table(out, "regions")} == {"sub-1", "sub-2", "sub-3"}
    page = html.parse(out / "group.html").getroot()
    assert page.xpath("//p[@class='notice grave']/b/text()") == ["sub-3", "sub-4", "sub-5"]

    store(out, "sub-6", [1] * 6, Models={"csd": {"Status": "done", "Outputs": []}})
    assert group(out, "--participant-label", "6", "--no-report") == 0
    left = {path.stem for path in out.glob("group/*.tsv")}
    assert left == {"agreement", "consistency", "qc", "tests"}
