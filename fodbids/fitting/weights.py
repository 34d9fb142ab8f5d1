"""Find the weights that an estimator needs for a scan."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.core.calibration import Calibration
from fodbids.core.parallel import Workers
from fodbids.core.scan import Scan
from fodbids.errors import InputError
from fodbids.estimators.contract import Weights
from fodbids.estimators.deep.sizes import expected_shapes
from fodbids.estimators.networks.design import Design, TrainedOn, check_shell
from fodbids.estimators.registry import MODELS
from fodbids.io import model_cache
from fodbids.io.text import naming
from fodbids.io.weights import load_weights, shipped_path
from fodbids.simulation.karimi import AXIAL, Protocol
from fodbids.training.recipes import QUICK, REVISION
from fodbids.training.simulated import simulated_training

logger = logging.getLogger(__name__)


def weights_for(
    model: str,
    scan: Scan,
    calibration: Calibration,
    *,
    cache_dir: Path,
    model_file: Path | None,
    seed: int,
    workers: Workers,
) -> Weights | None:
    """The user's weights, else the shipped ones, else ones trained for the scan's protocol.

    `scan` holds the shells that the estimator will be given. A classical model gets None.
    """
    origin = MODELS[model].weights
    if origin is None:
        return None
    if model_file is None and origin == "shipped":
        return load_weights(shipped_path(model))
    if model_file is None:
        protocol = Protocol.nearest(scan.gradients, calibration.diffusivities, calibration.snr)
        return _cached(model, protocol, cache_dir, seed, workers)
    weights = read_model_file(model_file, [model])
    if origin == "trained":
        with naming(model_file):
            check_shell(weights, scan.gradients)
    return weights


def assign_model_files(paths: Sequence[Path], models: Sequence[str]) -> dict[str, Path]:
    """Which of the selected models each file serves. Refuses a file that would go unused."""
    assigned: dict[str, Path] = {}
    for path in paths:
        model = read_model_file(path, models).model
        if model in assigned:
            raise InputError(f"{assigned[model]} and {path} both hold '{model}'; give one of them")
        assigned[model] = path
    return assigned


def read_model_file(path: Path, models: Sequence[str]) -> Weights:
    """Read a user's model file and check that it is a whole network of one of `models`."""
    weights = load_weights(path)
    if weights.model not in models:
        raise InputError(
            f"{path}: holds a '{weights.model}' network, but {', '.join(models)} was asked for"
        )
    if path.name.endswith(model_cache.CHECKPOINT_SUFFIX):
        raise InputError(f"{path}: is a checkpoint; repeat its training command to finish it")
    try:
        if MODELS[weights.model].weights == "shipped":
            expected = expected_shapes(weights.arrays)
        else:
            expected = Design.of(weights).shapes()
            TrainedOn.of(weights)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: does not describe a '{weights.model}' network") from error
    for name, shape in expected.items():
        if name not in weights.arrays or weights.arrays[name].shape != shape:
            raise InputError(
                f"{path}: does not fit the '{weights.model}' network, "
                f"which needs an array '{name}' of shape {shape}"
            )
    return weights


def _cached(
    model: str, protocol: Protocol, cache_dir: Path, seed: int, workers: Workers
) -> Weights:
    """A network trained on simulation, by this call unless an earlier one did it."""

    def train(**checkpoints: Any) -> Weights:
        from fodbids.training.loop import train_network

        logger.info(
            "Training %s for %s. This takes a few minutes, once: it is kept in %s",
            model,
            protocol,
            cache_dir,
        )
        design, source = simulated_training(model, protocol)
        return train_network(
            design, QUICK[model], source, seed=seed, workers=workers, **checkpoints
        )

    stem = f"{model}_b{protocol.bvalue}_n{protocol.directions}"
    key = model_cache.digest([REVISION, asdict(protocol), asdict(QUICK[model]), seed])
    path = cache_dir / f"{stem}_snr{protocol.snr}_{key}.npz"
    earlier = None if path.exists() else _cached_for_any_noise(cache_dir, stem, protocol, seed)
    return earlier or model_cache.load_or_train(path, train)


def _cached_for_any_noise(
    cache_dir: Path, stem: str, protocol: Protocol, seed: int
) -> Weights | None:
    """A network that fodbids 0.1 cached, so that a study under way keeps its results alike."""
    axial = float(np.mean(AXIAL)) * protocol.diffusivity_scale
    for path in sorted(cache_dir.glob(f"{stem}_{'[0-9a-f]' * 12}.npz")):
        with suppress(InputError, KeyError):
            weights = load_weights(path)
            if weights.card["seed"] == seed and TrainedOn.of(weights).axial_diffusivity == axial:
                logger.warning(
                    "Using %s, which an earlier version trained. Delete it to train a more "
                    "accurate network for this scan's noise",
                    path,
                )
                return weights
    return None
