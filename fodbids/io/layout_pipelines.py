"""Diffusion runs in the folders of pipelines that do not write BIDS."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from fodbids.io.runs import Run, stem


@dataclass(frozen=True)
class _Layout:
    folder: str
    dwi: str
    bval: str
    bvec: str
    mask: str


PIPELINES = {
    "hcp": _Layout("T1w/Diffusion", "data", "bvals", "bvecs", "nodif_brain_mask"),
    "prequal": _Layout("PREPROCESSED", "dwmri", "dwmri.bval", "dwmri.bvec", "mask"),
}


def find_pipeline_runs(root: Path, pipeline: str) -> list[Run]:
    """Look in `root` and up to three folders down; those folders name subject and session."""
    layout, runs = PIPELINES[pipeline], []
    for depth in range(4):
        for folder in sorted(root.glob("*/" * depth + layout.folder)):
            above = folder.relative_to(root).parts[:depth]
            dwi = _image(folder, layout.dwi)
            if dwi is None or any(name.startswith(".") for name in above):
                continue
            pairs = _entities(above or (root.name,))
            runs.append(
                Run(
                    dwi=dwi,
                    source=stem(pairs),
                    subject=pairs["sub"],
                    session=pairs.get("ses"),
                    bval=folder / layout.bval,
                    bvec=folder / layout.bvec,
                    mask=_image(folder, layout.mask),
                    preprocessed=True,
                    dataset=root,
                )
            )
        if runs:
            break
    return runs


def _image(folder: Path, name: str) -> Path | None:
    paths = (folder / f"{name}.nii.gz", folder / f"{name}.nii")
    return next(filter(os.path.lexists, paths), None)


def _entities(folders: tuple[str, ...]) -> dict[str, str]:
    """Labels from `sub-X` and `ses-Y` in the folder names, or else from the names in turn."""
    named = dict(re.findall(r"(?:^|[/_])(sub|ses)-([^/_]+)", "/".join(folders)))
    rest = [name for name in folders if not re.search(r"(^|_)(sub|ses)-", name) and name != "dwi"]
    pairs = {}
    for key in ("sub", "ses", "acq"):
        if label := named.get(key) or (rest and rest.pop(0)):
            pairs[key] = re.sub("[^a-zA-Z0-9]", "", label) or "unnamed"
    return {"sub": "unnamed"} | pairs
