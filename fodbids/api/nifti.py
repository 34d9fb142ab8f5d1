"""Images in memory, with the header that the command's files have."""

import nibabel as nib
import numpy as np


def as_image(values: np.ndarray, affine: np.ndarray) -> nib.Nifti1Image:
    """An image in the scanner's millimetres, by its sform and its qform alike."""
    image = nib.Nifti1Image(values, affine)
    image.set_sform(affine, "scanner")
    image.set_qform(affine, "scanner", update_affine=False)
    image.header.set_xyzt_units("mm", "sec")
    return image
