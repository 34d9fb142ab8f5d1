"""A run on disk whose files a test can damage."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from fodbids.inputs.reading.scans import ReadSettings, read_scan
from fodbids.io.raw_dataset import write_scan
from fodbids.io.runs import Run
from fodbids.simulation.phantom import crossing_phantom


class Stored:
    """`data`, `bvals` and `bvecs` (N, 3) start as the scan's; `read` saves them and reads back."""

    def __init__(self, root, scan):
        self.scan, self.affine = scan, scan.affine
        dwi = write_scan(root, "sub-01", scan)
        bval, bvec = (dwi.with_name(f"sub-01_dwi.{kind}") for kind in ("bval", "bvec"))
        self.run = Run(dwi, "sub-01", "01", bval=bval, bvec=bvec)
        self.data = nib.load(dwi).get_fdata(dtype=np.float32)
        self.bvals, self.bvecs = np.loadtxt(bval), np.loadtxt(bvec).T

    def read(self, run=None, **settings):
        nib.Nifti1Image(self.data, self.affine).to_filename(self.run.dwi)
        np.savetxt(self.run.bval, self.bvals[None])
        np.savetxt(self.run.bvec, self.bvecs.T)
        return read_scan(replace(self.run, **(run or {})), ReadSettings(**settings))


@pytest.fixture
def store(tmp_path):
    """`store(**options)` writes a small `crossing_phantom`."""
    return lambda **options: Stored(tmp_path, crossing_phantom(**{"size": 12} | options).scan)


@pytest.fixture
def stored(store):
    return store()
