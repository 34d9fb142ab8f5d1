import json
import shutil
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from bids.layout import BIDSLayout, BIDSLayoutIndexer

from fodbids.errors import InputError, InvalidDataset, NothingSelected
from fodbids.inputs.datasets.layout import find_runs
from fodbids.inputs.reading.scans import ReadSettings, read_scan
from fodbids.io.images import save_image
from fodbids.io.raw_dataset import write_scan
from fodbids.simulation.phantom import crossing_phantom

LPS = np.diag([-2.0, -2, 2, 1])
SCAN = crossing_phantom(shells=((1000, 16), (2000, 16)), size=10, affine=LPS).scan
WORLD = SCAN.gradients.directions
find = partial(find_runs, validate=False)


@pytest.fixture
def dataset(tmp_path, write_bids):
    """The folder's own name holds entities, which must not leak into its files'."""
    root = tmp_path / "sub-9_ses-9_run-9"
    return lambda *sources, **scans: write_bids(root, dict.fromkeys(sources, SCAN) | scans)


def sources(runs):
    return [run.source for run in runs.used]


def reasons(runs):
    return {item.path.name.partition("_dwi")[0]: item.reason for item in runs.skipped}


def qsiprep(root, name="qsiprep"):
    source = "sub-01_space-ACPC"
    dwi = write_scan(root, f"{source}_desc-preproc", SCAN)
    table = dwi.with_name(f"{source}_desc-preproc_dwi.b")
    np.savetxt(table, np.column_stack([WORLD, SCAN.gradients.bvals]))
    np.savetxt(table.with_suffix(".bvec"), (WORLD * [-1, -1, 1]).T)
    save_image(dwi.with_name(f"{source}_desc-brain_mask.nii.gz"), SCAN.mask, LPS)
    save_image(dwi.with_name("sub-01_desc-brain_mask.nii.gz"), ~SCAN.mask, LPS)
    description = {"Name": "x", "BIDSVersion": "1.9.0", "DatasetType": "derivative"}
    description["GeneratedBy"] = [{"Name": name}]
    (root / "dataset_description.json").write_text(json.dumps(description), "utf-8-sig")
    return table


def test_all_sessions_and_runs_keep_their_entities(dataset):
    names = ["sub-01_ses-a_acq-x_dir-AP_run-01", "sub-01_ses-b", "sub-010", "sub-02_ses-a"]
    root = dataset(*names)
    assert sorted(sources(find(root))) == sorted(names)
    runs = find(root, participants=["sub-01"], sessions=["ses-b"])
    assert sources(runs) == ["sub-01_ses-b"] and runs.used[0].session == "b"
    assert reasons(runs) == {names[0]: "its session was not requested"}
    assert "uncorrected" in read_scan(runs.used[0]).warnings[0]


@pytest.mark.parametrize("selection", [{"participants": ["01", "1"]}, {"sessions": ["1"]}])
def test_unknown_label_is_an_error(dataset, selection):
    with pytest.raises(NothingSelected, match="no diffusion image for s..-1$"):
        find(dataset("sub-01"), **selection)


def test_short_runs_are_skipped_with_reasons(dataset):
    short = {"sub-01_dir-PA": SCAN.take(np.arange(6)), "sub-01_acq-b0": SCAN.take([0, 1] * 8)}
    root = dataset("sub-01_dir-AP", "sub-01_part-phase", **short)
    save_image(root / "sub-01/dwi/sub-01_acq-adc_dwi.nii", SCAN.mask, LPS)
    runs = find(root)
    assert sources(runs) == ["sub-01_dir-AP"]
    assert reasons(runs) == {
        "sub-01_acq-adc": "has only 1 volume(s) and no gradient table",
        "sub-01_acq-b0": "has no diffusion directions above b=50",
        "sub-01_dir-PA": "has only 4 distinct direction(s); 6 are needed",
        "sub-01_part-phase": "holds the phase part, not the magnitude",
    }


def test_a_run_of_six_directions_is_fitted_unless_it_has_a_fuller_one_beside_it(dataset):
    few = SCAN.take(np.arange(8))
    runs = find(dataset("sub-01_dir-AP", **{"sub-01_dir-PA": few, "sub-02": few}))
    assert sources(runs) == ["sub-01_dir-AP", "sub-02"]
    assert "fuller run" in reasons(runs)["sub-01_dir-PA"]


