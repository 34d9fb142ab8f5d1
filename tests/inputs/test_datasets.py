"""Layouts in which a scan could vanish, merge or be mistaken; and the advice that errors give."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

from fodbids.errors import InputError
from fodbids.inputs.datasets.layout import find_runs
from fodbids.inputs.reading.scans import read_scan
from fodbids.io.images import save_image
from fodbids.io.raw_dataset import write_scan
from fodbids.simulation.phantom import crossing_phantom

SCAN = crossing_phantom(shells=((1000, 16), (2000, 16)), size=10).scan
SHELLS = SCAN.gradients.shells
FILES = {
    "PREPROCESSED": ("dwmri.nii.gz", "dwmri.bval", "dwmri.bvec"),
    "dMRI": ("data_ud.nii.gz", "bvals", "bvecs"),
}


def find(root, **options):
    return find_runs(root, validate=False, **options)


def sources(runs):
    return [run.source for run in runs.used]


def write_pipeline(root, *folders):
    for folder in folders:
        (target := root / folder).mkdir(parents=True)
        written = write_scan(target, "sub-x", SCAN).parent
        names = FILES.get(target.name, ("data.nii.gz", "bvals", "bvecs"))
        for extension, name in zip(("nii.gz", "bval", "bvec"), names, strict=True):
            (written / f"sub-x_dwi.{extension}").rename(target / name)
    return root


@pytest.mark.parametrize(
    "layout",
    [
        {"100610/T1w/Diffusion": "sub-100610", "100610/T1w/Diffusion_7T": "sub-100610_acq-7T"},
        {"HCP1200/100307/T1w/Diffusion": "sub-100307", "x/y/100610/T1w/Diffusion": "sub-100610"},
        {"HCP1200/a/T1w/Diffusion": "sub-a", "HCP1200/b/T1w/Diffusion": "sub-b"},
        {
            "HCP1200/100307/T1w/Diffusion": "sub-100307_ses-HCP1200",
            "Retest/100307/T1w/Diffusion": "sub-100307_ses-Retest",
        },
        {"sub-01/ses-1/PREPROCESSED": "sub-01_ses-1", "sub-02/PREPROCESSED": "sub-02"},
        {"out/sub-01/PREPROCESSED": "sub-01", "100307/T1w/Diffusion": "sub-100307"},
        {
            "1000043/DTI/dMRI/dMRI": "sub-1000043",
            "1000051_20250_2_0/dMRI/dMRI": "sub-1000051_ses-2",
        },
        {"DTI/dMRI/dMRI": "sub-study"},
    ],
)
def test_every_scan_of_a_pipeline_is_found_and_read(tmp_path, layout):
    runs = find(write_pipeline(tmp_path / "study", *layout)).used
    assert {
        run.dwi.parent.relative_to(run.dataset).as_posix(): run.source for run in runs
    } == layout
    directions = read_scan(runs[-1]).scan.gradients.directions
    np.testing.assert_allclose(directions, SCAN.gradients.directions, atol=1e-5)


@pytest.mark.parametrize("label", ["HCD0001305_V1_MR", "HCD0001305V1MR"])
def test_pipeline_subject_is_selected_by_folder_or_label(tmp_path, label):
    write_pipeline(tmp_path, *(f"HCD0001305_V{visit}_MR/T1w/Diffusion" for visit in "12"))
    assert sources(find(tmp_path, participants=[label])) == ["sub-HCD0001305V1MR"]


def test_folders_that_give_one_label_are_refused_until_renamed(tmp_path):
    write_pipeline(tmp_path, "P_07/PREPROCESSED", "P07/PREPROCESSED")
    with pytest.raises(InputError, match="also be named sub-P07; rename"):
        read_scan(find(tmp_path).used[0])
    (tmp_path / "P_07").rename(tmp_path / "P07b")
    assert [run.problem for run in find(tmp_path).used] == [None, None]


def test_gradient_nonlinearity_is_said_to_be_ignored(tmp_path):
    write_pipeline(tmp_path, "a/T1w/Diffusion", "b/T1w/Diffusion")
    save_image(tmp_path / "a/T1w/Diffusion/grad_dev.nii.gz", np.zeros((10, 10, 10, 9)), SCAN.affine)
    said = ["grad_dev.nii.gz is ignored" in str(read_scan(r).warnings) for r in find(tmp_path).used]
    assert said == [True, False]


def test_rival_versions_are_refused_until_a_filter_chooses(tmp_path, write_bids):
    root = write_bids(tmp_path / "d", {"sub-01_desc-denoised": SCAN, "sub-01_desc-eddy": SCAN})
    with pytest.raises(InputError, match="--bids-filter-file") as error:
        read_scan(find(root, derivatives=[root]).used[0])
    queries = re.findall(r"\{.*?\}\}", str(error.value))
    for stage, query in zip(("denoised", "eddy"), queries, strict=True):
        (tmp_path / "filter.json").write_text(query)
        loaded = read_scan(
            *find(root, derivatives=[root], filter_file=tmp_path / "filter.json").used
        )
        assert loaded.qc["Images"] == [f"sub-01_desc-{stage}_dwi.nii.gz"]
        assert ("stage before the correction" in str(loaded.warnings)) == (stage == "denoised")


def test_references_in_a_run_of_their_own_are_joined_as_advised(tmp_path, write_bids):
    b0 = SCAN.take(SHELLS == 0)
    scans = {
        "sub-01_acq-b0_dir-AP": b0,
        "sub-01_acq-b0_dir-PA": replace(b0, signal=b0.signal[::-1]),
        "sub-01_acq-shells_dir-AP": SCAN.take(SHELLS > 0),
    }
    root = write_bids(tmp_path, scans)
    with pytest.raises(InputError, match="acq-b0_dir-AP_dwi.nii.gz has; pass --merge-runs"):
        read_scan(*find(root).used)
    runs = find(root, merge=True)
    assert sources(runs) == ["sub-01_dir-AP"] and len(runs.skipped) == 1
    np.testing.assert_array_equal(read_scan(*runs.used).scan.signal, SCAN.signal)


@pytest.mark.parametrize(("echo", "recorded"), [(0.06, "0.06"), (0.11, "0.06, 0.11")])
def test_merged_runs_of_other_echo_times_get_a_warning(tmp_path, write_bids, echo, recorded):
    scans = {"sub-01_run-1": SCAN.take(SHELLS != 2000), "sub-01_run-2": SCAN.take(SHELLS != 1000)}
    write_bids(tmp_path, scans)
    for source, time in zip(scans, (0.06, echo), strict=True):
        (tmp_path / f"sub-01/dwi/{source}_dwi.json").write_text(json.dumps({"EchoTime": time}))
    loaded = read_scan(*find(tmp_path, merge=True).used)
    assert loaded.qc["Acquisition"]["EchoTime"] == recorded
    assert ("different echo times" in str(loaded.warnings)) == (echo != 0.06)


def test_copies_of_one_measurement_are_not_merged(tmp_path, write_bids):
    names = ["sub-01_rec-a", "sub-01_rec-b", "sub-02_run-1", "sub-02_run-1x_desc-preproc"]
    runs = find(write_bids(tmp_path, dict.fromkeys(names, SCAN)), merge=True)
    assert sources(runs) == [*names[:2], "sub-02_run-1x"] and len(runs.skipped) == 1


def test_real_part_serves_where_there_is_no_magnitude(tmp_path, write_bids):
    names = ["01_part-real", "01_part-imag", "02_part-real", "02_part-mag", "03", "03_rec-phase"]
    root = write_bids(tmp_path / "d", {f"sub-{name}": SCAN for name in names})
    runs = find(root)
    assert sources(runs) == ["sub-01_part-real", "sub-02_part-mag", "sub-03"]
    assert len(runs.skipped) == 3
    (tmp_path / "filter.json").write_text('{"dwi": {"part": "real"}}')
    runs = find(root, filter_file=tmp_path / "filter.json")
    assert sources(runs) == ["sub-01_part-real", "sub-02_part-real"]


def test_misnamed_scan_is_listed(tmp_path, write_bids):
    root = write_bids(tmp_path, {"sub-01": SCAN, "sub-02": SCAN, "sub-03_ses-1": SCAN})
    for path in list(root.glob("sub-02/dwi/*")):
        path.rename(path.with_name(path.name.replace("_dwi", "_dwi_run-1")))
    (root / "sub-03/ses-1").rename(root / "sub-03/visit1")
    runs = find(root)
    assert sources(runs) == ["sub-01"] and [item.subject for item in runs.skipped] == ["02", "03"]


@pytest.mark.parametrize(
    ("name", "used"),
    [
        ("desc-preproc_space-dwi_brainmask", True),
        ("label-brain_mask", True),
        ("desc-lesion_mask", False),
        ("space-T1w_desc-brain_mask", False),
        ("run-2_brainmask", False),
    ],
)
def test_pipelines_mask_is_used_or_its_absence_noted(tmp_path, write_bids, name, used):
    write_bids(tmp_path, {"sub-01_desc-preproc": SCAN})
    save_image(tmp_path / f"sub-01/dwi/sub-01_{name}.nii.gz", SCAN.mask, SCAN.affine)
    loaded = read_scan(*find(tmp_path).used)
    assert (name in loaded.qc["Mask"]) == used
    assert ("A mask was estimated" in str(loaded.warnings)) != used
