from dataclasses import replace

import numpy as np
import pytest

from fodbids.core.calibration import calibrate
from fodbids.core.parallel import Workers
from fodbids.estimators.contract import FitOptions
from fodbids.estimators.deep import network
from fodbids.estimators.deep.estimator import estimate
from fodbids.simulation.tissue import random_block
from fodbids.training import deep_network
from fodbids.training.deep import train_deep


@pytest.fixture(scope="module")
def trained():
    checkpoints = []
    weights = train_deep(seed=1, scale=0.001, workers=Workers(2), checkpoint=checkpoints.append)
    return weights, checkpoints


def test_numpy_runs_the_network_that_tensorflow_trains():
    rng = np.random.default_rng(0)
    shapes = [layer.shape for layer in deep_network.initial_layers(7, 12, 2, 3, rng)]
    layers = [rng.normal(0, 0.4, shape).astype(np.float32) for shape in shapes]
    inputs = rng.normal(size=(5, 7)).astype(np.float32)
    expected = deep_network.forward(layers, inputs)
    np.testing.assert_allclose(network.forward(layers, inputs.T).T, expected, atol=1e-4)


def test_simulated_truth_explains_the_simulated_signal():
    agreement = []
    for seed in range(4):
        scan, fod = random_block(np.random.default_rng(seed), 12)
        scan = scan.take(
            scan.gradients.is_b0 | (scan.gradients.shells == scan.gradients.shells[-1])
        )
        outer = ~scan.gradients.is_b0
        predicted = fod[:, 1:] @ calibrate(scan).convolution(scan.gradients)[outer, 1:].T
        measured = scan.signal[:, outer] - scan.signal[:, outer].mean(1, keepdims=True)
        agreement.append(np.corrcoef(predicted.ravel(), measured.ravel())[0, 1])
    assert np.median(agreement) > 0.5


def test_training_lowers_the_loss_and_gives_a_usable_model(trained, phantom):
    weights, checkpoints = trained
    first, last = (w.card["validation_loss"]["coarse"] for w in (checkpoints[0], weights))
    assert last < first
    fit = estimate(phantom.scan, calibrate(phantom.scan), FitOptions(weights=weights))
    assert np.corrcoef(fit.sh[:, 1:6].ravel(), phantom.sh[:, 1:6].ravel())[0, 1] > 0.8


def test_resuming_between_networks_on_other_threads_changes_nothing(trained):
    weights, checkpoints = trained
    resumed = train_deep(seed=1, scale=0.001, workers=Workers(1), resume=checkpoints[39])
    assert resumed.card == weights.card
    for name, array in weights.arrays.items():
        np.testing.assert_array_equal(resumed.arrays[name], array)


def test_fine_tuning_moves_towards_the_labels(trained, phantom):
    start, labelled = trained[0], [(phantom.scan, phantom.sh.astype(np.float32))]
    tuned = train_deep(seed=2, scale=0.001, workers=Workers(), start=start, labelled=labelled)
    assert "sharpening" not in tuned.arrays  # the labels have their own shape of lobe
    unsharpened = replace(start, arrays={name: start.arrays[name] for name in tuned.arrays})
    before, after = (
        estimate(phantom.scan, calibrate(phantom.scan), FitOptions(weights=w)).sh - phantom.sh
        for w in (unsharpened, tuned)
    )
    assert after.std() < before.std()
    assert tuned.card["fine_tuned"]
