from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.special import softmax

from fodbids.core import harmonics
from fodbids.core.calibration import calibrate
from fodbids.core.parallel import Workers
from fodbids.estimators.contract import FitOptions
from fodbids.estimators.deep import network
from fodbids.estimators.deep.estimator import estimate
from fodbids.estimators.deep.frames import Frames
from fodbids.estimators.deep.neighbours import AXES
from fodbids.estimators.deep.sizes import expected_shapes
from fodbids.io.weights import load_weights, shipped_path
from fodbids.training import deep_losses, deep_network
from fodbids.training.deep import train_deep

SCALE = 0.0006


@pytest.fixture(scope="module")
def trained():
    checkpoints = []
    weights = train_deep(seed=1, scale=SCALE, workers=Workers(2), checkpoint=checkpoints.append)
    return weights, checkpoints


def test_numpy_runs_the_network_that_tensorflow_trains():
    rng = np.random.default_rng(0)
    shapes = [layer.shape for layer in deep_network.initial_layers(7, 12, 2, 3, rng)]
    layers = [rng.normal(0, 0.4, shape).astype(np.float32) for shape in shapes]
    inputs = rng.normal(size=(5, 7)).astype(np.float32)
    expected = deep_network.forward(layers, inputs)
    np.testing.assert_allclose(network.forward(layers, inputs.T).T, expected, atol=1e-4)


def fod(phantom, weights):
    return estimate(phantom.scan, calibrate(phantom.scan), FitOptions(weights=weights)).sh


def test_training_beats_the_linear_estimate_that_it_starts_from(trained, phantom):
    weights, checkpoints = trained
    first, last = (w.card["validation_loss"]["coarse"] for w in (checkpoints[0], weights))
    assert last < first
    assert expected_shapes(weights.arrays).items() <= {
        (name, array.shape) for name, array in weights.arrays.items()
    }
    zeroed = {name: array * ("." not in name) for name, array in weights.arrays.items()}
    learned, linear = (
        (fod(phantom, w) - phantom.sh).std() for w in (weights, replace(weights, arrays=zeroed))
    )
    assert learned < 0.95 * linear


def test_resuming_within_a_network_on_other_threads_changes_nothing(trained):
    weights, checkpoints = trained
    assert checkpoints[4].card["done"] == {"coarse": 3, "fine": 2}
    resumed = train_deep(seed=1, scale=SCALE, workers=Workers(1), resume=checkpoints[4])
    assert resumed.card == weights.card
    assert resumed.arrays.keys() == weights.arrays.keys()
    for name, array in weights.arrays.items():
        np.testing.assert_array_equal(resumed.arrays[name], array)


def test_the_shipped_model_is_finished_as_the_recipe_finishes_one(trained):
    shipped = load_weights(shipped_path("deep")).arrays
    assert shipped.keys() == trained[0].arrays.keys()
    for name in (name for name in shipped if "." not in name):
        np.testing.assert_array_equal(shipped[name], trained[0].arrays[name])


def test_the_loss_compares_scans_in_the_world_frame():
    rng = np.random.default_rng(0)
    sh, error = rng.normal(size=(2, 60, 45)).astype(np.float32)
    frames = Frames.of(sh, sh @ harmonics.basis(AXES).T)

    def loss(world, woven=1):
        rows = [0 * frames.signs, frames.angles, frames.signs, np.full(60, woven, np.float32)]
        targets = np.vstack(rows).T.reshape(20, 3, -1)
        local = frames.to_local([world])[0].T.reshape(20, 3, 45)
        return float(deep_losses.fod_loss(local, targets))

    alike = error[::3].repeat(3, 0)
    opposed = alike * np.tile(np.float32([1, -1, 1]), 20)[:, None]  # two of three pairs differ
    floor = deep_losses.CONSISTENCY * np.sqrt(1e-3)
    size = loss(alike) - floor
    assert loss(opposed, woven=0) == pytest.approx(size, rel=1e-3)
    expected = size * (1 + deep_losses.CONSISTENCY * 4 / 3) + floor / 3
    assert loss(opposed) == pytest.approx(expected, rel=2e-3)


def test_calibration_undoes_a_shift_of_the_outputs():
    rng = np.random.default_rng(0)
    logits = rng.normal(size=(500, 3, 3))
    shift = deep_losses.tissue_shift([(logits + [0.5, 0, -0.2], softmax(logits, 2))])
    np.testing.assert_allclose(shift - shift[1], [-0.5, 0, 0.2], atol=1e-3)
    anatomies = [(np.zeros(1000), rng.uniform(0, 1, 1000) + offset) for offset in (0, 1, 5)]
    assert deep_losses.cone_shift(anatomies) == pytest.approx([1.9], abs=0.03)


def test_fine_tuning_a_format_1_model_moves_it_towards_the_labels(phantom):
    start = load_weights(Path(__file__).with_name("format1.npz"))
    start = replace(start, arrays={k: v for k, v in start.arrays.items() if k != "sharpening"})
    labelled = [(phantom.scan, phantom.sh.astype(np.float32))]
    tuned = train_deep(seed=2, scale=SCALE, workers=Workers(), start=start, labelled=labelled)
    assert "sharpening" not in tuned.arrays  # the labels have their own shape of lobe
    before, after = ((fod(phantom, w) - phantom.sh).std() for w in (start, tuned))
    assert after < before
    assert tuned.card["fine_tuned"] and "tissues.0" in tuned.arrays
