"""Tables 1, 2, 4, 6 and 7 of Karimi et al. (2021)."""

import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine

from fodbids.benchmark.bench import Bench
from fodbids.benchmark.data import Study, Truth
from fodbids.benchmark.table import Cell, Spread, Table
from fodbids.core import metrics, tracking
from fodbids.core.calibration import calibrate
from fodbids.core.peaks import find_peaks
from fodbids.core.scan import Scan, unmask
from fodbids.core.shells import thin_directions
from fodbids.core.statistics import paired_tests
from fodbids.errors import InputError
from fodbids.estimators.contract import Weights
from fodbids.estimators.networks.design import Design
from fodbids.estimators.registry import MODELS
from fodbids.simulation.karimi import Protocol

_ON_PHANTOM = ("sfm", "csd", "opdf", "csa", "multitensor", "ballsticks", "cnn2d", "cnn3d", "mlp")
_DOWN_SAMPLED = ("sfm", "csd", "csa", "cnn2d", "cnn3d", "mlp")
_MLP = Design.published("mlp")
_SIZES = (
    (300, 500),
    (300, 400, 500, 600),
    (200, 200, 200, 300, 300, 400),
    _MLP.hidden,
    (300, 400, 500, 600, 600, 700),
    (200, 300, 300, 400, 500, 600, 600, 700),
    (200, 250, 300, 350, 400, 450, 500, 550, 600, 650),
)
_GRIDS = ((100, 362), (180, 362), (180, 1000), (360, 1000), (360, 2500))
_STREAMLINES = 500
_AGAINST_REFERENCE = "against the reference fODF in white matter; mean ± SD over test subjects"


def fit_phantom(bench: Bench, truth: Truth) -> dict[str, np.ndarray]:
    """Every model's fODFs, the networks having been trained on simulation."""
    calibration = calibrate(truth.scan)
    protocol = Protocol.nearest(truth.scan.gradients, calibration.diffusivities)
    fits = {}
    for model in bench.models or _ON_PHANTOM:
        trained = MODELS[model].weights == "trained"
        weights = bench.on_simulation(model, protocol) if trained else None
        fits[model] = bench.fit(model, truth.scan, calibration, weights)
    return fits


def table1(bench: Bench, truth: Truth, fits: Mapping[str, np.ndarray]) -> Table:
    """Angular error against known fibres."""
    fibres, errors = truth.peaks.any((1, 2)), {}
    for model, sh in fits.items():
        waae = metrics.waae(truth.peaks[fibres], find_peaks(sh[fibres], bench.workers))
        errors[model] = np.array([slab.mean() for slab in np.array_split(waae, 8)])
    return Table(
        f"WAAE in degrees in {fibres.sum()} voxels with fibres; mean ± SD over 8 slabs of them.",
        [
            {"Model": model, "WAAE": Spread.of(values, 1), "p against mlp": _p(errors, model)}
            for model, values in errors.items()
        ],
    )


def table2(bench: Bench, truth: Truth, fits: Mapping[str, np.ndarray]) -> Table:
    """Tractography between known bundle ends."""
    ends = truth.ends
    starts = [] if ends is None else [k for k in np.unique(ends) if k % 2 and k + 1 in ends]
    if ends is None or not starts:
        raise InputError("karimi2 needs bundle ends: 2k-1 in a seed region and 2k in its target")
    shares = {}
    for model, sh in fits.items():
        peaks = find_peaks(sh, bench.workers)
        shares[model] = np.array(
            [_arrivals(bench, truth.scan, sh, peaks, ends == k, ends == k + 1) for k in starts]
        )
    return Table(
        "Share of EuDX streamlines from a seed region that reach its target; mean ± SD and "
        f"range over {len(starts)} bundles.",
        [
            {
                "Model": model,
                "Accuracy": Spread.of(values, 2),
                "Lowest": round(float(values.min()), 2),
                "Highest": round(float(values.max()), 2),
                "p against mlp": _p(shares, model),
            }
            for model, values in shares.items()
        ],
    )