def test_damaged_runs_are_left_to_fail_alone(dataset):
    root = dataset("sub-01", "sub-02", "sub-03")
    np.savetxt(root / "sub-01/dwi/sub-01_dwi.bval", SCAN.gradients.bvals / 1000)
    (unfetched := root / "sub-02/dwi/sub-02_dwi.nii.gz").unlink()
    unfetched.symlink_to("../../.git/annex/objects/absent")
    units, absent, sound = find(root).used
    with pytest.raises(InputError, match="implausible"):
        read_scan(units)
    with pytest.raises(InputError, match="sub-02_dwi.nii.gz: has no content"):
        read_scan(absent)
    assert read_scan(sound).single_shell == 2000


def test_tables_and_sidecars_are_inherited_from_the_nearest_level(dataset):
    root = dataset("sub-01_ses-1_acq-a", "sub-01_ses-2_acq-a")
    first = root / "sub-01/ses-1/dwi/sub-01_ses-1_acq-a_dwi"
    first.with_suffix(".bval").rename(root / "dwi.bval")
    first.with_suffix(".bvec").rename(root / "sub-01/sub-01_acq-a_dwi.bvec")
    for decoy in ("dwi.bvec", "sub-01/sub-01_acq-b_dwi.bval", "old_dwi.bval"):
        (root / decoy).write_text("0")
    (root / "dwi.json").write_text('{"EchoTime": 0.1, "Manufacturer": "Générale"}', "cp1252")
    first.with_suffix(".json").write_text('{"EchoTime": 0.07}', "utf-16")
    inheriting, own = find(root).used
    loaded = read_scan(inheriting)
    np.testing.assert_allclose(loaded.scan.gradients.directions, WORLD, atol=1e-5)
    assert loaded.qc["Acquisition"] == {"Manufacturer": "Générale", "EchoTime": "0.07"}
    assert own.bval.parent == own.bvec.parent == own.dwi.parent


def test_two_tables_at_one_level_are_refused(dataset):
    root = dataset("sub-01_acq-a_dir-AP")
    bvec = next(root.rglob("*.bvec"))
    shutil.copy(bvec, root / "acq-a_dwi.bvec")
    bvec.rename(root / "dir-AP_dwi.bvec")
    with pytest.raises(InputError, match="both acq-a_dwi.bvec and dir-AP_dwi.bvec"):
        read_scan(find(root).used[0])
    (root / "acq-a_dwi.bvec").unlink()
    assert read_scan(find(root).used[0]).qc["GradientFiles"][1] == "dir-AP_dwi.bvec"


def test_only_requested_subjects_are_indexed(dataset, monkeypatch):
    root, seen, index_file = dataset("sub-01", "sub-011"), [], BIDSLayoutIndexer._index_file

    def spy(self, path, *arguments):
        seen.append(path.name)
        return index_file(self, path, *arguments)

    monkeypatch.setattr(BIDSLayoutIndexer, "_index_file", spy)
    find(root, participants=["01"])
    assert sorted(seen) == ["sub-01_dwi.bval", "sub-01_dwi.bvec", "sub-01_dwi.nii.gz"]


def test_unrelated_and_unfetched_files_do_no_harm(dataset):
    root = dataset("sub-01", "sub-02")
    for subject in ("01", "02"):
        (root / f"sub-{subject}/dwi/sub-{subject}_dwi.json").symlink_to("absent")
    (root / "sub-01/dwi/._sub-01_dwi.nii.gz").write_bytes(b"\0\5")
    write_scan(root / "derivatives/other", "sub-03", SCAN)
    runs = find(root)
    assert sources(runs) == ["sub-01", "sub-02"] and not runs.skipped
    assert any("sub-01_dwi.json: has no content" in w for w in read_scan(runs.used[0]).warnings)


def test_prebuilt_database_is_used_without_indexing(dataset, tmp_path):
    root = dataset("sub-01", "sub-02")
    BIDSLayout(root, database_path=tmp_path / "db")
    write_scan(root, "sub-03", SCAN)
    assert sources(find(root, database_dir=tmp_path / "db")) == ["sub-01", "sub-02"]
    with pytest.raises(NothingSelected, match="as indexed in"):
        find(root, database_dir=tmp_path / "db", participants=["03"])
    with pytest.raises(InputError, match="is the database of"):
        find(shutil.copytree(root, tmp_path / "copy"), database_dir=tmp_path / "db")


