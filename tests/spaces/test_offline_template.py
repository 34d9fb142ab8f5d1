import subprocess
import sys

import numpy as np
import pytest
from nibabel.affines import apply_affine

from fodbids.errors import InputError
from fodbids.io.templates import OFFLINE_SPACE, find_template


def test_it_needs_no_templateflow_folder_and_does_not_import_nilearn(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "absent"))
    code = (
        "import sys; from fodbids.io.templates import find_template;"
        f"find_template('{OFFLINE_SPACE}', fetch=True); sys.exit('nilearn' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    assert not any(tmp_path.iterdir())


def test_halving_its_resolution_moves_nothing():
    centres = []
    for size in (1, 2):
        template = find_template(f"{OFFLINE_SPACE}:res-{size}")
        images, brain, affine = template.load()
        assert images.shape == (*template.shape, 3) and affine[0, 0] == size
        assert brain.sum() * size**3 == pytest.approx(1.887e6, rel=0.01)
        white = images[..., 1][brain]
        centres.append(apply_affine(affine, np.average(np.argwhere(brain), 0, white)))
    assert np.abs(centres[0] - centres[1]).max() < 0.05 and abs(centres[1][0]) < 0.05


def test_other_resolutions_are_refused():
    with pytest.raises(InputError, match="has res-1 and res-2"):
        find_template(f"{OFFLINE_SPACE}:res-3")