def table4(bench: Bench, study: Study) -> Table:
    """Errors with fewer directions than the networks were trained on."""
    gradients, rows = study.test[0].recording.scan.gradients, []
    strong = [shell for shell in gradients.weighted_shells if shell >= 700]
    for shell in strong or gradients.weighted_shells:
        total = int((gradients.shells == shell).sum())
        counts = (60, 40) if total > 60 else {max(total * n // 88, 12) for n in (60, 40)}
        for count in sorted(counts, reverse=True):
            for model in bench.models or _DOWN_SAMPLED:
                trained = MODELS[model].weights == "trained"
                weights = bench.on_study(Design.published(model), study, shell) if trained else None
                errors, _ = _errors(bench, study, model, weights, shell, count)
                rows.append({"b": shell, "Directions": count, "Model": model, **errors})
    return Table(f"Errors with down-sampled shells, {_AGAINST_REFERENCE}.", rows)


def table6(bench: Bench, study: Study) -> Table:
    """The MLP at several depths and widths."""
    rows = []
    for hidden in _SIZES:
        design = replace(_MLP, hidden=hidden)
        errors, seconds = _mlp_errors(bench, study, design)
        size: dict[str, Cell] = {
            "Hidden layers": ", ".join(map(str, hidden)),
            "Million parameters": design.parameter_count / 1e6,
        }
        rows.append({**size, **errors, "CPU s per scan": seconds})
    return Table(f"Errors of the MLP by size, {_AGAINST_REFERENCE}.", rows)


def table7(bench: Bench, study: Study) -> Table:
    """The MLP on finer grids, and on spherical harmonics."""
    designs = {f"{s} / {f}": replace(_MLP, signal_grid=s, fod_grid=f) for s, f in _GRIDS}
    designs["SH order 4 / 8"] = replace(_MLP, signal_order=4, signal_grid=0, fod_grid=0)
    return Table(
        f"Errors of the MLP by representation, {_AGAINST_REFERENCE}.",
        [
            {"Signal / fODF": name, **_mlp_errors(bench, study, design)[0]}
            for name, design in designs.items()
        ],
    )


def _p(samples: Mapping[str, np.ndarray], model: str) -> float:
    """The paired t-test of a model against the MLP."""
    return paired_tests(samples[model], samples["mlp"]).t_p if "mlp" in samples else np.nan


def _arrivals(
    bench: Bench,
    scan: Scan,
    sh: np.ndarray,
    peaks: np.ndarray,
    seeds: np.ndarray,
    target: np.ndarray,
) -> float:
    rules = replace(tracking.default_rules(scan.mask, scan.affine), min_length=0.0)
    region, arrived = unmask(target, scan.mask), 0
    for points, lengths in tracking.track(
        sh,
        peaks,
        scan.mask,
        scan.affine,
        method="eudx",
        count=_STREAMLINES,
        seed=bench.seed,
        workers=bench.workers,
        rules=rules,
        seeds=seeds,
    ):
        voxels = np.rint(apply_affine(np.linalg.inv(scan.affine), points)).astype(int)
        inside = region[tuple(voxels.clip(0, np.array(region.shape) - 1).T)]
        arrived += np.logical_or.reduceat(inside, lengths.cumsum() - lengths).sum()
    return arrived / _STREAMLINES


def _mlp_errors(bench: Bench, study: Study, design: Design) -> tuple[dict[str, Cell], Spread]:
    shell = study.test[0].recording.shell
    return _errors(bench, study, "mlp", bench.on_study(design, study, shell), shell, None)


def _errors(
    bench: Bench, study: Study, model: str, weights: Weights | None, shell: int, count: int | None
) -> tuple[dict[str, Cell], Spread]:
    """A model's errors on `count` directions of a shell, and its CPU time."""
    measured = []
    for labelled in study.test:
        scan, white = labelled.recording.at_shell(shell).single, labelled.white
        if count:
            scan = scan.take(thin_directions(scan.gradients, count))
        started = time.process_time()
        sh = bench.fit(model, scan, labelled.calibration, weights)[white]
        seconds, reference = time.process_time() - started, labelled.sh[white]
        expected, found = (find_peaks(fod, bench.workers) for fod in (reference, sh))
        errors = (
            metrics.largest_peak_angle(expected, found),
            metrics.waae(expected, found),
            metrics.symmetrised_kl(reference, sh),
            metrics.jsd(reference, sh),
        )
        measured.append([*(float(np.nanmean(error)) for error in errors), seconds])
    angle, waae, kl, jsd, times = map(study.by_subject, np.transpose(measured))
    cells: dict[str, Cell] = {
        "Largest peak": Spread.of(angle, 1),
        "WAAE": Spread.of(waae, 1),
        "Symmetrised KL": Spread.of(kl, 3),
        "JSD": Spread.of(jsd, 3),
    }
    return cells, Spread.of(times, 2)
