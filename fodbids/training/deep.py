"""The recipe of `deep`: two refinement networks, then its tissues and its cones of uncertainty.

Each is trained in turn on what the finished ones before it give. Its last rounds are averaged, and
its outputs calibrated on simulated anatomies that it has not seen.
"""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from fodbids import __version__
from fodbids.core.parallel import Workers
from fodbids.estimators.contract import Weights
from fodbids.estimators.deep.earlier import upgraded
from fodbids.estimators.deep.network import Layers, forward, layers_of
from fodbids.estimators.deep.sharpening import Sharpening
from fodbids.estimators.deep.sizes import SIZES, is_current
from fodbids.estimators.networks.layers import limit_threads, tf
from fodbids.training import deep_losses as losses
from fodbids.training.deep_examples import Arrays, Examples, Labelled, rescans
from fodbids.training.deep_network import Loss, Trainer, initial_layers

_LOG = logging.getLogger(__name__)
_BATCH = 2048
_ROUND = 400  # steps between checkpoints, and between draws of new anatomies
_RATE, _TUNING_RATE = 2e-3, 5e-4
_LAST_RATE = 0.04  # of the peak; averaging does the rest of the annealing
_AVERAGED = 0.1  # of the rounds
_FINISH = {
    "blend": 0.25,  # of `coarse`: more blurs crossings, and less lets faint false peaks through
    "pooling": 0.25,  # at most: errors that neighbours share can make a scan ask for more
    # Less smoothing or contrast splits a broad lobe in two. More merges narrow crossings, and a
    # wider window lets a strong fibre flatten a weak one.
    "sharpening": astuple(Sharpening(0.016, 0.012, power=10, locality=24, contrast=1.3)),
    "faint": 0.045,
}


@dataclass(frozen=True)
class _Network:
    """One network's loss, and its simulated anatomies and training steps at scale 1.

    The two refinements take about as long to simulate as to optimise, which keeps two CPUs busy.
    An anatomy stays in use for `kept` rounds. `unseen` others validate and calibrate.
    """

    name: str
    loss: Loss
    anatomies: int
    steps: int
    kept: int = 12
    unseen: int = 40
    calibration: Callable[[Sequence[Examples]], np.ndarray] | None = None


_NETWORKS = (
    _Network("coarse", losses.fod_loss, 2_400, 28_000),
    _Network("fine", losses.fod_loss, 5_400, 36_000),
    _Network("tissues", losses.tissue_loss, 1_000, 12_000, 24, 150, losses.tissue_shift),
    _Network("cones", losses.cone_loss, 900, 12_000, 30, 150, losses.cone_shift),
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
    commit: str | None = None,
) -> Weights:
    """Train on simulated tissue, or on `labelled` scans with their (V, 45) fODFs.

    `scale` multiplies the numbers of steps and of anatomies. `start` is fine-tuned. `resume` takes
    what `checkpoint` was given, and leads to the same result. `commit` names the code in the card.
    Tissue fractions are always learned from simulation, since labels give none.
    """
    limit_threads(workers)
    if resume and not is_current(resume.arrays):  # an earlier format is only a head start
        start, resume = resume, None
    card: dict[str, Any] = {
        "version": __version__,
        "commit": commit,
        "seed": seed,
        "scale": scale,
        "data": "model-labelled scans" if labelled else "simulation",
        "fine_tuned": start is not None,
        "recipe": {"batch": _BATCH, "consistency": losses.CONSISTENCY, "averaged": _AVERAGED},
        "validation_loss": resume.card["validation_loss"] if resume else {},
        "done": resume.card["done"] if resume else {},
    }
    arrays, total = {"blend": np.array(0.0)}, sum(_rounds(n, scale) for n in _NETWORKS)
    for network in _NETWORKS:
        name, scans = network.name, () if network.name == "tissues" else labelled
        rate = _TUNING_RATE if start and scans else _RATE
        lesson = _Lesson(network, dict(arrays), scans, validation, seed, scale, rate, workers)
        card["recipe"] = card["recipe"] | {name: lesson.summary()}
        done = card["done"].get(name, 0)
        origin = resume if done else start
        state: Arrays = upgraded(origin.arrays) if origin else {}
        with threadpool_limits(1):  # or the order of sums would depend on what runs alongside
            for number, (reached, loss) in enumerate(lesson.run(state, done), done + 1):
                state, card["done"] = reached, card["done"] | {name: number}
                if loss is not None:
                    card["validation_loss"] = card["validation_loss"] | {name: loss}
                    _LOG.info("deep: %s %d/%d, loss %.4f", name, number, lesson.rounds, loss)
                if workers.progress:
                    workers.progress(sum(card["done"].values()) / total)
                if checkpoint:
                    checkpoint(Weights("deep", {**arrays, **state}, dict(card)))
        arrays |= _named(name, layers_of(state, name))
        if name == "fine" and not labelled:  # labels have their own shape of lobe
            arrays |= {key: np.array(value) for key, value in _FINISH.items()}
    return Weights("deep", arrays, card)


def _rounds(network: _Network, scale: float) -> int:
    return max(round(network.steps * scale / _ROUND), 3)


def _named(name: str, layers: Layers) -> dict[str, np.ndarray]:
    return {f"{name}.{i}": layer for i, layer in enumerate(layers)}


