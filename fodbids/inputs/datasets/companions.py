"""The table, sidecars, mask and confounds that belong to a diffusion image in a BIDS dataset."""

import re
from pathlib import Path

from fodbids.inputs.datasets.inheritance import Inheritance
from fodbids.inputs.reading.masks import is_native
from fodbids.io.naming import entities
from fodbids.io.runs import Run, stem

_EARLY_STAGE = re.compile("raw|orig|denoised?|mppca|nordic|(de)?gibbs|unring(ed)?", re.IGNORECASE)
_MOTION = re.compile(r".*confounds(_timeseries|_regressors)?\.tsv|.*\.eddy_parameters")


def bids_run(dwi: Path, files: Inheritance, *, preprocessed: bool, qsiprep: bool) -> Run:
    """The run of an image."""
    pairs = entities(dwi.name)
    tables, problem, notes = {}, None, []
    for kind in ("bval", "bvec", "b"):
        found = files.applicable(dwi, f"dwi.{kind}")
        tables[kind] = found[-1] if found else None
        rivals = [path for path in found[:-1] if path.parent == found[-1].parent]
        for rival in rivals:
            if not entities(rival.name).items() < entities(found[-1].name).items():
                problem = f"both {rival.name} and {found[-1].name} apply to it; keep one"
    if preprocessed and _EARLY_STAGE.fullmatch(pairs.get("desc", "")):
        notes.append(
            f"The input is taken as preprocessed and is not corrected, but desc-{pairs['desc']} "
            "names a stage before the correction of motion and distortion."
        )
    return Run(
        dwi=dwi,
        source=stem({key: value for key, value in pairs.items() if key != "desc"}),
        subject=pairs["sub"],
        session=pairs.get("ses"),
        bval=tables["bval"],
        bvec=tables["bvec"],
        world_table=tables["b"] if preprocessed or not tables["bvec"] else None,
        convention="voxel" if qsiprep else "fsl",
        mask=_mask(dwi, files.names(dwi.parent)) if preprocessed else None,
        confounds=_confounds(dwi, files.names(dwi.parent)) if preprocessed else None,
        sidecars=tuple(files.applicable(dwi, "dwi.json")),
        preprocessed=preprocessed,
        dataset=files.root,
        problem=problem,
        notes=tuple(notes),
    )


def _mask(dwi: Path, names: list[str]) -> Path | None:
    """The most specific brain mask beside an image and in its space, today's names first."""
    own, ranks = entities(dwi.name), {}
    for name in names:
        start, _, extension = name.partition(".")
        suffix, pairs = start.rpartition("_")[2].lower(), entities(name)
        if "sub" not in pairs or extension not in ("nii", "nii.gz"):
            continue
        space, ours = pairs.pop("space", None), own.get("space")
        kinds = {pairs.pop(key).lower() for key in ("desc", "label") if key in pairs}
        whole = {"brain", "brainmask", "dwi", "preproc", own.get("desc", "").lower()}
        if (
            suffix in ("mask", "brainmask")
            and kinds <= whole
            and pairs.items() <= own.items()
            and (space == ours or (is_native(space) and is_native(ours)))
        ):
            current = suffix == "mask" and kinds <= {"brain"} and space == ours
            ranks[name] = current, len(pairs), "brain" in kinds
    return dwi.with_name(max(ranks, key=ranks.__getitem__)) if ranks else None


def _confounds(dwi: Path, names: list[str]) -> Path | None:
    """The record of motion beside an image, in whatever space. A table outranks eddy's own file."""

    def scan(name: str) -> dict[str, str]:
        return {k: v for k, v in entities(name).items() if k not in ("desc", "space", "res")}

    found = [name for name in names if _MOTION.fullmatch(name) and scan(name) == scan(dwi.name)]
    return dwi.with_name(max(found, key=lambda n: (n.endswith(".tsv"), n))) if found else None
