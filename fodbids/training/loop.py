"""Train a single-shell network. One seed gives one result, at any thread count, resumed or not."""

from collections.abc import Callable
from dataclasses import asdict

import numpy as np

from fodbids import __version__
from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.estimators.contract import Weights
from fodbids.estimators.networks.design import Design
from fodbids.estimators.networks.encoding import OFFSETS
from fodbids.estimators.networks.layers import limit_threads
from fodbids.training.optimiser import Optimiser
from fodbids.training.recipes import Recipe
from fodbids.training.source import Examples, Source, join

_DRAW = 512  # Examples that share a gradient table.
_CHUNK = 8192  # Examples that are shuffled together; a checkpoint is offered after each.
_VALIDATION = 4096
_BEST = "best_"


def train_network(
    design: Design,
    recipe: Recipe,
    source: Source,
    *,
    seed: int,
    workers: Workers,
    validation: Source | None = None,
    start: Weights | None = None,
    resume: Weights | None = None,
    checkpoint: Callable[[Weights], None] | None = None,
) -> Weights:
    """Train from random weights or from `start`; `resume` takes what `checkpoint` was given.

    Without `validation` data, a separate draw from `source` serves.
    """
    limit_threads(workers)

    def draw(data: Source, count: int, stream: int) -> Examples:
        def one(part: slice) -> Examples:
            rng = np.random.default_rng([seed, stream, part.start])
            return data.draw(design, recipe, rng, part.stop - part.start)

        return join(Workers(workers.threads).map(one, count, _DRAW))

    sample = min(max(recipe.examples // _DRAW, 1) * _DRAW, _VALIDATION)
    held_out = draw(validation or source, sample, 0)
    origin = resume or start
    arrays = origin.arrays if origin else _initial(design, draw(source, sample, 1), seed)
    optimiser = Optimiser(design, recipe, arrays)
    best = {name: arrays[_BEST + name if resume else name] for name in design.shapes()}
    losses: list[float] = list(resume.card["validation_loss"]) if resume else []
    step = resume.card["step"] if resume else 0
    per_pass = max(recipe.examples // recipe.batch, 1)
    total = recipe.passes * per_pass
    while step < total:
        steps = min(max(_CHUNK // recipe.batch, 1), per_pass - step % per_pass)
        inputs, targets = draw(source, steps * recipe.batch, 2 + step)
        for rows in np.random.default_rng([seed, step]).permutation(len(inputs)).reshape(steps, -1):
            step += 1
            rate = learning_rate(recipe, (step - 0.5) / total, losses)
            optimiser.step(inputs[rows], targets[rows], rate, step)
        if step % per_pass == 0:
            parts = zip(np.split(held_out.inputs, 8), np.split(held_out.targets, 8), strict=True)
            losses.append(float(np.mean([optimiser.loss(*part) for part in parts])))
            if not np.isfinite(losses[-1]):
                raise InputError(f"training of {design.model} diverged; try another seed")
            if losses[-1] == min(losses):
                best = optimiser.network()
        if checkpoint:
            state = optimiser.state() | {_BEST + name: array for name, array in best.items()}
            checkpoint(Weights(design.model, state, {"step": step, "validation_loss": losses[:]}))
        if workers.progress:
            workers.progress(step / total)
    card = {
        "version": __version__,
        "design": asdict(design),
        "recipe": asdict(recipe),
        "data": source.describe(recipe),
        "seed": seed,
        "fine_tuned": start is not None,
        "validation_loss": losses,
    }
    return Weights(design.model, best, card)


def learning_rate(recipe: Recipe, done: float, losses: list[float]) -> float:
    """The rate when a share of the training is `done`, after passes with these losses."""
    if recipe.schedule == "cosine":
        return recipe.rate * min(done / 0.03, 1) * (1 + np.cos(np.pi * done)) / 2
    if recipe.schedule == "plateau":
        return recipe.rate * 0.9 ** int((np.diff(losses[1::2]) >= 0).sum())
    return recipe.rate


def _initial(design: Design, sample: Examples, seed: int) -> dict[str, np.ndarray]:
    """He's initialisation, with whitened inputs and an output that starts at the mean target.

    Crossings show in weak components of the signal, which take long to learn unless amplified.
    """
    rng = np.random.default_rng(seed)
    features = sample.inputs.reshape(-1, sample.inputs.shape[-1])
    variances, axes = np.linalg.eigh(np.cov(features.T))
    gains = 1 / np.sqrt(variances + 0.01 * variances.max() + 1e-12)
    arrays = {
        "centre": features.mean(0, dtype=np.float64),
        "whitening": axes * gains @ axes.T / np.sqrt(np.mean(variances * gains**2) + 1e-12),
    }
    shapes = [shape for name, shape in design.shapes().items() if name.startswith("kernel")]
    for index, shape in enumerate(shapes):
        arrays[f"kernel{index}"] = rng.normal(0, np.sqrt(2 / np.prod(shape[:-1])), shape)
        arrays[f"bias{index}"] = np.zeros(shape[-1])
    if design.model == "shpatch":
        # Start as a network of the centre voxel, slightly blurred, or it takes long to find it.
        blur = np.where(OFFSETS.any(1), 0.15, 3.6)[:, None, None]
        arrays["kernel3"] = np.concatenate(blur * arrays["kernel3"][: features.shape[1]])
        arrays["kernel2"] *= 0.1
    arrays[f"kernel{index}"] *= 0.1
    arrays[f"bias{index}"] = sample.targets.mean(0)
    return {name: array.astype(np.float32) for name, array in arrays.items()}
