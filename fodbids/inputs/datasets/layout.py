"""Find the diffusion runs of a dataset and decide which are worth fitting."""

from collections.abc import Sequence
from pathlib import Path

from fodbids.core.shells import B0_THRESHOLD
from fodbids.errors import InputError, InvalidDataset, NothingSelected
from fodbids.inputs.datasets.choice import fit_for_use, one_version
from fodbids.inputs.datasets.pipelines import PIPELINES, find_pipeline_runs, label
from fodbids.inputs.datasets.validator import Validator, log_findings
from fodbids.io.runs import Run, Runs, Skipped

INPUT_TYPES = ("auto", "bids", "qsiprep", *PIPELINES)


def find_runs(
    bids_dir: Path,
    *,
    participants: Sequence[str] = (),
    sessions: Sequence[str] = (),
    filter_file: Path | None = None,
    database_dir: Path | None = None,
    derivatives: Sequence[Path] = (),
    input_type: str = "auto",
    validate: bool = True,
    merge: bool = False,
    b0_threshold: float = B0_THRESHOLD,
    validator: Validator = log_findings,
) -> Runs:
    """List the runs to fit and those left out. `used` may be empty.

    A damaged run is listed as used, so that it fails on its own when it is read. If
    `derivatives` names preprocessed datasets, their runs replace those of `bids_dir`, and
    `input_type` describes them. `merge` joins the runs of each session. `validator` is called for
    a raw dataset that is to be validated.
    """
    if input_type not in INPUT_TYPES:
        raise InputError(f"input type {input_type!r} is not one of {', '.join(INPUT_TYPES)}")
    subjects = {name.removeprefix("sub-") for name in participants or ()}
    visits = {label(name.removeprefix("ses-")) for name in sessions or ()}
    own_type = "auto" if derivatives else input_type
    check = validator if validate else None
    found = _search(bids_dir, own_type, subjects, filter_file, database_dir, check, False)
    runs, skipped = list(found.used), list(found.skipped)
    if derivatives:
        raw, runs = runs, []
        for folder in derivatives:
            found = _search(folder, input_type, subjects, filter_file, None, check, True)
            runs += found.used
            skipped += found.skipped
        covered = {(run.subject, run.session) for run in runs}
        for run in raw:
            reason = "its subject is not in"
            if covered & {(run.subject, run.session), (run.subject, None)}:
                reason = "replaced by"
            elif any(subject == run.subject for subject, _ in covered):
                reason = "its session is not in"
            skipped.append(Skipped(run.dwi, run.subject, f"{reason} the preprocessed data"))

    where = f"{bids_dir} (as indexed in {database_dir})" if database_dir else bids_dir
    known = {item.subject for item in skipped}.union(*map(_names, runs))
    if missing := subjects - known:
        raise NothingSelected(f"{where}: has no diffusion image for {_labels('sub', missing)}")
    if runs and visits and not visits & {run.session for run in runs}:
        raise NothingSelected(f"{where}: has no diffusion image for {_labels('ses', visits)}")

    if visits:
        reason = "its session was not requested"
        skipped += [Skipped(r.dwi, r.subject, reason) for r in runs if r.session not in visits]
        runs = [run for run in runs if run.session in visits]
    used = fit_for_use(one_version(runs, skipped), merge, b0_threshold, skipped)
    used.sort(key=lambda run: run.source)
    return Runs(tuple(used), tuple(sorted(skipped, key=lambda item: item.path)))


def _search(
    root: Path,
    kind: str,
    subjects: set[str],
    filter_file: Path | None,
    database_dir: Path | None,
    validator: Validator | None,
    preprocessed: bool,
) -> Runs:
    root = Path(root).absolute()
    if not root.is_dir():
        raise InvalidDataset(f"{root}: is not a folder")
    looks_bids = any(
        any(root.glob(pattern)) for pattern in ("sub-*/dwi/*.nii*", "sub-*/*/dwi/*.nii*")
    )
    runs = [
        run
        for pipeline in PIPELINES
        if kind == pipeline or (kind == "auto" and not looks_bids)
        for run in find_pipeline_runs(root, pipeline)
    ]
    if runs and filter_file:
        raise InputError(f"{filter_file}: filters need BIDS names, which {root} lacks")
    if runs:
        return Runs(tuple(run for run in runs if not subjects or subjects & _names(run)), ())
    if kind in PIPELINES:
        layout = PIPELINES[kind]
        raise InvalidDataset(f"{root}: holds no <subject>/{layout.folders[0]}/{layout.dwi}.nii.gz")

    from fodbids.inputs.datasets.bids import find_bids_runs  # pybids takes a second to import

    return find_bids_runs(
        root,
        subjects,
        filter_file=Path(filter_file) if filter_file else None,
        database_dir=Path(database_dir) if database_dir else None,
        validate=validator is not None,
        validator=validator or log_findings,
        preprocessed=preprocessed,
        qsiprep=kind == "qsiprep",
    )


def _names(run: Run) -> set[str]:
    """What a pipeline's run may be asked for by: its label, or the name of one of its folders."""
    folders = run.dwi.relative_to(run.dataset or run.dwi.parent).parts[:-1]
    return {run.subject, *(name for name in folders if label(name).startswith(run.subject))}


def _labels(key: str, labels: set[str]) -> str:
    return ", ".join(f"{key}-{name}" for name in sorted(labels))
