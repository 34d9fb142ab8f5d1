"""Write a scan as a raw BIDS dataset."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np

from fodbids.core.scan import Scan, unmask
from fodbids.core.sphere import unit
from fodbids.io.naming import BIDS_VERSION, run_folder


def describe_dataset(root: Path, name: str) -> None:
    """Write the dataset_description.json that makes `root` a BIDS dataset."""
    root.mkdir(parents=True, exist_ok=True)
    description = {"Name": name, "BIDSVersion": BIDS_VERSION, "DatasetType": "raw"}
    (root / "dataset_description.json").write_text(json.dumps(description, indent=2) + "\n")


def write_scan(root: Path, source: str, scan: Scan) -> Path:
    """Write `<source>_dwi.nii.gz` with its bval and FSL-convention bvec; return the image."""
    stem = run_folder(root, source) / f"{source}_dwi"
    stem.parent.mkdir(parents=True, exist_ok=True)
    bvecs = scan.gradients.directions @ unit(scan.affine[:3, :3].T).T
    if np.linalg.det(scan.affine[:3, :3]) > 0:
        bvecs[:, 0] *= -1
    np.savetxt(f"{stem}.bval", scan.gradients.bvals[None], "%g")
    np.savetxt(f"{stem}.bvec", bvecs.T + 0.0, "%.6f")
    image = nib.Nifti1Image(unmask(scan.signal, scan.mask), scan.affine)
    image.set_qform(scan.affine, "scanner")
    image.set_sform(scan.affine, "scanner")
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(f"{stem}.nii.gz")
    return Path(f"{stem}.nii.gz")