@dataclass(frozen=True)
class _Lesson:
    """The training of one network, on `scans` or else on a stream of simulated anatomies."""

    network: _Network
    earlier: Arrays
    scans: Sequence[Labelled]
    validation: Sequence[Labelled]
    seed: int
    scale: float
    rate: float
    workers: Workers

    @property
    def rounds(self) -> int:
        return _rounds(self.network, self.scale)

    def summary(self) -> dict[str, float]:
        """What the model's card records."""
        return {
            "anatomies": 0 if self.scans else self._per_round(self.network.anatomies) * self.rounds,
            "steps": self._per_round(self.network.steps) * self.rounds,
            "rate": self.rate,
        }

    def run(self, state: Arrays, done: int) -> Iterator[tuple[Arrays, float | None]]:
        """The state and its validation loss after each round that is left. The last is layers."""
        network, rounds = self.network, self.rounds
        if done >= rounds:
            return
        _LOG.info("deep: making examples for the %s network", network.name)
        unseen = [None] * max(round(network.unseen * min(3 * self.scale, 1)), 1)
        checks = self._draw(self.validation if self.scans else unseen, 0)
        trainer = Trainer(self._sized(layers_of(state, network.name)), self._batch_loss)
        if "optimiser.steps" in state:
            trainer.restore(state)
        mean = layers_of(state, "mean") or trainer.layers
        first_averaged = rounds - max(round(_AVERAGED * rounds), 1)
        for number, pool in enumerate(self._pools(done), done):
            self._descend(trainer, pool, number)
            share = 1 / max(number - first_averaged + 1, 1)
            mean = [(1 - share) * a + share * b for a, b in zip(mean, trainer.layers, strict=True)]
            if number + 1 < rounds:
                state = _named(network.name, trainer.layers) | _named("mean", mean)
                state |= trainer.state()
            else:
                if network.calibration and not self.scans:
                    mean[-1][:, -1] += network.calibration(_outputs(mean, checks))
                state = _named(network.name, mean)
            yield state, self._loss(mean, checks) if checks else None

    def _per_round(self, count: int) -> int:
        return max(round(count * self.scale / self.rounds), 1)

    def _pools(self, done: int) -> Iterator[Sequence[Examples]]:
        """The examples of each round that is left. The next are simulated meanwhile."""
        if self.scans:
            yield from [[_joined(self._draw(self.scans, 1))]] * (self.rounds - done)
            return
        fresh = [None] * self._per_round(self.network.anatomies)
        numbers = range(max(done + 1 - self.network.kept, 0), self.rounds)
        draws = self.workers.ahead(_joined(self._draw(fresh, 1 + number)) for number in numbers)
        pool: deque[Examples] = deque(maxlen=self.network.kept)
        for number, drawn in zip(numbers, draws, strict=True):
            pool.append(drawn)
            if number >= done:
                yield pool

    def _descend(self, trainer: Trainer, pool: Sequence[Examples], number: int) -> None:
        """Take one round's steps, at a rate that holds at first and then falls evenly."""
        rng = np.random.default_rng([self.seed, _NETWORKS.index(self.network), number])
        steps = self._per_round(self.network.steps)
        # Always as many in all: TensorFlow rounds otherwise once a batch's size has changed.
        sizes = np.bincount(np.arange(_BATCH // pool[0][0].shape[1]) % len(pool))
        for step in range(number * steps, (number + 1) * steps):
            picks = [rng.integers(len(x), size=n) for (x, _), n in zip(pool, sizes, strict=True)]
            batch = _joined([(x[rows], y[rows]) for (x, y), rows in zip(pool, picks, strict=True)])
            decay = np.interp(step / (self.rounds * steps), [0.25, 1], [1, _LAST_RATE])
            trainer.step(batch[0].reshape(-1, batch[0].shape[2]), batch[1], decay * self.rate)

    def _batch_loss(self, outputs: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        shape = [-1, targets.shape[1], outputs.shape[1]]
        return self.network.loss(tf.reshape(outputs, shape), targets)

    def _loss(self, layers: Layers, checks: Sequence[Examples]) -> float:
        return float(self.network.loss(*_joined(_outputs(layers, checks))))

    def _sized(self, layers: Layers) -> Layers:
        """New layers if there are none. Those with too few inputs get weightless further ones."""
        (*_, inputs), width, blocks, outputs = SIZES[self.network.name]
        if not layers:
            rng = np.random.default_rng([self.seed, _NETWORKS.index(self.network)])
            return initial_layers(inputs, width, blocks, outputs, rng)
        missing = inputs + 1 - layers[0].shape[1]
        return [np.insert(layers[0], [-1] * missing, 0, 1), *layers[1:]] if missing else layers

    def _draw(self, scans: Sequence[Labelled | None], stream: int) -> list[Examples]:
        """Examples from each scan, or from a fresh simulated anatomy for each None."""
        network = self.network

        def one(part: slice) -> Examples:
            rng = np.random.default_rng([self.seed, _NETWORKS.index(network), stream, part.stop])
            return rescans(network.name, self.earlier, scans[part.start], rng)

        return Workers(max(self.workers.threads - 1, 1)).map(one, len(scans), 1)


def _joined(parts: Sequence[Examples]) -> Examples:
    inputs, targets = map(np.concatenate, zip(*parts, strict=True))
    return inputs, targets


def _outputs(layers: Layers, checks: Sequence[Examples]) -> list[Examples]:
    """Each anatomy's (B, scans, outputs) beside its targets."""
    found = []
    for inputs, targets in checks:
        outputs = forward(layers, inputs.reshape(-1, inputs.shape[2]).astype(np.float32).T).T
        found.append((outputs.reshape(*inputs.shape[:2], len(layers[-1])), targets.astype("f4")))
    return found
