"""What callers in Python pass, and the examples of the docstrings."""

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table

import fodbids


@pytest.fixture(scope="module")
def scan(files):
    """Its references are at b=60."""
    bvals, bvecs = np.loadtxt(files["bval_file"]), np.loadtxt(files["bvec_file"]).T
    bvecs[bvals == 0] = [1, 0, 0]
    return files["dwi_file"], np.maximum(bvals, 60), bvecs


def test_a_gradient_tables_threshold_is_kept(scan):
    table = gradient_table(scan[1], bvecs=scan[2], b0_threshold=70)
    assert fodbids.fit(scan[0], table, model="dti").qc["Input"]["B0Threshold"] == 70
    with pytest.raises(fodbids.InputError, match="pass b0_threshold=60$"):
        fodbids.correct(scan[0], table, b0_threshold=50)


@pytest.mark.parametrize("shells", [1000, np.array([1000]), [1000.0]])
def test_shells_come_in_any_container(scan, shells):
    result = fodbids.fit(*scan, model="dti", b0_threshold=70, shells=shells, nprocs=-1)
    assert result.qc["Input"]["SingleShell"] == 1000


@pytest.mark.parametrize(
    "name, value", [("nprocs", -2), ("nprocs", 1.5), ("shells", "high"), ("b0_threshold", None)]
)
def test_a_bad_value_is_named_by_its_keyword(scan, name, value):
    with pytest.raises(fodbids.InputError, match=f"^{name} must"):
        fodbids.fit(*scan, **{name: value})


def test_the_correction_takes_the_mask_that_the_fit_does(scan, files):
    mask = nib.load(files["mask_file"]).get_fdata() > 0
    assert fodbids.correct(*scan, b0_threshold=70, mask=mask).dwi.shape[:3] == mask.shape
