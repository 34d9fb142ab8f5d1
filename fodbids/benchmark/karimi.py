"""Tables 1 to 4, 6 and 7 of Karimi et al. (2021), and what our departures from it gain."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine

from fodbids.benchmark.bench import Bench
from fodbids.benchmark.data import Study, Truth
from fodbids.benchmark.table import Cell, Results, Spread
from fodbids.core import harmonics, metrics
from fodbids.core.calibration import calibrate
from fodbids.core.peaks import find_peaks
from fodbids.core.scan import Scan, unmask
from fodbids.core.shells import thin_directions
from fodbids.core.sphere import axis_angle, hemisphere
from fodbids.core.statistics import paired_tests
from fodbids.errors import InputError
from fodbids.estimators.contract import Weights
from fodbids.estimators.networks.design import Design
from fodbids.estimators.registry import MODELS
from fodbids.simulation.karimi import Protocol
from fodbids.tractography import tracking
from fodbids.training.simulated import simulated_training

_NETWORKS = ("cnn2d", "cnn3d", "mlp", "deep")
_ALL = ("sfm", "csd", "opdf", "csa", "multitensor", "ballsticks", *_NETWORKS)
_DOWN_SAMPLED = ("sfm", "csd", "csa", *_NETWORKS)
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
_STRAY = 20.0  # Degrees from every true fibre, beyond which a peak is spurious.


def fit_phantom(bench: Bench, truth: Truth) -> dict[str, np.ndarray]:
    """Every model's fODFs, the networks having been trained on simulation."""
    scan, calibration = truth.scan, calibrate(truth.scan)
    return {
        model: bench.fit(model, scan, calibration, bench.simulated_for(model, scan, calibration))
        for model in bench.models or _ALL
    }


def table1(bench: Bench, truth: Truth, fits: Mapping[str, np.ndarray]) -> Results:
    """Angular error against known fibres, and the peaks that were spent on it."""
    fibres = truth.peaks.any((1, 2))
    expected, errors, rows = truth.peaks[fibres], {}, []
    for model, sh in fits.items():
        found = find_peaks(sh[fibres], bench.workers)
        slabs = np.array_split(metrics.waae(expected, found), 8)
        errors[model] = np.array([slab.mean() for slab in slabs])
        stray = axis_angle(found[:, :, None], expected[:, None]).min(2) > _STRAY
        cells: dict[str, Cell] = {
            "WAAE": Spread.of(errors[model], 2),
            "Peaks": round(_peak_count(found), 2),
            "Spurious": round(_peak_count(found * stray[..., None]), 2),
        }
        rows.append((model, cells))
    return Results(
        f"WAAE in degrees in {fibres.sum()} voxels with {_peak_count(expected):.2f} fibres each; "
        "mean ± SD over 8 slabs of them. Peaks a voxel, and those over "
        f"{_STRAY:g} degrees from every fibre, for which WAAE does not charge.",
        [{"Model": model, **cells, "p against mlp": _p(errors, model)} for model, cells in rows],
    )


def departures(bench: Bench, truth: Truth) -> Results:
    """Table 1 for the paper's MLP, as each of our departures is added to those before it."""
    scan, calibration = truth.scan, calibrate(truth.scan)
    protocol = Protocol.nearest(scan.gradients, calibration.diffusivities, calibration.snr)
    design, source = simulated_training("mlp", protocol)
    steps = {
        "the paper's data": simulated_training("mlp", protocol, published=True),
        "the scan's noise": (_MLP, replace(source, power=None, cells=0.0)),
        "sharper lobes": (_MLP, replace(source, cells=0.0)),
        "an SH fit for Eq. 1": (design, replace(source, cells=0.0)),
        "brain-like voxels": (design, source),
    }
    fits = {
        name: bench.fit("mlp", scan, calibration, bench.on_examples(*training))
        for name, training in steps.items()
    }
    table = table1(bench, truth, fits)
    columns = ("WAAE", "Peaks", "Spurious")
    rows = [{"mlp with": row["Model"], **{c: row[c] for c in columns}} for row in table.rows]
    return Results(f"Each row keeps the changes above it. {table.caption}", rows)


