"""Images in memory, with the header that the command's files have."""

import nibabel as nib
import numpy as np

from fodbids.inputs.reading.findings import Findings
from fodbids.inputs.reading.given import Given

_CORRECTED = "fodbids.corrected"


def as_image(values: np.ndarray, affine: np.ndarray) -> nib.Nifti1Image:
    """An image in the scanner's millimetres, by its sform and its qform alike."""
    image = nib.Nifti1Image(values, affine)
    image.set_sform(affine, "scanner")
    image.set_qform(affine, "scanner", update_affine=False)
    image.header.set_xyzt_units("mm", "sec")
    return image


def as_corrected(image: nib.Nifti1Image, bvecs: np.ndarray, findings: Findings) -> nib.Nifti1Image:
    """Let an image carry its vectors, and what reading its raw scan found."""
    image.extra[_CORRECTED] = bvecs.copy(), findings
    return image


def earlier_findings(scan: Given) -> Findings | None:
    """Those of the raw scan, if this is a corrected image with the vectors that came with it.

    Vectors that the caller has changed are in whatever frame the caller says.
    """
    own, findings = getattr(scan.dwi, "extra", {}).get(_CORRECTED, (None, None))
    given = getattr(scan.bvals, "bvecs", scan.bvecs)
    for vectors in (own, own.T) if findings else ():
        if np.shape(given) == vectors.shape and np.allclose(given, vectors, atol=1e-5):
            return findings
    return None
