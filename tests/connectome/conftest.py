import nibabel as nib
import numpy as np
import pytest


@pytest.fixture(scope="session")
def write_atlas():
    """`write_atlas(path, labels, affine)` also writes a table that names every label present."""

    def write(path, labels, affine, names=None, code="scanner"):
        path.parent.mkdir(parents=True, exist_ok=True)
        image = nib.Nifti1Image(labels, affine, dtype=labels.dtype)
        image.set_sform(affine, code)
        image.to_filename(path)
        names = names or {int(n): f"region {int(n)}" for n in np.unique(labels[labels >= 1])}
        rows = "".join(f"{index}\t{name}\n" for index, name in names.items())
        table = path.with_name(path.name.partition(".")[0] + ".tsv")
        table.write_text("index\tname\n" + rows, "utf-8")
        return path

    return write
