"""The examples of docs/python.md."""

import re
import shutil
from pathlib import Path

import fodbids
import fodbids.workflows

MANUAL = (Path(__file__).parents[2] / "docs/python.md").read_text()


def test_the_examples_run(files, tmp_path, monkeypatch):
    for name, ending in (("dwi", "nii.gz"), ("bval", "bval"), ("bvec", "bvec")):
        shutil.copy(files[f"{name}_file"], tmp_path / f"dwi.{ending}")
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", MANUAL, re.S):
        exec(example, names)
    assert len(names["tractogram"]) == 1000
    assert names["csd"].fod.shape == (*names["fa"].shape, 45)
    assert (tmp_path / "results/dwi_model-deep_param-fod_dwimap.nii.gz").exists()
    assert len(list(tmp_path.glob("sink/fods/*fod_dwimap.nii.gz"))) == 2
    assert list(tmp_path.glob("dwi/*model-csd_param-fod_dwimap.nii.gz"))


def test_every_public_name_is_there():
    for module in (fodbids, fodbids.workflows):
        for name in module.__all__:
            assert name in MANUAL and getattr(module, name).__name__ == name
