"""Diffusion runs of a raw or preprocessed BIDS dataset, found with pybids."""

import os
import re
import tempfile
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

from bids.layout import BIDSLayout, BIDSLayoutIndexer
from bids_validator import BIDSValidator
from sqlalchemy.exc import SQLAlchemyError

from fodbids.errors import InputError, InvalidDataset
from fodbids.inputs.datasets.companions import bids_run
from fodbids.inputs.datasets.inheritance import Inheritance
from fodbids.inputs.datasets.validator import Validator, log_findings
from fodbids.io.naming import entities
from fodbids.io.runs import Run, Runs, Skipped
from fodbids.io.text import read_json

_DATABASE = "layout_index.sqlite"
_SHORT_NAMES = {
    "sub": "subject",
    "ses": "session",
    "acq": "acquisition",
    "dir": "direction",
    "rec": "reconstruction",
}


def find_bids_runs(
    root: Path,
    subjects: Collection[str],
    *,
    filter_file: Path | None,
    database_dir: Path | None,
    validate: bool,
    preprocessed: bool = False,
    qsiprep: bool = False,
    validator: Validator = log_findings,
) -> Runs:
    """The runs of some subjects, or of all if none are named."""
    description = _description(root, validate)
    pipelines = _pipelines(root, description)
    qsiprep = qsiprep or "qsiprep" in pipelines[:1]
    derivative = preprocessed or qsiprep or description.get("DatasetType") == "derivative"
    layout = _stored_layout(root, database_dir) if database_dir else _index(root, subjects)
    filters = _filters(filter_file, layout) if filter_file else {}
    files = Inheritance(root)
    used, skipped = [], []
    for path in _images(layout, root):
        pairs, folders = entities(path.name), path.relative_to(root).parts[:-1]
        subject = folders[0].removeprefix("sub-")
        if subjects and subject not in subjects:
            continue
        finished = derivative or pairs.get("desc") == "preproc"
        if filters and not _passes(layout, path.relative_to(root), filters):
            reason: str | None = "excluded by the filter file"
        else:
            reason = _name_fault(path.relative_to(root), strict=validate and not finished)
        if reason:
            skipped.append(Skipped(path, subject, reason))
        else:
            used.append(bids_run(path, files, preprocessed=finished, qsiprep=qsiprep))
    used = _without_doubles(used, skipped)
    skipped += _misnamed(files, subjects)
    if validate and used and not derivative:
        validator(root, subjects)
    return Runs(tuple(used), tuple(skipped))


def _description(root: Path, validate: bool) -> dict[str, Any]:
    path = root / "dataset_description.json"
    if not os.path.lexists(path) and not validate:
        return {}
    if not os.path.lexists(path):
        raise InvalidDataset(
            f"{root}: is not a BIDS dataset: it has no {path.name}. "
            "Check the path, add the file, or pass --skip-bids-validation"
        )
    # Even without validation a damaged file is refused: it decides how vectors are read.
    try:
        description = read_json(path)
    except InputError as error:
        raise InvalidDataset(str(error)) from error
    missing = [key for key in ("Name", "BIDSVersion") if key not in description]
    if validate and missing:
        raise InvalidDataset(f"{path}: lacks {missing[0]!r}; add it or pass --skip-bids-validation")
    return description


def _pipelines(root: Path, description: dict[str, Any]) -> list[str]:
    """Lower-case names of the programs that made a dataset, the last to run first."""
    listed = description.get("GeneratedBy", [description.get("PipelineDescription", {})])
    if not isinstance(listed, list) or not all(isinstance(entry, dict) for entry in listed):
        raise InvalidDataset(
            f"{root / 'dataset_description.json'}: GeneratedBy must be a list of objects"
        )
    return [str(entry.get("Name", "")).strip().lower() for entry in listed]


def _index(root: Path, subjects: Collection[str], database_dir: Path | None = None) -> BIDSLayout:
    """Index the subjects' dwi folders by name alone, so no unrelated file is ever opened."""
    labels = "|".join(map(re.escape, subjects)) or "[^/]+"
    unrelated = re.compile(rf"^(?!/sub-({labels})(/ses-[^/]+)?(/dwi(/[^./][^/]*)?)?$)")
    indexer = BIDSLayoutIndexer(validate=False, ignore=[unrelated], index_metadata=False)
    try:
        with warnings.catch_warnings(action="ignore"):
            return BIDSLayout(
                root,
                validate=False,
                config=["bids", "derivatives"],
                indexer=indexer,
                database_path=database_dir,
            )
    except OSError as error:
        raise InputError(f"{error.filename or root}: cannot be read ({error.strerror})") from error


