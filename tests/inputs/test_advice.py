"""Errors whose advice is to change a file: doing so gives the right scan."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from nibabel.processing import resample_from_to

from fodbids.errors import InputError
from fodbids.inputs.datasets.layout import find_runs
from fodbids.inputs.reading.scans import read_scan
from fodbids.io.raw_dataset import describe_dataset


def test_a_fetched_table_is_read(stored, tmp_path):
    annexed = stored.run.bval.rename(tmp_path / "elsewhere")
    stored.run.bval.symlink_to(tmp_path / "object")
    with pytest.raises(InputError, match="datalad get"):
        read_scan(stored.run)
    annexed.rename(tmp_path / "object")
    np.testing.assert_array_equal(read_scan(stored.run).scan.gradients.bvals, stored.bvals)


def test_a_registered_mask_is_used(stored, tmp_path):
    path, mask, away = tmp_path / "mask.nii.gz", stored.scan.mask, stored.affine.copy()
    away[:3, 3] += 500
    nib.Nifti1Image(np.pad(mask, (0, 2)).astype("u1"), away).to_filename(path)
    with pytest.raises(InputError, match="register it"):
        stored.read(mask=path)
    nib.Nifti1Image(np.pad(mask, (0, 2)).astype("u1"), stored.affine).to_filename(path)
    np.testing.assert_array_equal(stored.read(mask=path).scan.mask, mask)


def test_a_sheared_scan_is_read_once_it_is_resampled(stored):
    upright, stored.affine = stored.affine, stored.affine.copy()
    stored.affine[:3, 1] += 0.1 * stored.affine[:3, 0]
    with pytest.raises(InputError, match="resample the scan to a rectangular grid"):
        stored.read()
    sheared = nib.Nifti1Image(stored.data, stored.affine)
    stored.data = resample_from_to(sheared, (stored.data.shape, upright), order=0).get_fdata()
    stored.affine = upright
    directions = stored.read().scan.gradients.directions
    np.testing.assert_allclose(directions, stored.scan.gradients.directions, atol=1e-5)


@pytest.mark.parametrize("part", ["phase", "imag"])
def test_a_renamed_phase_image_is_skipped(stored, tmp_path, part):
    describe_dataset(tmp_path, "phantom")
    folder = stored.run.dwi.parent
    phase = np.random.default_rng(0).uniform(-np.pi, np.pi, stored.data.shape)
    nib.Nifti1Image(phase, stored.affine).to_filename(folder / "sub-01_run-2_dwi.nii.gz")
    for table in (stored.run.bval, stored.run.bvec):
        shutil.copy(table, folder / f"sub-01_run-2_dwi{table.suffix}")
    (odd,) = (run for run in find_runs(tmp_path, validate=False).used if "run-2" in run.source)
    with pytest.raises(InputError, match=f"name this image.*part-{part}"):
        read_scan(odd)
    odd.dwi.rename(folder / f"sub-01_run-2_part-{part}_dwi.nii.gz")
    runs = find_runs(tmp_path, validate=False)
    assert [run.dwi for run in runs.used] == [stored.run.dwi] and len(runs.skipped) == 1
