"""The contract of every model in the registry, and what each must recover.

Signals are written from the models' definitions, and share no code with the fits.
"""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst import dki, dti
from dipy.sims.voxel import multi_tensor_dki
from scipy.spatial.transform import Rotation

from fodbids.core.parallel import Workers
from fodbids.core.scan import Gradients, Scan
from fodbids.core.sphere import hemisphere
from fodbids.errors import InputError
from fodbids.measures import of_source
from fodbids.microstructure.fitting import fit_microstructure
from fodbids.microstructure.registry import MODELS
from fodbids.microstructure.settings import MicrostructureSettings


def protocol(*shells):
    """Four b=0 volumes, and each (b, directions) turned its own way."""
    turns = Rotation.random(len(shells), rng=0)
    axes = [turn.apply(hemisphere(n)) for turn, (_, n) in zip(turns, shells, strict=True)]
    bvals = np.repeat([0, *(b for b, _ in shells)], [4, *(n for _, n in shells)])
    return Gradients(bvals.astype(float), np.vstack([np.zeros((4, 3)), *axes]), bvals)


def kurtosis(gradients, rng, settings):
    table = gradient_table(gradients.bvals, bvecs=gradients.directions)
    first, second, share = *rng.uniform(0, 180, (2, 2)), rng.uniform(15, 35)
    values = np.array([[1.1, 0.1, 0.1], [2, 0.8, 0.8]] * 2) * rng.uniform(0.7e-3, 1e-3)
    angles, shares = [first, first, second, second], [share, share, 50 - share, 50 - share]
    signal, tensor, fourth = multi_tensor_dki(
        table, values, angles=angles, fractions=shares, snr=None
    )
    sizes, vectors = dti.decompose_tensor(dti.from_lower_triangular(tensor))
    fit = np.r_[sizes, vectors.ravel(), fourth]
    truth = {"mk": dki.mean_kurtosis(fit), "ak": dki.axial_kurtosis(fit)}
    truth |= {"rk": dki.radial_kurtosis(fit), "md": sizes.mean()}
    return signal, truth | {"fa": dti.fractional_anisotropy(sizes)}


def noddi(gradients, rng, settings):
    ndi, odi, fwf = rng.uniform([0.15, 0.03, 0], [0.9, 0.7, 0.6])
    sticks, axis = hemisphere(4000), Rotation.random(rng=rng).apply([0, 0, 1])
    shares = np.exp((sticks @ axis) ** 2 / np.tan(np.pi / 2 * odi))
    shares, along = shares / shares.sum(), (gradients.directions @ sticks.T) ** 2
    decay = gradients.bvals * settings.neurite_diffusivity
    inside = np.exp(-decay[:, None] * along) @ shares
    outside = np.exp(-decay * (1 - ndi + ndi * along @ shares))
    water = np.exp(-gradients.bvals * settings.water_diffusivity)
    signal = (1 - fwf) * (ndi * inside + (1 - ndi) * outside) + fwf * water
    return signal, {"ndi": ndi, "odi": odi, "fwf": fwf}


def freewater(gradients, rng, settings):
    sizes, fwf = rng.uniform([0.8e-3, 2e-4, 2e-4], [1.8e-3, 8e-4, 8e-4]), rng.uniform(0, 0.7)
    along = Rotation.random(rng=rng).apply(gradients.directions) ** 2 @ sizes
    water = np.exp(-gradients.bvals * settings.water_diffusivity)
    signal = (1 - fwf) * np.exp(-gradients.bvals * along) + fwf * water
    return signal, {"fwf": fwf, "fa": dti.fractional_anisotropy(sizes), "md": sizes.mean()}


def tissue(model, gradients, count, settings):
    """(count, N) signals that are 1 at b=0, and their (count,) true maps."""
    rng, draw = np.random.default_rng(0), {"dki": kurtosis, "noddi": noddi, "freewater": freewater}
    signals, truths = zip(
        *(draw[model](gradients, rng, settings) for _ in range(count)), strict=True
    )
    return np.array(signals), {p: np.array([float(t[p]) for t in truths]) for p in truths[0]}


