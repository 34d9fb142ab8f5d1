"""Distortion undone with the T1w image, through the one resampling."""

import json

import nibabel as nib
import numpy as np
import pytest

import fodbids
from fodbids.cli.main import main
from fodbids.core.scan import unmask
from fodbids.io.images import load_image, save_image
from fodbids.io.raw_dataset import write_scan

ONLY = ["motion", "eddy", "outliers", "drift"]


def correct(scan, folder, **keywords):
    stem = str(write_scan(folder, "sub-01", scan)).removesuffix("nii.gz")
    return fodbids.correct(*(stem + end for end in ("nii.gz", "bval", "bvec")), **keywords)


def test_the_command_needs_only_the_axis(tmp_path, write_bids, distorted, brain, t1w, shift):
    bids = write_bids(tmp_path / "bids", {"sub-01": distorted})
    save_image(bids / "sub-01/anat/sub-01_T1w.nii.gz", t1w.volume, t1w.affine)
    (bids / "sub-01/dwi/sub-01_dwi.json").write_text('{"PhaseEncodingAxis": "j"}')
    flags = [
        "--use-syn-sdc",
        "--models",
        "dti",
        "--tracking",
        "none",
        "--no-report",
        "--skip-bids-validation",
    ]
    assert main([str(bids), str(tmp_path / "out"), "participant", *flags, "--ignore", *ONLY]) == 0

    folder, clean = tmp_path / "out/sub-01/dwi", brain.scan
    after = load_image(folder / "sub-01_desc-preproc_dwi.nii.gz")[0]
    errors = [
        np.abs(series[clean.mask] - clean.signal)[np.abs(shift[clean.mask]) > 1].mean()
        for series in (after, unmask(distorted.signal, distorted.mask))
    ]
    assert errors[0] < 0.75 * errors[1]
    qc = json.loads((folder / "sub-01_desc-qc_dwi.json").read_text())
    assert qc["Correction"]["Susceptibility"]["Method"] == "anatomical image"
    assert "nominal" in " ".join(qc["Correction"]["Notes"])
    assert "from an anatomical image" in qc["Methods"]
    sources = json.loads((folder / "sub-01_desc-preproc_dwi.json").read_text())["Sources"]
    assert sources[-1].endswith("anat/sub-01_T1w.nii.gz")


@pytest.mark.parametrize("measured", [False, True])
def test_the_field_has_its_sign_and_a_measured_one_outranks_it(
    tmp_path, distorted, shift, t1w, brain, measured
):
    done = correct(
        distorted,
        tmp_path,
        phase_encoding="j-",
        readout_time=0.02,
        fieldmap=shift / -0.02 if measured else None,
        anat=nib.Nifti1Image(t1w.volume, t1w.affine),
        use_syn_sdc=True,
        ignore=ONLY,
    )
    assert (done.qc["Correction"]["Susceptibility"]["Method"] == "anatomical image") != measured
    found = done.fieldmap.get_fdata() * -0.02
    assert np.polyfit(shift[brain.scan.mask], found[brain.scan.mask], 1)[0] == pytest.approx(1, 0.3)
    assert np.diff(found, axis=1).min() > -1


def test_what_is_lacking_is_an_error_or_a_warning(tmp_path, small, t1w):
    anat = nib.Nifti1Image(t1w.volume, t1w.affine)
    with pytest.raises(fodbids.InputError, match="sub-01_dwi.nii.gz.*PhaseEncodingAxis"):
        correct(small.scan, tmp_path, anat=anat, use_syn_sdc=True, ignore=ONLY)
    done = correct(small.scan, tmp_path, phase_encoding="j", use_syn_sdc="warn", ignore=ONLY)
    assert "no readable T1w" in " ".join(done.warnings) and done.fieldmap is None
    done = correct(
        small.scan, tmp_path, phase_encoding="j", anat=anat, use_syn_sdc=True, ignore=ONLY
    )
    assert "does not match" in " ".join(done.warnings) and done.fieldmap is None


def test_the_flag_is_named_where_distortion_is_left(tmp_path, small, t1w):
    done = correct(small.scan, tmp_path, anat=nib.Nifti1Image(t1w.volume, t1w.affine), ignore=ONLY)
    assert "--use-syn-sdc" in " ".join(done.qc["Correction"]["Notes"])