def _stored_layout(root: Path, folder: Path) -> BIDSLayout:
    """Open a pybids database. A missing one is made for all subjects, so that jobs can share it."""
    try:
        if not (folder / _DATABASE).exists():
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as partial:
                _index(root, (), Path(partial))
                os.replace(Path(partial, _DATABASE), folder / _DATABASE)
        with warnings.catch_warnings(action="ignore"):
            layout = BIDSLayout(root, validate=False, database_path=folder)
    except (OSError, ValueError, AttributeError, SQLAlchemyError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{folder}: cannot be used as a pybids database ({cause})") from error
    if Path(layout.root).resolve() != root.resolve():
        raise InputError(f"{folder}: is the database of {layout.root}, not of {root}")
    return layout


def _images(layout: BIDSLayout, root: Path) -> list[Path]:
    found = layout.get(
        return_type="filename", suffix="dwi", extension=[".nii", ".nii.gz"], invalid_filters="allow"
    )
    paths = [Path(name).relative_to(layout.root) for name in found]
    pattern = re.compile(r"sub-[^/]+(/ses-[^/]+)?/dwi/[^./][^/]*")
    return sorted(root / path for path in paths if pattern.fullmatch(path.as_posix()))


def _filters(path: Path, layout: BIDSLayout) -> dict[str, list[Any]]:
    """The `dwi` query of a filter file, in which null means absent and "*" present."""
    query = read_json(path).get("dwi")
    if not isinstance(query, dict):
        raise InputError(f'{path}: needs a "dwi" query, such as {{"dwi": {{"session": "1"}}}}')
    known = {name for config in layout.config.values() for name in config.entities}
    filters = {}
    for key, given in query.items():
        name = _SHORT_NAMES.get(key) or str(key)
        if name not in known:
            raise InputError(f"{path}: {key!r} is not a BIDS entity")
        values = given if isinstance(given, list) else [given]
        for value in values:
            plain = isinstance(value, str | int) and (name != "run" or str(value).isdecimal())
            if not plain and value not in (None, "*"):
                raise InputError(f"{path}: {value!r} is not a valid value for {key!r}")
        filters[name] = values
    return filters


def _passes(layout: BIDSLayout, path: Path, filters: dict[str, list[Any]]) -> bool:
    """Match a path relative to the root, so that the folders above it lend it no entities."""
    found = layout.parse_file_entities(f"/{path.as_posix()}")

    def matches(name: str, wanted: Any) -> bool:
        if wanted in (None, "*") or name not in found:
            return wanted == ("*" if name in found else None)
        if name == "run":
            return int(wanted) == found[name]
        return str(wanted).lstrip(".") == str(found[name]).lstrip(".")

    return all(any(matches(name, value) for value in values) for name, values in filters.items())


def _name_fault(path: Path, strict: bool) -> str | None:
    pairs = entities(path.name)
    if pairs.get("part", "mag") not in ("mag", "real"):
        return f"holds the {pairs['part']} part, not the magnitude"
    if any(pairs.get(key, "").lower() in ("phase", "ph", "imag") for key in ("rec", "acq", "desc")):
        return "its name marks it as a phase or imaginary image, not the magnitude"
    if [f"{key}-{pairs[key]}" for key in ("sub", "ses") if key in pairs] != list(path.parts[:-2]):
        return "its name and its folder disagree on the subject or session"
    if strict and not BIDSValidator().is_bids(f"/{path.as_posix()}"):
        return "its name is not valid BIDS; pass --skip-bids-validation to use it"
    return None


def _without_doubles(runs: list[Run], skipped: list[Skipped]) -> list[Run]:
    """Real-valued data are fitted only where the same run has no magnitude."""

    def others(run: Run) -> dict[str, str]:
        return entities(run.dwi.name) | {"part": ""}

    real = [run for run in runs if entities(run.source).get("part") == "real"]
    magnitudes = [others(run) for run in runs if run not in real] if real else []
    doubles = [run for run in real if others(run) in magnitudes]
    reason = "holds the real part of a run whose magnitude is used"
    skipped += [Skipped(run.dwi, run.subject, reason) for run in doubles]
    return [run for run in runs if run not in doubles]


def _misnamed(files: Inheritance, subjects: Collection[str]) -> list[Skipped]:
    """Images that have a gradient table, but not a name or place by which BIDS would find them."""
    skipped = []
    for pattern in ("dwi", "*/dwi"):
        for subject in sorted(subjects) or ["*"]:
            for folder in sorted(files.root.glob(f"sub-{subject}/{pattern}")):
                names, parts = files.names(folder), folder.relative_to(files.root).parts
                in_place = len(parts) == 2 or parts[1].startswith("ses-")
                for name in names:
                    start, _, extension = name.partition(".")
                    is_image = extension.lower() in ("nii", "nii.gz") and f"{start}.bvec" in names
                    found = in_place and name.endswith(("_dwi.nii", "_dwi.nii.gz"))
                    if is_image and not found and not start.endswith("_sbref"):
                        reason = "is not named sub-<label>/[ses-<label>/]dwi/*_dwi.nii[.gz]"
                        skipped.append(Skipped(folder / name, parts[0][4:], reason))
    return skipped
