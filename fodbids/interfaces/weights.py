"""Find the weights that an estimator needs for a scan."""

import logging
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fodbids.core.calibration import Calibration
from fodbids.core.parallel import Workers
from fodbids.core.scan import Scan
from fodbids.errors import InputError
from fodbids.estimators.contract import Weights
from fodbids.estimators.networks.design import Design, TrainedOn, check_shell
from fodbids.estimators.registry import MODELS
from fodbids.io import model_cache
from fodbids.io.text import naming
from fodbids.io.weights import load_weights, shipped_path
from fodbids.simulation.karimi import Protocol
from fodbids.training.recipes import QUICK, REVISION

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
        protocol = Protocol.nearest(scan.gradients, calibration.diffusivities)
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
            # Layers are named `network.number`; any other array is optional.
            shipped = load_weights(shipped_path(weights.model)).arrays
            expected = {name: shipped[name].shape for name in shipped if "." in name}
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
        from fodbids.training.simulated import Simulated

        logger.info(
            "Training %s for %s. This takes a few minutes, once: it is kept in %s",
            model,
            protocol,
            cache_dir,
        )
        return train_network(
            Design.published(model),
            QUICK[model],
            Simulated(protocol),
            seed=seed,
            workers=workers,
            **checkpoints,
        )

    key = model_cache.digest([REVISION, asdict(protocol), asdict(QUICK[model]), seed])
    name = f"{model}_b{protocol.bvalue}_n{protocol.directions}_{key}.npz"
    return model_cache.load_or_train(cache_dir / name, train)
