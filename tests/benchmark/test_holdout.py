"""Prediction of held-out volumes: fair to any fODF, and blind to what it predicts."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from fodbids.benchmark import holdout
from fodbids.benchmark.bench import Bench
from fodbids.cli.main import main
from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.core.scan import Gradients
from fodbids.core.shells import group_volumes
from fodbids.core.sphere import hemisphere, unit
from fodbids.estimators.lobes import fibres_to_sh
from fodbids.io.weights import load_weights, shipped_path
from fodbids.simulation.phantom import crossing_phantom
from fodbids.training.cohort import Recording

DEGREE = harmonics.orders(8)


def fibres(snr):
    truth = crossing_phantom(((1000, 20), (2500, 40)), snr=snr, size=14)
    white = np.linalg.norm(truth.peaks, axis=2).sum(1) > 0.9
    return truth.sh[white], truth.scan.signal[white], truth.scan.gradients


def table(directions):
    shells = np.r_[0, np.full(len(directions), 1000)]
    return Gradients(shells * 1.0, np.vstack([np.zeros(3), directions]), shells)


def test_the_true_fodf_explains_all_but_the_noise():
    sh, clean, gradients = fibres(1e6)
    assert min(holdout.explained(sh, clean, gradients, lowest) for lowest in (2, 4)) > 0.999
    noisy = clean + np.random.default_rng(0).normal(0, 100, clean.shape)
    power = sum(
        np.var(s := clean[:, gradients.shells == b], 1).mean() * s.shape[1] for b in (1000, 2500)
    )
    expected = power / (power + 58 * 100**2)
    assert holdout.explained(sh, noisy, gradients, 2) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("lowest", [2, 4])
def test_neither_sharpness_nor_size_changes_the_score(lowest):
    sh, *scan = fibres(20)
    blunt = sh * np.exp(-0.05 * DEGREE * (DEGREE + 1))
    uneven = blunt * np.random.default_rng(0).uniform(0.5, 5, (len(sh), 1))
    plain, *others = (
        holdout.explained(holdout.resized(fod, *scan), *scan, lowest) for fod in (sh, blunt, uneven)
    )
    assert others == pytest.approx([plain, plain], abs=2e-3)
    assert holdout.explained(uneven, *scan, lowest) < 0.9 * plain


def test_wrong_and_missed_fibres_are_charged():
    sh, *scan = fibres(1e6)
    assert holdout.explained(-sh, *scan, 2) == pytest.approx(0, abs=1e-6)
    truth = crossing_phantom(((2500, 40),), snr=1e6, size=14)
    sizes = np.linalg.norm(truth.peaks, axis=2)
    crossing = sizes[:, 1] > 0.3
    scan = truth.scan.signal[crossing], truth.scan.gradients
    first = fibres_to_sh(truth.peaks[crossing, :1] / sizes[crossing, :1, None], sizes[crossing, :1])
    assert holdout.explained(first, *scan, 4) < 0.7


def test_peaks_are_scored_against_the_reference_and_a_low_threshold_does_not_pay():
    x, y, z = np.eye(3)
    reference = np.array([[x, 0 * y, 0 * z]] * 100 + [[x, 0.8 * y, 0 * z]] * 50)
    peaks = np.tile([np.cos(0.1) * x + np.sin(0.1) * z, y, 0 * z], (150, 1, 1))
    peaks[:100, 1] *= np.linspace(0.005, 0.5, 100)[:, None]  # 15 % of them are over 0.426
    peaks[100:, 1] *= np.repeat([0.9, 0.35, 0.9], [20, 20, 10])[:, None]
    peaks[140:, 1] = 0.9 * unit(y + z)
    expected = {"Angle": np.degrees(0.1), "False peaks": 0.5, "Crossings": 0.4}
    assert holdout.agreement(reference, peaks) == pytest.approx(expected, abs=0.011)
    peaks[:, 1] /= 2
    expected["False peaks"] = 0
    assert holdout.agreement(reference, peaks) == pytest.approx(expected, abs=0.011)
    assert np.isnan(list(holdout.agreement(0 * reference, peaks).values())).all()


def test_given_volumes_do_not_reach_the_reference(phantom, monkeypatch):
    references, scan = [], phantom.scan
    monkeypatch.setattr(holdout, "agreement", lambda ref, _: references.append(ref) or {})
    monkeypatch.setattr(holdout, "_white_matter", lambda scan: scan.b0 > 0)
    given = holdout.split(scan.gradients, None, np.random.default_rng(5)) & ~scan.gradients.is_b0
    dimmed = scan.signal * np.where(given, 0.7, 1).astype(np.float32)
    recordings = [Recording("scan", replace(scan, signal=s), 1000) for s in (scan.signal, dimmed)]
    holdout.table(Bench(None, ["dti"], 5, Workers(), None, None), recordings, slab=400)
    assert references[0].any() and np.array_equal(*references)


@pytest.mark.parametrize(
    ("total", "asked", "given"), [(64, None, 32), (20, None, 12), (12, None, 9), (64, 20, 20)]
)
def test_a_split_is_spread_and_keeps_repeats_together(total, asked, given):
    axes = hemisphere(total)
    kept = holdout.split(table(np.vstack([axes, -axes])), asked, np.random.default_rng(0))
    assert kept[0] and kept.sum() == 1 + 2 * given
    assert np.array_equal(*kept[1:].reshape(2, -1))
    assert np.linalg.cond(harmonics.basis(axes[kept[1 : total + 1]], 2)) < 2.5


def test_held_out_volumes_reach_neither_the_fit_nor_the_choice_of_voxels(phantom, monkeypatch):
    scored, scan = [], phantom.scan
    monkeypatch.setattr(holdout, "explained", lambda sh, *_: scored.append(sh) or 0.0)
    spoilt = np.where(holdout.split(scan.gradients, None, np.random.default_rng(5)), scan.signal, 7)
    recordings = [Recording("scan", replace(scan, signal=s), 1000) for s in (scan.signal, spoilt)]
    holdout.table(Bench(None, ["csd"], 5, Workers(), None, None), recordings, slab=2000)
    assert 200 < len(scored[0]) < 2000 < phantom.peaks.any((1, 2)).sum()
    assert np.array_equal(scored[0], scored[-1])


@pytest.mark.parametrize(
    ("flags", "given", "held"),
    [([], [32, 20, 20], 28), (["--bvalue", "1000", "--given", "15"], [15, 15, 15], 45)],
)
def test_the_command_scores_one_scan(flags, given, held, write_bids, tmp_path):
    scan = crossing_phantom(((1000, 20), (2500, 40)), size=16).scan
    bids = write_bids(tmp_path / "bids", {"sub-1": scan})
    words = ["benchmark", str(tmp_path), "--bids-dir", str(bids), "--skip-bids-validation"]
    assert main([*words, "--tables", "holdout", "--models", "msmt", "csd", "dti", *flags]) == 0
    rows = list(csv.DictReader((tmp_path / "holdout.tsv").read_text().splitlines(), delimiter="\t"))
    assert [(r["Scan"], int(r["Given"]), int(r["Held out"])) for r in rows] == [
        ("sub-1", count, held) for count in given
    ]
    msmt, csd, dti = (float(row["Signal"]) for row in rows)
    assert min(msmt, csd) > max(dti, 0.8)
    assert all(0.5 < float(row["Angle"]) < 20 for row in rows)
    assert float(rows[0]["Crossings"]) > 0.3 > 0.05 > float(rows[2]["Crossings"])


def test_a_grid_is_scored_by_the_models_that_can_take_it():
    q = np.argwhere(np.ones((9, 9, 9)))[364:] - 4.0
    q = q[(q**2).sum(1) <= 16]
    table = group_volumes(250 * (q**2).sum(1), unit(q), 50, 80)
    scan = crossing_phantom(size=14, gradients=table, rough=True).scan
    bench = Bench(
        None,
        ("deep", "csd", "gqi"),
        0,
        Workers(),
        None,
        lambda model: load_weights(shipped_path(model)),
    )
    deep, gqi = holdout.table(bench, [Recording("grid", scan, 1000)]).rows
    assert (deep["Model"], gqi["Model"]) == ("deep", "gqi")
    # GQI weighs all points of a grid alike, so the holes that the split leaves bias it: 0.51.
    assert 0.45 < gqi["Signal"] < deep["Signal"] < 1