def scanned(signal, gradients, snr=None):
    """The signals as a scan that is ten voxels wide and deep, with Rician noise."""
    if snr:
        real, imaginary = np.random.default_rng(1).normal(0, 1 / snr, (2, *signal.shape))
        signal = np.hypot(signal + real, imaginary)
    mask = (np.arange(-(-len(signal) // 100) * 100) < len(signal)).reshape(-1, 10, 10)
    return Scan((500 * signal).astype(np.float32), mask, np.diag([2.0, 2, 2, 1]), gradients)


def fitted(scan, *models, threads=1, **known):
    return fit_microstructure(scan, MicrostructureSettings(models, **known), Workers(threads))


USUAL, TWO_SHELLS = MicrostructureSettings(), protocol((1000, 30), (2000, 30))
every_model = pytest.mark.parametrize("model", MODELS)


@every_model
@pytest.mark.parametrize("count", [3, 40])
@pytest.mark.parametrize("gradients", [TWO_SHELLS, protocol((300, 8), (700, 20), (2500, 45))])
def test_a_model_returns_its_own_parameters_from_clean_signals(model, gradients, count):
    signal, truth = tissue(model, gradients, count, USUAL)
    found = fitted(scanned(signal, gradients), model)
    assert found.maps[model].keys() == of_source(model).keys() and not found.warnings
    for param, values in found.maps[model].items():
        assert values.dtype == np.float32
        assert values == pytest.approx(truth[param], abs=0.02 * truth[param].max()), param


@pytest.mark.parametrize("model", [name for name in MODELS if MODELS[name].settings])
def test_fixed_tissue_is_fitted_with_its_own_diffusivities(model):
    known = {"neurite_diffusivity": 0.6e-3, "water_diffusivity": 2e-3}
    signal, truth = tissue(model, TWO_SHELLS, 10, MicrostructureSettings(**known))
    found = fitted(scan := scanned(signal, TWO_SHELLS), model, **known)
    assert found.maps[model]["fwf"] == pytest.approx(truth["fwf"], abs=0.01)
    assert found.parameters[model]["WaterDiffusivity"] == 2e-3
    assert fitted(scan, model).maps[model]["fwf"] != pytest.approx(truth["fwf"], abs=0.03)


def test_fixed_tissue_with_the_diffusivities_of_life_is_warned_of_and_not_called_dense():
    cold = MicrostructureSettings(neurite_diffusivity=0.4e-3, water_diffusivity=0.4e-3)
    gradients = protocol((4000, 30), (8000, 30))
    found = fitted(scanned(tissue("noddi", gradients, 10, cold)[0], gradients), "noddi")
    assert "set --neurite-diffusivity" in found.warnings[0]
    ndi = found.maps["noddi"]["ndi"]
    assert np.isnan(ndi).any() and not (ndi == 1).any()


@every_model
def test_maps_depend_on_neither_threads_nor_brightness_nor_the_heads_pose(model):
    signal = np.repeat(tissue(model, TWO_SHELLS, 6, USUAL)[0], 100, 0)
    scan = scanned(signal, TWO_SHELLS, snr=30)
    turned = replace(TWO_SHELLS, directions=Rotation.random(rng=3).apply(TWO_SHELLS.directions))
    first, again = (fitted(scan, model, threads=n).maps[model] for n in (1, 2))
    other = fitted(replace(scan, signal=scan.signal / 4096, gradients=turned), model).maps[model]
    for param, values in first.items():
        assert np.array_equal(values, again[param], equal_nan=True)
        assert np.nanpercentile(np.abs(other[param] - values), 95) < 0.02 * np.nanmax(values)


@every_model
def test_what_is_no_tissue_is_missing_and_counted(model):
    signal, truth = tissue(model, TWO_SHELLS, 8, USUAL)
    signal[0], signal[1], signal[2], signal[3] = 0, 1, 1 + ~TWO_SHELLS.is_b0, -1
    found = fitted(scanned(signal, TWO_SHELLS), model)
    for param, values in found.maps[model].items():
        assert np.isnan(values[:4]).all()
        assert values[4:] == pytest.approx(truth[param][4:], abs=0.02 * truth[param].max())
    assert found.facts[model]["Failed"] == 0.5 and "in 50 % of the mask" in found.warnings[0]


@pytest.mark.parametrize("model", ["noddi", "freewater"])
def test_pure_fluid_is_all_water_and_has_no_tissue_to_describe(model):
    water = np.tile(np.exp(-3e-3 * TWO_SHELLS.bvals), (200, 1))
    found = fitted(scanned(water, TWO_SHELLS, snr=60), model)
    maps = found.maps[model]
    assert maps.pop("fwf").min() > 0.9 and np.isnan([*maps.values()]).all() and not found.warnings


def test_kurtosis_is_refitted_where_it_would_be_negative_and_missing_where_it_is_too_high():
    signal, truth = tissue("dki", TWO_SHELLS, 10, USUAL)
    signal[:9, TWO_SHELLS.is_b0] *= 0.88  # as ringing does beside a ventricle
    signal[9] = np.exp(-TWO_SHELLS.bvals * 3e-4 + (TWO_SHELLS.bvals * 3e-4) ** 2 * 4 / 6)
    scan = scanned(signal, TWO_SHELLS)
    table = gradient_table(TWO_SHELLS.bvals, bvecs=TWO_SHELLS.directions)
    plain, maps = dki.DiffusionKurtosisModel(table).fit(scan.signal), fitted(scan).maps["dki"]
    assert (plain.rk()[:9] < -0.1).any() and maps["rk"][:9].min() > -0.05
    assert np.abs(maps["md"] - truth["md"])[:9].mean() < np.abs(plain.md - truth["md"])[:9].mean()
    assert np.isnan([values[9] for values in maps.values()]).all()


@pytest.mark.parametrize(("model", "param"), [("dki", "ak"), ("noddi", "ndi"), ("freewater", "md")])
def test_the_noise_floor_is_not_taken_for_tissue(model, param):
    gradients = protocol((1000, 30), (2000, 60))
    signal, truth = tissue(model, gradients, 10, USUAL)
    found = fitted(scanned(np.repeat(signal, 100, 0), gradients, snr=15), model)
    error = found.maps[model][param] - np.repeat(truth[param], 100)
    assert abs(np.nanmedian(error)) < 0.04 * truth[param].mean()
    assert found.facts[model]["Noise"] == pytest.approx(500 / 15, 0.1)


def test_denoising_leaves_a_lesion_of_a_few_voxels_its_depth():
    signal = tissue("freewater", TWO_SHELLS, 1, USUAL)[0].repeat(600, 0)
    lesion = [244, 245, 254, 255]
    sound = fitted(scanned(signal[:1], TWO_SHELLS), "freewater").maps["freewater"]["fwf"][0]
    signal[lesion] = 0.6 * signal[lesion] + 0.4 * np.exp(-3e-3 * TWO_SHELLS.bvals)
    fwf = fitted(scanned(signal, TWO_SHELLS, snr=30), "freewater").maps["freewater"]["fwf"]
    assert fwf[lesion].mean() - np.median(fwf) == pytest.approx(0.4 * (1 - sound), 0.2)


@pytest.mark.parametrize(
    ("shells", "done", "warning"),
    [
        ([(1000, 60)], [], "dki, noddi, freewater: two shells"),
        ([(100, 12), (2000, 60)], [], "two shells"),
        ([(1000, 30), (1200, 30)], [], "two shells"),
        ([(1000, 30), (2000, 1)], [], "two shells"),
        ([(500, 30), (1000, 30)], ["freewater"], "dki, noddi: a shell of b=1500"),
        ([(1000, 7), (2000, 7)], ["noddi", "freewater"], "dki: it needs at least 15"),
        ([(1000, 30), (3000, 30)], [*MODELS], "freewater fit had to use b=3000"),
    ],
)
def test_only_what_the_shells_allow_is_fitted(shells, done, warning):
    gradients = protocol(*shells)
    found = fitted(scanned(tissue("noddi", gradients, 3, USUAL)[0], gradients))
    assert list(found.maps) == done and len(found.warnings) == 1 and warning in found.warnings[0]
    assert [name for name in MODELS if found.facts[name]["Status"] == "done"] == done


def test_a_model_leaves_out_the_shells_at_which_it_does_not_hold():
    gradients = protocol((1000, 20), (2000, 20), (3000, 20), (6000, 20))
    found = fitted(scanned(tissue("noddi", gradients, 3, USUAL)[0], gradients))
    assert [found.parameters[name]["Shells"][-1] for name in MODELS] == [3000, 6000, 2000]


def test_unsound_settings_are_refused():
    for wrong in (
        {"models": ("sandi",)},
        {"neurite_diffusivity": 1.7},
        {"water_diffusivity": 1e-3},
    ):
        with pytest.raises(InputError):
            MicrostructureSettings(**wrong)


def test_the_models_can_be_listed_without_a_numerical_library():
    code = "import sys, fodbids.cli.microstructure; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
