"""Train `deep`: its refinement stages one after the other, then its uncertainty network."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from fodbids import __version__
from fodbids.core.parallel import Workers
from fodbids.estimators.contract import Weights
from fodbids.estimators.deep.cones import COVERAGE
from fodbids.estimators.deep.evidence import DEGREE
from fodbids.estimators.deep.network import forward, layers_of
from fodbids.estimators.deep.sharpening import Sharpening
from fodbids.estimators.networks.layers import limit_threads, tf
from fodbids.training.deep_examples import Examples, Labelled, examples
from fodbids.training.deep_network import Loss, Trainer, initial_layers

_LOG = logging.getLogger(__name__)
_BATCH = 2048
_ROUNDS = 20  # checkpoints for each network
_ORDER_WEIGHTS = np.array([2, 1.3, 1, 0.8, 0.6], np.float32)[DEGREE // 2]
_SHARPENING = Sharpening(before=0.014, after=0.012, power=3.0, locality=14.0, contrast=0.7)


def _distance(outputs: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
    """Unsquared, so that hopeless voxels do not drown out those that can be made exact."""
    squared = tf.reduce_mean(_ORDER_WEIGHTS * tf.square(outputs - targets), 1)
    return tf.reduce_mean(tf.sqrt(squared + 1e-3))


def _pinball(outputs: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
    """Least where a share COVERAGE of the targets lie below the outputs."""
    excess = targets - outputs
    return tf.reduce_mean(tf.maximum(COVERAGE * excess, (COVERAGE - 1) * excess))


@dataclass(frozen=True)
class _Network:
    """One network's size, and its simulated blocks and training steps at scale 1."""

    name: str
    width: int
    depth: int
    loss: Loss
    blocks: int
    steps: int


_NETWORKS = (
    _Network("coarse", 128, 2, _distance, 900, 5_000),
    _Network("fine", 192, 3, _distance, 1600, 10_000),
    _Network("cones", 48, 2, _pinball, 400, 3_000),
)


def train_deep(
    *,
    seed: int,
    scale: float = 1.0,
    workers: Workers,
    start: Weights | None = None,
    resume: Weights | None = None,
    checkpoint: Callable[[Weights], None] | None = None,
    labelled: Sequence[Labelled] = (),
    validation: Sequence[Labelled] = (),
) -> Weights:
    """Train on simulated tissue, or on `labelled` scans with their (V, 45) fODFs.

    `scale` multiplies the number of steps, and of simulated blocks up to scale 1. `start` is
    fine-tuned. `resume` takes what `checkpoint` was given; the optimiser's state starts afresh.
    """
    limit_threads(workers)
    card: dict[str, Any] = {
        "version": __version__,
        "seed": seed,
        "scale": scale,
        "data": "model-labelled scans" if labelled else "simulation",
        "fine_tuned": start is not None,
        "validation_loss": resume.card["validation_loss"] if resume else {},
    }
    arrays = {} if labelled else {"sharpening": np.array(astuple(_SHARPENING))}
    done = resume.card["rounds"] if resume else 0
    for index, network in enumerate(_NETWORKS):
        first_round = max(done - index * _ROUNDS, 0)
        origin = resume if first_round else start
        layers = layers_of(origin.arrays, network.name) if origin else []
        if first_round < _ROUNDS:
            _LOG.info("deep: making examples for the %s network", network.name)
            blocks = max(round(network.blocks * min(scale, 1)), 2)
            simulated: Sequence[Labelled | None] = [None] * blocks
            inputs, targets = _draw(network, arrays, labelled or simulated, seed, workers)
            held_out = validation or ([] if labelled else simulated[: blocks // 30 + 1])
            checks = _draw(network, arrays, held_out, seed, workers, 1) if held_out else None
            sizes = inputs.shape[1], network.width, network.depth, targets.shape[1]
            rng = np.random.default_rng([seed, index])
            trainer = Trainer(layers or initial_layers(*sizes, rng), network.loss)
            steps = max(round(network.steps * scale / _ROUNDS), 1)
            for number in range(first_round, _ROUNDS):
                rng = np.random.default_rng([seed, index, number + 1])
                for step in range(number * steps, (number + 1) * steps):
                    batch = rng.integers(len(inputs), size=_BATCH)
                    decay = min(1.3 * (1 - step / (_ROUNDS * steps)), 1)
                    trainer.step(inputs[batch], targets[batch], decay * (5e-4 if start else 3e-3))
                layers = trainer.layers
                if checks:
                    loss = float(network.loss(forward(layers, checks[0].T).T, checks[1]))
                    card["validation_loss"] = card["validation_loss"] | {network.name: loss}
                    _LOG.info("deep: %s %d/%d, loss %.4f", network.name, number + 1, _ROUNDS, loss)
                card["rounds"] = index * _ROUNDS + number + 1
                if workers.progress:
                    workers.progress(card["rounds"] / (len(_NETWORKS) * _ROUNDS))
                if checkpoint:
                    checkpoint(Weights("deep", arrays | _named(network, layers), dict(card)))
            del inputs, targets
        arrays |= _named(network, layers)
    return Weights("deep", arrays, card | {"rounds": len(_NETWORKS) * _ROUNDS})


def _named(network: _Network, layers: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    return {f"{network.name}.{i}": layer for i, layer in enumerate(layers)}


def _draw(
    network: _Network,
    earlier: Mapping[str, np.ndarray],
    scans: Sequence[Labelled | None],
    seed: int,
    workers: Workers,
    held_out: int = 0,
) -> Examples:
    """Examples from each scan, or from a fresh simulated block for each None."""

    def one(part: slice) -> Examples:
        rng = np.random.default_rng([seed, _NETWORKS.index(network), held_out, part.start + 1])
        return examples(network.name, earlier, scans[part.start], rng)

    drawn = Workers(workers.threads).map(one, len(scans), 1)
    kind = np.float32 if held_out else np.float16
    inputs, targets = (np.concatenate(side, dtype=kind) for side in zip(*drawn, strict=True))
    return inputs, targets