def table2(bench: Bench, truth: Truth, fits: Mapping[str, np.ndarray]) -> Results:
    """Tractography between known bundle ends.

    Normalised fODFs cannot say where fibres end, so all models are tracked where there are some.
    """
    ends = truth.ends
    starts = [] if ends is None else [k for k in np.unique(ends) if k % 2 and k + 1 in ends]
    if ends is None or not starts:
        raise InputError("karimi2 needs bundle ends: 2k-1 in a seed region and 2k in its target")
    shares = {}
    for model, fitted in fits.items():
        sh = _normalised(fitted) * np.any(truth.peaks, axis=(1, 2)).reshape(-1, 1)
        peaks = find_peaks(sh, bench.workers)
        shares[model] = np.array(
            [_arrivals(bench, truth.scan, sh, peaks, ends == k, ends == k + 1) for k in starts]
        )
    return Results(
        "Share of EuDX streamlines from a seed region that reach its target, on fODFs of unit "
        f"integral; mean ± SD and range over {len(starts)} bundles.",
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


def table3(bench: Bench, study: Study) -> Results:
    """Errors on whole shells, of networks trained on simulation and on the study's scans."""
    first, rows = study.test[0], []
    for shell in _strong_shells(study):
        for model in bench.models or _ALL:
            origin = MODELS[model].weights
            variants: dict[str, Weights | None] = {"simulation" if origin else "n/a": None}
            if origin == "trained":
                scan = first.recording.at_shell(shell).single
                variants["simulation"] = bench.simulated_for(model, scan, first.calibration)
                variants["scans"] = bench.on_study(Design.published(model), study, shell)
            for name, weights in variants.items():
                errors, _ = _errors(bench, study, model, weights, shell, None)
                rows.append({"b": shell, "Model": model, "Trained on": name, **errors})
    return Results(f"Errors on one shell, {_against_reference(bench, study)}.", rows)


def table4(bench: Bench, study: Study) -> Results:
    """Errors with fewer directions than the networks were trained on."""
    gradients, rows = study.test[0].recording.scan.gradients, []
    for shell in _strong_shells(study):
        total = int((gradients.shells == shell).sum())
        counts = (60, 40) if total > 60 else {max(total * n // 88, 12) for n in (60, 40)}
        for count in sorted(counts, reverse=True):
            for model in bench.models or _DOWN_SAMPLED:
                trained = MODELS[model].weights == "trained"
                weights = bench.on_study(Design.published(model), study, shell) if trained else None
                errors, _ = _errors(bench, study, model, weights, shell, count)
                rows.append({"b": shell, "Directions": count, "Model": model, **errors})
    return Results(f"Errors with down-sampled shells, {_against_reference(bench, study)}.", rows)


def table6(bench: Bench, study: Study) -> Results:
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
    return Results(f"Errors of the MLP by size, {_against_reference(bench, study)}.", rows)


def table7(bench: Bench, study: Study) -> Results:
    """The MLP on finer grids, and on spherical harmonics."""
    designs = {f"{s} / {f}": replace(_MLP, signal_grid=s, fod_grid=f) for s, f in _GRIDS}
    designs["SH order 4 / 8"] = replace(_MLP, signal_order=4, signal_grid=0, fod_grid=0)
    return Results(
        f"Errors of the MLP by representation, {_against_reference(bench, study)}.",
        [
            {"Signal / fODF": name, **_mlp_errors(bench, study, design)[0]}
            for name, design in designs.items()
        ],
    )


def _strong_shells(study: Study) -> Sequence[int]:
    shells = study.test[0].recording.scan.gradients.weighted_shells
    return [shell for shell in shells if shell >= 700] or shells


def _against_reference(bench: Bench, study: Study) -> str:
    peaks = [_peak_count(find_peaks(scan.sh[scan.white], bench.workers)) for scan in study.test]
    return (
        f"against {study.test[0].method} in white matter, which has "
        f"{study.by_subject(peaks).mean():.2f} peaks a voxel; mean ± SD over test subjects"
    )


def _peak_count(peaks: np.ndarray) -> float:
    return float(peaks.any(2).sum(1).mean())


def _normalised(sh: np.ndarray) -> np.ndarray:
    """fODFs whose positive part integrates to one."""
    sampling = harmonics.basis(hemisphere(362), harmonics.order_of(sh.shape[1]))
    integral = 4 * np.pi * np.maximum(sh @ sampling.T, 0).mean(1, keepdims=True)
    return (sh / np.where(integral > 0, integral, np.inf)).astype(np.float32)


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
    rules = replace(tracking.default_rules(scan.mask, scan.affine, method="eudx"), min_length=0.0)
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
        fitted = (
            np.ones_like(white) if MODELS[model].weights else white
        )  # Networks may look around.
        scan = replace(scan, signal=scan.signal[fitted], mask=unmask(fitted, scan.mask))
        started = time.process_time()
        sh = bench.fit(model, scan, labelled.calibration, weights)[white[fitted]]
        seconds, reference = time.process_time() - started, labelled.sh[white]
        expected, found = (find_peaks(fod, bench.workers) for fod in (reference, sh))
        errors = (
            metrics.largest_peak_angle(expected, found),
            metrics.waae(expected, found),
            metrics.symmetrised_kl(reference, sh),
            metrics.jsd(reference, sh),
        )
        measured.append(
            [*(float(np.nanmean(error)) for error in errors), _peak_count(found), seconds]
        )
    angle, waae, kl, jsd, peaks, times = map(study.by_subject, np.transpose(measured))
    cells: dict[str, Cell] = {
        "Largest peak": Spread.of(angle, 1),
        "WAAE": Spread.of(waae, 1),
        "Peaks": Spread.of(peaks, 2),
        "Symmetrised KL": Spread.of(kl, 3),
        "JSD": Spread.of(jsd, 3),
    }
    return cells, Spread.of(times, 2)