def test_new_database_serves_other_subjects_too(dataset, tmp_path):
    root, folder = dataset("sub-01", "sub-02"), tmp_path / "db"
    for label in ("01", "02"):
        assert sources(find(root, participants=[label], database_dir=folder)) == [f"sub-{label}"]
    (database,) = folder.iterdir()
    database.write_text("damaged")
    with pytest.raises(InputError, match="cannot be used as a pybids database"):
        find(root, database_dir=folder)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"acquisition": "a"}, ["acq-a_run-01"]),
        ({"acq": ["a", None], "datatype": "dwi"}, ["acq-a_run-01", "run-2"]),
        ({"acquisition": "*", "session": None}, ["acq-a_run-01", "acq-b"]),
        ({"run": [1, "02"]}, ["acq-a_run-01", "run-2"]),
    ],
)
def test_filter_file(dataset, tmp_path, query, expected):
    root = dataset("sub-01_acq-a_run-01", "sub-01_acq-b", "sub-01_run-2")
    (path := tmp_path / "filter.json").write_text(json.dumps({"t1w": {}, "dwi": query}))
    runs = find(root, filter_file=path)
    assert sources(runs) == [f"sub-01_{name}" for name in expected]
    assert list(reasons(runs).values()) == ["excluded by the filter file"] * (3 - len(expected))


