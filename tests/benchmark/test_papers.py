"""The tables of Karimi et al. and Yao et al."""

import csv

import numpy as np
import pytest

from fodbids.benchmark import karimi
from fodbids.benchmark.bench import Bench
from fodbids.benchmark.data import hardi_phantom
from fodbids.cli.main import main
from fodbids.core.parallel import Workers
from fodbids.core.scan import unmask
from fodbids.core.sphere import unit
from fodbids.estimators.lobes import fibres_to_sh
from fodbids.io.images import save_image
from fodbids.io.weights import load_weights

BENCH = Bench(None, (), 0, Workers(), None, None)


def run(*words):
    return main([str(word) for word in words])


def table(path):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))


def true_fodfs(truth):
    return fibres_to_sh(unit(truth.peaks), np.linalg.norm(truth.peaks, axis=2))


def test_a_false_peak_is_counted_though_waae_ignores_it():
    truth = hardi_phantom(16, seed=0)
    truth.peaks[:, 1:] = 0
    across = unit(np.cross(truth.peaks[:, :1], [1, 2, 3]))
    false = true_fodfs(truth) + fibres_to_sh(
        across, 0.5 * np.linalg.norm(truth.peaks[:, :1], axis=2)
    )
    rows = karimi.table1(BENCH, truth, {"true": true_fodfs(truth), "false": false}).rows
    assert [(row["Peaks"], row["Spurious"]) for row in rows] == [(1, 0), (2, 1)]
    assert max(row["WAAE"].mean for row in rows) < 0.1


def test_tracking_is_blind_to_amplitude_and_turns_30_degrees_at_most(monkeypatch):
    truth, angles, track = hardi_phantom(20, seed=0), set(), karimi.tracking.track

    def spy(*arrays, rules, **options):
        angles.add(rules.angle)
        return track(*arrays, rules=rules, **options)

    monkeypatch.setattr(karimi.tracking, "track", spy)
    sh = true_fodfs(truth)
    faint = sh * 2.0 ** -np.random.default_rng(0).integers(9, size=(len(sh), 1))
    first, second = karimi.table2(BENCH, truth, {"true": sh, "faint": faint.astype("f4")}).rows
    assert first["Accuracy"] == second["Accuracy"] and first["Accuracy"].mean > 0.2
    assert angles == {30}


def test_benchmark_scores_a_given_phantom(write_bids, tmp_path):
    truth = hardi_phantom(24, seed=1)
    scan, files = truth.scan, []
    for name, values in (("peaks", truth.peaks.reshape(-1, 12)), ("ends", truth.ends)):
        files += [f"--true-{name}", tmp_path / f"{name}.nii.gz"]
        save_image(files[-1], unmask(values.astype(np.float32), scan.mask), scan.affine)
    save_image(tmp_path / "mask.nii.gz", scan.mask.astype(np.uint8), scan.affine)
    options = (
        "--mask",
        tmp_path / "mask.nii.gz",
        "--models",
        "csd",
        "dti",
        "--no-correction",
        *files,
    )
    bids = write_bids(tmp_path / "bids", {"sub-1": scan})
    assert run("benchmark", tmp_path, "--bids-dir", bids, "--skip-bids-validation", *options) == 0
    csd, dti = (float(row["WAAE"]) for row in table(tmp_path / "karimi1.tsv"))
    assert csd < 7 < dti
    csd, dti = (float(row["Accuracy"]) for row in table(tmp_path / "karimi2.tsv"))
    assert 1 > csd > dti > 0


def test_benchmark_makes_every_table_of_a_study(tmp_path, monkeypatch):
    monkeypatch.setattr(karimi, "_SIZES", ((20,), (20, 30)))
    monkeypatch.setattr(karimi, "_GRIDS", ())
    options = ("--size", 12, "--subjects", 3, "--scale", 1e-4, "--models", "csd", "--tables")
    assert (
        run("benchmark", tmp_path, *options, "karimi4", "karimi6", "karimi7", "yao1", "yao2") == 0
    )
    errors = {(r["b"], r["Directions"]): float(r["WAAE"]) for r in table(tmp_path / "karimi4.tsv")}
    assert len(errors) == 4 and errors["1000", "60"] < errors["1000", "40"] < 15
    sizes = [float(row["Million parameters"]) for row in table(tmp_path / "karimi6.tsv")]
    assert sizes == pytest.approx([(101 * 20 + 21 * 362) / 1e6, (2020 + 630 + 31 * 362) / 1e6])
    assert "| SH order 4 / 8 |" in (tmp_path / "karimi7.md").read_text("utf-8")
    rescans, subsets = (table(tmp_path / f"yao{number}.tsv") for number in (1, 2))
    assert len(rescans) == len(subsets) == 7 and float(rescans[0]["ACC with CSD"]) > 0.999
    assert 0.5 < float(rescans[0]["Rescan consistency"]) < float(subsets[0]["ACC with CSD"]) < 1


def test_table_3_compares_networks_trained_on_simulation_and_on_scans(tmp_path):
    options = ("--size", 12, "--subjects", 3, "--scale", 0.005, "--models", "csd", "shvoxel")
    assert run("benchmark", tmp_path, *options, "--tables", "karimi3") == 0
    rows = table(tmp_path / "karimi3.tsv")
    assert [(row["b"], row["Trained on"]) for row in rows] == [
        (b, origin) for b in ("1000", "2600") for origin in ("n/a", "simulation", "scans")
    ]
    cards = [load_weights(path).card["data"] for path in tmp_path.glob("models/*.npz")]
    assert sorted((card["bvalue"], card.get("labels", [])) for card in cards) == [
        (b, labels) for b in (1000, 2600) for labels in ([], ["msmt"])
    ]
    assert len({row["WAAE"] for row in rows}) == 6 and float(rows[0]["WAAE"]) < 10


def test_departures_are_added_one_by_one(tmp_path):
    assert run("benchmark", tmp_path, "--size", 12, "--scale", 1e-4, "--tables", "departures") == 0
    cards = [load_weights(path).card for path in tmp_path.glob("models/*.npz")]
    settings = {
        (*map(c["data"].get, ("snr", "lobe_power", "cell_share")), c["design"]["signal_order"])
        for c in cards
    }
    assert settings == {
        (None, None, 0, 0),
        (32, None, 0, 0),
        (32, 60, 0, 0),
        (32, 60, 0, 8),
        (32, 60, 0.5, 8),
    }
    assert len({row["WAAE"] for row in table(tmp_path / "departures.tsv")}) == 5
