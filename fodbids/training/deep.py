"""Train `deep`: its refinement stages one after the other, then its tissues and uncertainty."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from fodbids import __version__
from fodbids.core.parallel import Workers
from fodbids.estimators.contract import Weights
from fodbids.estimators.deep.cones import COVERAGE
from fodbids.estimators.deep.earlier import upgraded
from fodbids.estimators.deep.evidence import DEGREE
from fodbids.estimators.deep.network import Layers, forward, layers_of
from fodbids.estimators.deep.sharpening import Sharpening
from fodbids.estimators.deep.sizes import SIZES, is_current
from fodbids.estimators.networks.layers import limit_threads, tf
from fodbids.training.deep_examples import Examples, Labelled, examples
from fodbids.training.deep_network import Loss, Trainer, initial_layers

_LOG = logging.getLogger(__name__)
_BATCH = 2048
_ROUND = 400  # steps between checkpoints, and between draws of new blocks
_ORDER_WEIGHTS = np.array([2, 1.5, 1.1, 0.8, 0.6], np.float32)[DEGREE // 2]
_SOFTNESS = np.array([1e-2, 1e-2, 3e-5], np.float32)
_FINISH = {
    "blend": 0.5,
    "pooling": 0.25,  # at most: errors that neighbours share can make a scan ask for more
    "sharpening": astuple(Sharpening(0.012, 0.008, power=10, locality=50, contrast=1)),
    "faint": 0.045,
}


def _distance(outputs: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
    """Unsquared, so that hopeless voxels do not drown out those that can be made exact."""
    squared = tf.reduce_mean(_ORDER_WEIGHTS * tf.square(outputs - targets), 1)
    return tf.reduce_mean(tf.sqrt(squared + 1e-3))


def _fraction_error(outputs: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
    """Like a squared error for white and grey matter, and like an absolute one for fluid."""
    return tf.reduce_mean(tf.sqrt(tf.square(tf.nn.softmax(outputs) - targets) + _SOFTNESS))


def _pinball(outputs: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
    """Least where a share COVERAGE of the targets lie below the outputs."""
    excess = targets - outputs
    return tf.reduce_mean(tf.maximum(COVERAGE * excess, (COVERAGE - 1) * excess))


@dataclass(frozen=True)
class _Network:
    """One network's loss, and its simulated anatomies and training steps at scale 1.

    A simulated block stays in use for `kept` rounds.
    """

    name: str
    loss: Loss
    anatomies: int
    steps: int
    kept: int = 16

    def rounds(self, scale: float) -> int:
        return max(round(self.steps * scale / _ROUND), 3)


_NETWORKS = (
    _Network("coarse", _distance, 800, 6_000),
    _Network("fine", _distance, 4_000, 30_000),
    _Network("tissues", _fraction_error, 800, 6_000),
    _Network("cones", _pinball, 800, 10_000, kept=32),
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

    `scale` multiplies the numbers of steps and of simulated blocks. `start` is fine-tuned.
    `resume` takes what `checkpoint` was given; the optimiser's state starts afresh. Tissue
    fractions are always learned from simulation, since labels give none.
    """
    limit_threads(workers)
    if resume and not is_current(resume.arrays):  # an earlier format is only a head start
        start, resume = resume, None
    card: dict[str, Any] = {
        "version": __version__,
        "seed": seed,
        "scale": scale,
        "data": "model-labelled scans" if labelled else "simulation",
        "fine_tuned": start is not None,
        "validation_loss": resume.card["validation_loss"] if resume else {},
        "done": resume.card["done"] if resume else {},
    }
    arrays = {"blend": np.array(0.0)}
    for network in _NETWORKS:
        done = card["done"].get(network.name, 0)
        origin = resume if done else start
        layers = layers_of(upgraded(origin.arrays), network.name) if origin else []
        scans = () if network.name == "tissues" else labelled
        lesson = _Lesson(network, dict(arrays), scans, validation, seed, scale, workers)
        for number, (learned, loss) in enumerate(lesson.run(layers, done), done + 1):
            layers, card["done"] = learned, card["done"] | {network.name: number}
            if loss is not None:
                card["validation_loss"] = card["validation_loss"] | {network.name: loss}
                rounds = network.rounds(scale)
                _LOG.info("deep: %s %d/%d, loss %.4f", network.name, number, rounds, loss)
            if workers.progress:
                workers.progress(
                    sum(card["done"].values()) / sum(n.rounds(scale) for n in _NETWORKS)
                )
            if checkpoint:
                checkpoint(Weights("deep", arrays | _named(network, layers), dict(card)))
        arrays |= _named(network, layers)
        if network.name == "fine" and not labelled:  # labels have their own shape of lobe
            arrays |= {name: np.array(value) for name, value in _FINISH.items()}
    return Weights("deep", arrays, card)