@pytest.mark.parametrize(
    "content", [{"bold": {}}, {"dwi": {"sesion": "1"}}, {"dwi": {"run": "a"}}, {"dwi": {"ses": {}}}]
)
def test_mistaken_filter_file_is_refused(dataset, tmp_path, content):
    (path := tmp_path / "filter.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match="filter.json: "):
        find(dataset("sub-01"), filter_file=path)


def test_validation_can_be_skipped(dataset, monkeypatch, caplog):
    monkeypatch.setattr(
        "fodbids.inputs.datasets.validator.validator_errors", lambda root, subjects: ["a finding"]
    )
    root = dataset("sub-01", "sub-01_shell-high")
    assert "not valid BIDS" in reasons(find_runs(root))["sub-01_shell-high"]
    assert "a finding" in caplog.text
    (root / "dataset_description.json").unlink()
    with pytest.raises(InvalidDataset, match="dataset_description.json"):
        find_runs(root)
    assert len(find(root).used) == 2


@pytest.mark.parametrize("text", ["{", "[]", '{"GeneratedBy": {"Name": "qsiprep"}}'])
def test_damaged_description_is_refused(dataset, text):
    ((root := dataset("sub-01")) / "dataset_description.json").write_text(text)
    with pytest.raises(InvalidDataset, match="dataset_description.json: "):
        find(root)


def test_no_two_runs_share_output_names(dataset):
    root = dataset("sub-01_desc-denoised", "sub-01_desc-preproc", "sub-02")
    (root / "sub-02").rename(root / "sub-03")
    runs = find(root)
    assert [run.dwi.name for run in runs.used] == ["sub-01_desc-preproc_dwi.nii.gz"]
    assert "another version" in reasons(runs)["sub-01_desc-denoised"]
    assert "folder disagree" in reasons(runs)["sub-02"]


def test_runs_are_merged_only_on_request_and_at_one_gain(dataset):
    shells = SCAN.gradients.shells
    high = SCAN.take(shells != 1000)
    scans = {
        "sub-01_acq-a_dir-AP": SCAN.take(shells != 2000),
        "sub-01_acq-b_dir-AP": replace(high, signal=3 * high.signal),
        "sub-01_dir-PA": SCAN.take(shells == 0),
    }
    root = dataset(**scans)
    assert len(find(root).used) == 2
    (run,) = find(root, merge=True).used
    loaded = read_scan(run)
    assert run.source == "sub-01_dir-AP" and loaded.qc["Gains"] == [1, 3]
    weighted = loaded.scan.take(~loaded.scan.gradients.is_b0)
    np.testing.assert_allclose(weighted.signal, SCAN.signal[:, 2:], rtol=1e-5)
    np.testing.assert_allclose(weighted.gradients.directions, WORLD[2:], atol=1e-5)


def test_short_runs_merge_into_a_usable_one(dataset):
    parts = {"sub-01_run-1": SCAN.take(np.arange(7)), "sub-01_run-2": SCAN.take(np.arange(7, 12))}
    root = dataset(**parts)
    assert not find(root).used
    assert read_scan(find(root, merge=True).used[0]).qc["Shells"][1]["Directions"] == 10


def test_runs_on_different_grids_are_not_merged(dataset):
    moved = replace(SCAN, affine=LPS + np.eye(4, k=3))
    (run,) = find(dataset("sub-01_run-1", **{"sub-01_run-2": moved}), merge=True).used
    with pytest.raises(InputError, match="run-2_dwi.nii.gz: is not on the grid of"):
        read_scan(run)
    assert [read_scan(each).single_shell for each in find(run.dataset).used] == [2000, 2000]


def test_wrong_table_is_found_among_merged_runs(dataset, phantom):
    world = phantom.scan.gradients.directions
    flipped = replace(phantom.scan.gradients, directions=world * [1, 1, -1])
    scans = {"sub-01_run-1": phantom.scan, "sub-01_run-2": replace(phantom.scan, gradients=flipped)}
    (run,) = find(dataset(**scans), merge=True).used
    loaded = read_scan(run, ReadSettings(correct_gradients=True))
    assert "run-2" in loaded.warnings[0]
    np.testing.assert_allclose(loaded.scan.gradients.directions, [*world, *world], atol=1e-5)


@pytest.mark.parametrize(
    ("pipeline", "keep_table", "input_type"),
    [
        ("qsiprep", True, "auto"),
        ("other", True, "auto"),
        ("QSIPrep", False, "auto"),
        ("other", False, "qsiprep"),
    ],
)
def test_qsiprep_is_not_mirrored(tmp_path, pipeline, keep_table, input_type):
    table = qsiprep(tmp_path, pipeline)
    if not keep_table:
        table.unlink()
    (run,) = find_runs(tmp_path, input_type=input_type).used
    loaded = read_scan(run)
    np.testing.assert_allclose(loaded.scan.gradients.directions, WORLD, atol=1e-5)
    assert run.source == "sub-01_space-ACPC" and "space-ACPC_desc-brain" in loaded.qc["Mask"]
    assert not any("uncorrected" in text or "does not match" in text for text in loaded.warnings)
    assert any("no .b table" in text for text in loaded.warnings) != keep_table


def test_world_table_is_cross_checked(tmp_path):
    np.savetxt(qsiprep(tmp_path).with_suffix(".bvec"), WORLD[:, ::-1].T)
    loaded = read_scan(find(tmp_path).used[0])
    np.testing.assert_allclose(loaded.scan.gradients.directions, WORLD, atol=1e-5)
    assert any("does not match" in warning for warning in loaded.warnings)
    advised = read_scan(find(tmp_path).used[0], ReadSettings(bvec_convention="world"))
    np.testing.assert_allclose(advised.scan.gradients.directions, WORLD[:, ::-1], atol=1e-5)


def test_derivatives_replace_raw_runs(dataset):
    root = dataset("sub-01", "sub-02")
    qsiprep(root / "derivatives/qsiprep")
    runs = find(root, derivatives=[root / "derivatives/qsiprep"])
    assert sources(runs) == ["sub-01_space-ACPC"] and runs.used[0].preprocessed
    assert "replaced by" in reasons(runs)["sub-01"] and "is not in" in reasons(runs)["sub-02"]


HCP = ("data.nii.gz", "bvals", "bvecs", "nodif_brain_mask.nii.gz")
PREQUAL = ("dwmri.nii.gz", "dwmri.bval", "dwmri.bvec", "mask.nii.gz")


@pytest.mark.parametrize(
    ("folder", "names", "source"),
    [
        ("100307/T1w/Diffusion", HCP, "sub-100307"),
        ("T1w/Diffusion", HCP, "sub-study1"),
        ("sub-A/ses-2/PREPROCESSED", PREQUAL, "sub-A_ses-2"),
        ("P_07/visit.1/PREPROCESSED", PREQUAL, "sub-P07_ses-visit1"),
    ],
)
def test_hcp_and_prequal_folders(tmp_path, folder, names, source):
    written = write_scan(tmp_path / "raw", "sub-x", SCAN).parent
    (target := tmp_path / "study-1" / folder).mkdir(parents=True)
    for extension, name in zip(("nii.gz", "bval", "bvec"), names, strict=False):
        (written / f"sub-x_dwi.{extension}").rename(target / name)
    save_image(target / names[3], SCAN.mask, LPS)
    (run,) = find_runs(tmp_path / "study-1").used
    loaded = read_scan(run)
    assert (run.source, run.preprocessed, loaded.qc["Mask"]) == (source, True, names[3])
    np.testing.assert_allclose(loaded.scan.gradients.directions, WORLD, atol=1e-5)


def test_wrong_folder_or_input_type_is_explained(dataset, tmp_path):
    with pytest.raises(InvalidDataset, match="not a folder"):
        find(tmp_path / "absent")
    with pytest.raises(InvalidDataset, match="T1w/Diffusion/data.nii.gz"):
        find(dataset("sub-01"), input_type="hcp")
