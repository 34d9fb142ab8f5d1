"""The classical models against independent solvers, and on unusual scans."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import nnls

from fodbids.benchmark.data import hardi_phantom
from fodbids.core import harmonics
from fodbids.core.calibration import calibrate
from fodbids.core.metrics import acc, waae
from fodbids.core.parallel import Workers
from fodbids.core.peaks import find_peaks
from fodbids.core.scan import Gradients
from fodbids.core.shells import describe_shells
from fodbids.core.sphere import hemisphere, unit
from fodbids.errors import InputError
from fodbids.estimators.contract import FitOptions
from fodbids.estimators.lobes import fibres_to_sh
from fodbids.estimators.registry import MODELS
from fodbids.estimators.sfm import elastic_net
from fodbids.estimators.support import supported_order
from fodbids.simulation.phantom import crossing_phantom

CLASSICAL = [name for name, model in MODELS.items() if model.weights is None]


def run(name, scan, **options):
    return MODELS[name].load()(scan, calibrate(scan), FitOptions(**options))


def small(*shells, snr=50, size=10):
    return crossing_phantom(shells, snr=snr, size=size)


def test_csd_equals_the_plain_iteration():
    scan = small((1000, 32)).scan
    weighted = ~scan.gradients.is_b0
    design = calibrate(scan).convolution(scan.gradients)[weighted]
    penalty = harmonics.basis(hemisphere(300)) * design[0, 0] * 50 / 300
    normal = design.T @ design
    normal += 2e-4 * normal[0, 0] * np.eye(45)
    expected = []
    for signal in scan.signal[::10, weighted]:
        negative = penalty[:0]
        for _ in range(30):
            sh = np.linalg.solve(normal + negative.T @ negative, design.T @ signal)
            negative = penalty[penalty @ sh < 0]
        expected.append(sh)
    found = run("csd", scan).sh[::10]
    assert acc(found, np.array(expected)).min() > 0.99
    assert np.abs(found - expected).mean() < 1e-3


def test_msmt_separates_three_tissues_and_keeps_the_fodf_positive():
    truth = small((1000, 30), (2500, 45), snr=100, size=16)
    fit, white = run("msmt", truth.scan), np.linalg.norm(truth.peaks, axis=-1).sum(1)
    assert np.abs(fit.sh[:, 0] * np.sqrt(4 * np.pi) - white).mean() < 0.05
    assert np.median(fit.maps["gm"][white == 0]) == pytest.approx(1, abs=0.1)
    assert np.median(fit.maps["csf"][truth.scan.b0 > 1950]) == pytest.approx(1, abs=0.1)
    assert (fit.sh @ harmonics.basis(hemisphere(300)).T).min() > -0.02


def test_msmt_fits_two_tissues_on_one_shell():
    assert list(run("msmt", small((1000, 32)).scan).maps) == ["csf"]


@pytest.mark.parametrize("name", ["opdf", "csa", "qball"])
def test_diffusion_odfs_keep_their_fibres_at_high_b(name):
    truth = hardi_phantom(14, seed=0)
    fibres = truth.peaks.any((1, 2))
    sh = run(name, truth.scan).sh[fibres]
    peaks, amplitudes = find_peaks(sh, Workers()), sh @ harmonics.basis(hemisphere(300)).T
    assert amplitudes.min(1) == pytest.approx(0, abs=1e-4)
    assert peaks.any((1, 2)).all() and waae(truth.peaks[fibres], peaks).mean() < 10


def test_estimators_fit_the_order_that_the_shell_table_reports():
    rng, orders = np.random.default_rng(0), set()
    for count in range(12, 60, 2):
        table = Gradients(
            np.full(count, 1e3), unit(rng.normal(size=(count, 3))), np.full(count, 1000)
        )
        assert supported_order(table) == describe_shells(table)[0].order
        orders.add(supported_order(table))
    assert orders >= {2, 4, 6}


def test_the_elastic_net_equals_an_active_set_solution():
    rng = np.random.default_rng(0)
    design = np.exp(-2 * (hemisphere(362) @ hemisphere(40).T) ** 2) * 0.6
    design -= design.mean(1, keepdims=True)
    signal = design[[5, 200]].mean(0) + rng.normal(0, 0.02, 40)
    half = np.sqrt(40 * 5e-4)  # the L1 and L2 penalties complete one square
    stacked = np.vstack([design.T, half * np.eye(362)])
    expected = nnls(stacked, np.r_[signal, np.full(362, -half)])[0]
    found, expected = fibres_to_sh(
        hemisphere(362)[None].repeat(2, 0), np.vstack([elastic_net(design, signal[None]), expected])
    )
    assert found == pytest.approx(expected, abs=2e-3)


def test_dti_maps_are_those_of_the_simulated_tensor():
    truth = small((1000, 32), snr=1000, size=14)
    single = np.linalg.norm(truth.peaks[:, 0], axis=1) > 0.99
    maps = {name: np.median(v[single]) for name, v in run("dti", truth.scan).maps.items()}
    expected = {"ad": 1.7e-3, "rd": 0.3e-3, "md": 2.3e-3 / 3, "fa": 1.4 / np.sqrt(1.7**2 + 0.18)}
    assert maps == pytest.approx(expected, rel=0.02)


def test_multitensor_counts_the_fibres():
    truth = small((2000, 60), size=14)
    found = run("multitensor", truth.scan).maps["nfibres"]
    fibres = truth.peaks.any(-1).sum(1)
    for count in (1, 2):
        assert (found[fibres == count] == count).mean() > 0.85


def test_ballsticks_recovers_its_own_model_and_follows_the_seed():
    scan, rng = small((1500, 48), size=6).scan, np.random.default_rng(0)
    axes, bd = unit(rng.normal(size=(len(scan.signal), 3))), scan.gradients.bvals * 1.2e-3
    clean = 0.4 * np.exp(-bd) + 0.6 * np.exp(-bd * (axes @ scan.gradients.directions.T) ** 2)
    scan = replace(scan, signal=rng.normal(1000 * clean, 20).astype(np.float32))
    fit = run("ballsticks", scan)
    assert np.median(fit.maps["vf"]) == pytest.approx(0.6, abs=0.04)
    assert np.median(fit.maps["diffusivity"]) == pytest.approx(1.2e-3, rel=0.08)
    assert not np.array_equal(run("ballsticks", scan, seed=1).sh, fit.sh)


@pytest.mark.parametrize("name", CLASSICAL)
def test_neither_intensity_nor_diffusivity_is_assumed(name):
    """Four times the b-value for the same attenuation is what fixed tissue looks like."""
    scan = small((1000, 24), size=8).scan
    table = scan.gradients
    fixed = Gradients(4 * table.bvals, table.directions, 4 * table.shells)
    expected = run(name, scan).sh
    found = run(name, replace(scan, signal=scan.signal / 4096, gradients=fixed)).sh
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("name", [name for name in CLASSICAL if name != "dti"])
def test_twelve_directions_repeated_give_a_warning(name):
    scan = small((1000, 12), size=8).scan
    fit = run(name, scan.take(np.tile(np.arange(14), 5)))
    assert len(fit.warnings) == 1 and "directions" in fit.warnings[0]


@pytest.mark.parametrize("name", CLASSICAL)
def test_directions_in_one_plane_are_refused(name):
    scan = small((1000, 24), size=8).scan
    flat = replace(scan.gradients, directions=unit(scan.gradients.directions * [1, 1, 0]))
    with pytest.raises(InputError, match="too few or too alike"):
        MODELS[name].load()(replace(scan, gradients=flat), calibrate(scan), FitOptions())


def test_a_single_shell_model_refuses_two():
    with pytest.raises(InputError, match="takes one shell"):
        run("csd", small((1000, 20), (2000, 20)).scan)