def _named(network: _Network, layers: Layers) -> dict[str, np.ndarray]:
    return {f"{network.name}.{i}": layer for i, layer in enumerate(layers)}


@dataclass(frozen=True)
class _Lesson:
    """The training of one network, on `scans` or else on a stream of simulated blocks."""

    network: _Network
    earlier: Mapping[str, np.ndarray]
    scans: Sequence[Labelled]
    validation: Sequence[Labelled]
    seed: int
    scale: float
    workers: Workers

    def run(self, layers: Layers, done: int) -> Iterator[tuple[list[np.ndarray], float | None]]:
        """The layers and their validation loss after each of the rounds that are left."""
        network, rounds = self.network, self.network.rounds(self.scale)
        if done >= rounds:
            return
        _LOG.info("deep: making examples for the %s network", network.name)
        steps = max(round(network.steps * self.scale / rounds), 1)
        fresh = [None] * max(round(network.anatomies * self.scale / rounds), 1)
        held_out = self.validation if self.scans else fresh[:20]
        checks = self._draw(held_out, 0) if held_out else None
        trainer = Trainer(self._sized(layers), network.loss)
        pool = deque([self._draw(self.scans or fresh, 1 + 2 * done)], network.kept)
        peak_rate = 5e-4 if layers and self.scans else 2e-3
        for number in range(done, rounds):
            if not self.scans:
                pool.append(self._draw(fresh, 2 + 2 * number))
            rng = np.random.default_rng([self.seed, _NETWORKS.index(network), number])
            for step in range(number * steps, (number + 1) * steps):
                picks = [rng.integers(len(drawn), size=_BATCH // len(pool)) for drawn, _ in pool]
                batch = [(x[rows], y[rows]) for (x, y), rows in zip(pool, picks, strict=True)]
                inputs, targets = map(np.concatenate, zip(*batch, strict=True))
                decay = min(1.3 * (1 - step / (rounds * steps)), 1)
                trainer.step(inputs, targets, decay * peak_rate)
            yield trainer.layers, checks and self._loss(trainer.layers, checks)

    def _sized(self, layers: Layers) -> Layers:
        """New layers if there are none. Those with too few inputs get weightless further ones."""
        (*_, inputs), width, blocks, outputs = SIZES[self.network.name]
        if not layers:
            rng = np.random.default_rng([self.seed, _NETWORKS.index(self.network)])
            return initial_layers(inputs, width, blocks, outputs, rng)
        missing = inputs + 1 - layers[0].shape[1]
        return [np.insert(layers[0], [-1] * missing, 0, 1), *layers[1:]] if missing else layers

    def _loss(self, layers: Layers, checks: Examples) -> float:
        inputs, targets = (side.astype(np.float32) for side in checks)
        return float(self.network.loss(forward(layers, inputs.T).T, targets))

    def _draw(self, scans: Sequence[Labelled | None], stream: int) -> Examples:
        """Examples from each scan, or from a fresh simulated anatomy for each None."""
        network = self.network

        def one(part: slice) -> Examples:
            rng = np.random.default_rng([self.seed, _NETWORKS.index(network), stream, part.stop])
            return examples(network.name, self.earlier, scans[part.start], rng)

        drawn = Workers(self.workers.threads).map(one, len(scans), 1)
        inputs, targets = map(np.concatenate, zip(*drawn, strict=True))
        return inputs, targets
