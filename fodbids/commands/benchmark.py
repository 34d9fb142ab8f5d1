"""Make or read the data of each benchmark table, run it and write it."""

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from fodbids import __version__, console
from fodbids.benchmark import data, holdout, karimi, yao
from fodbids.benchmark.bench import Bench
from fodbids.benchmark.table import Results
from fodbids.commands.recordings import label_subjects, read_recording, read_subjects, study_runs
from fodbids.core.frames import same_grid
from fodbids.core.parallel import Workers
from fodbids.core.scan import Scan
from fodbids.errors import InputError
from fodbids.estimators.contract import Weights
from fodbids.io import model_cache
from fodbids.io.atomic import replacing
from fodbids.io.images import load_image
from fodbids.io.weights import load_weights, shipped_path
from fodbids.settings import Settings
from fodbids.training.cohort import Recording
from fodbids.training.recipes import MOST_VOXELS, REVISION, recipe_for

logger = logging.getLogger(__name__)

_ON_TRUTH = {"karimi1": karimi.table1, "karimi2": karimi.table2}
_ON_STUDY = {
    "karimi": {
        "karimi3": karimi.table3,
        "karimi4": karimi.table4,
        "karimi6": karimi.table6,
        "karimi7": karimi.table7,
    },
    "yao": {"yao1": yao.table1, "yao2": yao.table2},
}
ON_TRUTH = tuple(_ON_TRUTH)
ON_STUDY = (*_ON_STUDY["karimi"], *_ON_STUDY["yao"])
TABLES = ("holdout", *ON_TRUTH, "departures", *ON_STUDY)


@dataclass(frozen=True)
class Benchmark:
    """The options of `fodbids benchmark`. Without a `study`, phantoms are made.

    `given` and `slab` are the directions a shell and the voxels that `holdout` fits.
    """

    output: Path
    tables: Sequence[str] = TABLES
    models: Sequence[str] = ()
    study: Settings | None = None
    true_peaks: Path | None = None
    true_ends: Path | None = None
    bvalue: int | None = None
    voxels: int = MOST_VOXELS
    subjects: int = 12
    size: int = 28
    published: bool = False
    scale: float = 1.0
    seed: int = 0
    nprocs: int = 1
    given: int | None = None
    slab: int = holdout.SLAB


def run_benchmark(job: Benchmark) -> None:
    """Write each table as TSV and Markdown, with its options as JSON, as soon as it is done."""
    job.output.mkdir(parents=True, exist_ok=True)
    bench = Bench(
        partial(recipe_for, published=job.published, scale=job.scale),
        tuple(dict.fromkeys(job.models)),
        job.seed,
        Workers(job.nprocs),
        partial(_keep, job),
        lambda model: load_weights(shipped_path(model)),
        job.published,
    )
    for name, table in _tables(job, bench):
        record = {"Description": table.caption, "Version": __version__, "Options": asdict(job)}
        sidecar = json.dumps(record, indent=2, default=str) + "\n"
        for suffix, text in (("tsv", table.tsv()), ("md", table.markdown()), ("json", sidecar)):
            with replacing(job.output / f"{name}.{suffix}") as path:
                path.write_text(text, "utf-8")
        print(f"## {name}\n\n{table.markdown()}", flush=True)


def _tables(job: Benchmark, bench: Bench) -> Iterator[tuple[str, Results]]:
    if "holdout" in job.tables:
        scans, alone = _recordings(job), bool(job.bvalue)
        yield "holdout", holdout.table(bench, scans, given=job.given, alone=alone, slab=job.slab)
    truth = cache(partial(_truth, job))
    if names := [name for name in _ON_TRUTH if name in job.tables]:
        logger.info("Making %s", " and ".join(names))
        fits = karimi.fit_phantom(bench, truth())
        yield from ((name, _ON_TRUTH[name](bench, truth(), fits)) for name in names)
    if "departures" in job.tables:
        logger.info("Making departures")
        yield "departures", karimi.departures(bench, truth())
    for paper, tables in _ON_STUDY.items():
        if names := [name for name in tables if name in job.tables]:
            study = _study(job, paper)
            for name in names:
                logger.info("Making %s", name)
                yield name, tables[name](bench, study)


def _keep(job: Benchmark, model: str, key: object, train: Callable[..., Weights]) -> Weights:
    path = job.output / "models" / f"{model}_{model_cache.digest([REVISION, key])}.npz"
    workers = Workers(job.nprocs, console.progress(f"Training {path.stem}", 15))
    return model_cache.load_or_train(path, partial(train, workers=workers))


def _recordings(job: Benchmark) -> Iterator[Recording]:
    """Each scan as it is stored: the correction would mix its volumes."""
    if not job.study:
        yield Recording("phantom", data.hardi_phantom(job.size, job.seed).scan, 3000)
        return
    for run in study_runs(job.study):
        recording = read_recording(replace(run, preprocessed=True), job.study)
        yield recording.at_shell(job.bvalue) if job.bvalue else recording


def _study(job: Benchmark, paper: str) -> data.Study:
    """Karimi's reference is MSMT-CSD of all shells; Yao's is CSD of one, and needs rescans."""
    if job.study:
        runs = study_runs(job.study)
        if len({run.subject for run in runs}) < 3:
            raise InputError(
                f"{job.study.bids_dir}: three subjects are needed, to train, validate and test; "
                "--tables holdout needs one scan only"
            )
        subjects, voxels = read_subjects(runs, job.study, job.bvalue), job.voxels // len(runs)
    else:
        make = data.yao_subjects if paper == "yao" else data.karimi_subjects
        subjects, voxels = make(job.subjects, job.size, job.seed), job.size**3
    labelled = label_subjects(
        subjects,
        "csd" if paper == "yao" else "auto",
        rescans=paper == "yao",
        voxels=voxels,
        seed=job.seed,
        workers=Workers(job.nprocs),
    )
    return data.Study.split(labelled, job.seed)


def _truth(job: Benchmark) -> data.Truth:
    if not (job.study and job.true_peaks):
        return data.hardi_phantom(job.size, job.seed)
    runs = study_runs(job.study)
    if len(runs) > 1:
        raise InputError(f"{job.true_peaks}: describes one scan, but {len(runs)} are selected")
    recording = read_recording(runs[0], job.study)
    scan = recording.at_shell(job.bvalue or recording.shell).single
    peaks = _masked(job.true_peaks, scan)
    if peaks.shape[1] % 3 or peaks.any(1).sum() < 8:
        raise InputError(f"{job.true_peaks}: needs three volumes per peak, and peaks in the mask")
    ends = _masked(job.true_ends, scan)[:, 0].round().astype(int) if job.true_ends else None
    return data.Truth(scan, peaks.reshape(len(peaks), -1, 3), ends)


def _masked(path: Path, scan: Scan) -> np.ndarray:
    """(V, volumes) values of an image on the scan's grid."""
    volume, affine = load_image(path)
    if volume.shape[:3] != scan.mask.shape or not same_grid(scan.mask.shape, affine, scan.affine):
        raise InputError(f"{path}: is not on the scan's grid")
    return np.nan_to_num(volume[scan.mask]).reshape(len(scan.signal), -1)
