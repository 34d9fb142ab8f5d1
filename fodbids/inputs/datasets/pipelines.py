"""Diffusion runs in the folders of pipelines that do not write BIDS."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fodbids.io.runs import Run, stem


@dataclass(frozen=True)
class _Layout:
    """File names. Of several vector files or masks, the first that exists is taken."""

    folders: tuple[str, ...]
    dwi: str
    bval: str
    bvecs: tuple[str, ...]
    masks: tuple[str, ...]


PIPELINES = {
    "hcp": _Layout(
        ("T1w/Diffusion", "T1w/Diffusion_7T"), "data", "bvals", ("bvecs",), ("nodif_brain_mask",)
    ),
    "prequal": _Layout(("PREPROCESSED",), "dwmri", "dwmri.bval", ("dwmri.bvec",), ("mask",)),
    "ukb": _Layout(
        ("DTI/dMRI/dMRI", "dMRI/dMRI"),
        "data_ud",
        "bvals",
        ("data.eddy_rotated_bvecs", "bvecs"),
        ("nodif_brain_mask_ud",),
    ),
}

_EDDY_PARAMETERS = (  # of HCP, PreQual and UK Biobank, from the image's folder
    "eddylogs/eddy_unwarped_images.eddy_parameters",
    "../EDDY/eddy_results.eddy_parameters",
    "data.eddy_parameters",
)
_DEPTH = 5
_OWN_FOLDERS = {"T1w", "MNINonLinear", "unprocessed", "PREPROCESSED", "DTI", "dMRI"}
"""What the pipelines write for one scan. No other scan lies inside."""
_COLLECTION = re.compile(
    r"hcp([-_ ].*|\d{3,4}|[ad]|ya)?|ukb(iobank|b)?|prequal|derivatives|data|subjects|.*release.*"
    r"|imagingcollection01|fmriresults01",
    re.IGNORECASE,
)
_HCP_SUBJECT = re.compile(r"\d{6}|HC[ADP]\d{7}.*")
_UKB_VISIT = re.compile(r"(\d{7})(?:_20250)?_(\d)_(\d)")
_GRAD_DEV = (
    "The gradient nonlinearity in {} is ignored: one gradient table serves every voxel. Far from "
    "the magnet's centre, b-values and directions are then slightly off."
)


def find_pipeline_runs(root: Path, pipeline: str) -> list[Run]:
    """Look in `root` and the folders under it, whose names give subject and session."""
    layout, found = PIPELINES[pipeline], []
    for above in _folders(root, ()):
        for name in layout.folders:
            if dwi := _image(root.joinpath(*above, name), layout.dwi):
                found.append((dwi, *_entities(above or (root.name,), pipeline)))
    collections = defaultdict(set)
    for _, pairs, collection in found:
        collections[stem(pairs)].add(collection)
    runs = []
    for dwi, pairs, collection in found:
        # One person in two releases, as in HCP's retest, has a session in each.
        if len(collections[stem(pairs)]) > 1 and collection and "ses" not in pairs:
            pairs = pairs | {"ses": label(collection)}
        if dwi.parent.name.endswith("_7T"):
            pairs = pairs | {"acq": pairs.get("acq", "") + "7T"}
        runs.append(_run(dwi, pairs, layout, root))
    return runs


def label(name: str) -> str:
    """The letters and digits of a folder's name."""
    return re.sub("[^a-zA-Z0-9]", "", name) or "unnamed"


def _run(dwi: Path, pairs: dict[str, str], layout: _Layout, root: Path) -> Run:
    folder = dwi.parent
    bvecs = [folder / name for name in layout.bvecs]
    deviations = _image(folder, "grad_dev")
    return Run(
        dwi=dwi,
        source=stem(pairs),
        subject=pairs["sub"],
        session=pairs.get("ses"),
        bval=folder / layout.bval,
        bvec=next(filter(os.path.lexists, bvecs), bvecs[-1]),
        mask=next(filter(None, (_image(folder, name) for name in layout.masks)), None),
        confounds=next(filter(os.path.lexists, map(folder.joinpath, _EDDY_PARAMETERS)), None),
        preprocessed=True,
        dataset=root,
        notes=(_GRAD_DEV.format(deviations.name),) if deviations else (),
    )


def _folders(folder: Path, above: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    yield above
    if len(above) == _DEPTH:
        return
    try:
        with os.scandir(folder) as entries:
            names = sorted(entry.name for entry in entries if entry.is_dir())
    except OSError:
        return
    for name in names:
        if name not in _OWN_FOLDERS and not name.startswith("."):
            yield from _folders(folder / name, (*above, name))


def _image(folder: Path, name: str) -> Path | None:
    paths = (folder / f"{name}.nii.gz", folder / f"{name}.nii")
    return next(filter(os.path.lexists, paths), None)


def _entities(folders: tuple[str, ...], pipeline: str) -> tuple[dict[str, str], str]:
    """Labels from `sub-X` and `ses-Y` in the folder names, or else from the names in turn.

    Also the folders above the subject's, which only collect subjects.
    """
    start = _subject_level(folders, pipeline)
    collection, folders = "/".join(folders[:start]), folders[start:]
    if pipeline == "ukb" and (visit := _UKB_VISIT.fullmatch(folders[0])):
        subject, instance, repeat = visit.groups()
        folders = (subject, instance if repeat == "0" else f"{instance}x{repeat}", *folders[1:])
    named = dict(re.findall(r"(?:^|[/_])(sub|ses)-([^/_]+)", "/".join((collection, *folders))))
    rest = [name for name in folders if not re.search(r"(^|_)(sub|ses)-", name) and name != "dwi"]
    pairs = {}
    for key in ("sub", "ses", "acq"):
        if name := named.get(key) or (rest and rest.pop(0)):
            pairs[key] = label(name)
    return {"sub": "unnamed"} | pairs, collection


def _subject_level(folders: tuple[str, ...], pipeline: str) -> int:
    """Which folder is the subject's: one named as such, or the first that is no collection."""
    numbered = {"hcp": _HCP_SUBJECT, "ukb": re.compile(r"\d{7}(_.*)?")}.get(pipeline)
    tests = (
        lambda name: re.search(r"(^|_)sub-", name),
        lambda name: numbered and numbered.fullmatch(name),
        lambda name: not _COLLECTION.fullmatch(name),
    )
    levels = (level for test in tests for level, name in enumerate(folders) if test(name))
    return next(levels, len(folders) - 1)
