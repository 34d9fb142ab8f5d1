"""A small scan as bare files, outside any dataset."""

import nibabel as nib
import numpy as np
import pytest

from fodbids.io.raw_dataset import write_scan


@pytest.fixture(scope="session")
def files(tmp_path_factory, small):
    """`dwi_file`, `bval_file`, `bvec_file` and `mask_file`, with names that are not BIDS."""
    folder = tmp_path_factory.mktemp("scan")
    write_scan(folder, "sub-01", small.scan)
    found = {
        f"{kind}_file": next(folder.rglob(f"*{ending}")).rename(folder / f"data{ending}")
        for kind, ending in (("dwi", ".nii.gz"), ("bval", ".bval"), ("bvec", ".bvec"))
    }
    mask = nib.Nifti1Image(small.scan.mask.astype(np.uint8), small.scan.affine)
    mask.to_filename(folder / "brain.nii.gz")
    return found | {"mask_file": folder / "brain.nii.gz"}
