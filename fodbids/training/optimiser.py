"""The papers' losses and Adam, in TensorFlow. Importing this is slow."""

from collections.abc import Mapping

import numpy as np

from fodbids.core import sphere
from fodbids.estimators.networks.design import Design
from fodbids.estimators.networks.encoding import interpolation
from fodbids.estimators.networks.layers import forward, tf
from fodbids.training.recipes import Recipe


def loss(design: Design, recipe: Recipe, outputs: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
    """Karimi's Eq. 5 and Yao's Eq. 3 for (B, scans, outputs) predictions, per output."""
    first = outputs[:, 0]
    total = tf.reduce_mean(tf.square(first - targets))
    if design.fod_grid:
        grid = sphere.hemisphere(design.fod_grid)
        neighbours = interpolation(grid, grid, 3, skip=1).T.astype(np.float32)
        total += recipe.smoothness * tf.reduce_mean(tf.square(first - first @ neighbours))
    if recipe.rescan_weight:
        total += recipe.rescan_weight * tf.reduce_mean(tf.square(first - outputs[:, 1]))
    return total


class Optimiser:
    """A network in training. `arrays` may hold Adam's moments too, as `state` returns them."""

    def __init__(self, design: Design, recipe: Recipe, arrays: Mapping[str, np.ndarray]) -> None:
        self._design, self._recipe = design, recipe
        self._network = {name: tf.Variable(arrays[name]) for name in design.shapes()}
        self._trained = [name for name in self._network if name.startswith(("kernel", "bias"))]
        self._moments = {
            key: tf.Variable(arrays.get(key, np.zeros_like(arrays[name])))
            for name in self._trained
            for key in (f"mean_{name}", f"square_{name}")
        }
        self._loss = tf.function(self._evaluate, autograph=False)
        self._step = tf.function(self._descend, autograph=False)

    def loss(self, inputs: np.ndarray, targets: np.ndarray) -> float:
        """The loss on one batch."""
        return float(self._loss(inputs, targets))

    def step(self, inputs: np.ndarray, targets: np.ndarray, rate: float, number: int) -> None:
        """Take step `number`, counted from 1."""
        self._step(inputs, targets, np.array([rate, 0.9**number, 0.999**number], np.float32))

    def network(self) -> dict[str, np.ndarray]:
        """A copy of the network's arrays."""
        return {name: value.numpy() for name, value in self._network.items()}

    def state(self) -> dict[str, np.ndarray]:
        """A copy of all that the next step depends on."""
        return self.network() | {name: value.numpy() for name, value in self._moments.items()}

    def _evaluate(self, inputs: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        count, scans, *footprint = inputs.shape
        outputs = forward(self._design, self._network, tf.reshape(inputs, [-1, *footprint]))
        return loss(self._design, self._recipe, tf.reshape(outputs, [count, scans, -1]), targets)

    def _descend(self, inputs: tf.Tensor, targets: tf.Tensor, schedule: tf.Tensor) -> None:
        with tf.GradientTape() as tape:
            value = self._evaluate(inputs, targets)
        slopes = tape.gradient(value, {name: self._network[name] for name in self._trained})
        for name in self._trained:
            tf.raw_ops.ResourceApplyAdam(
                var=self._network[name].handle,
                m=self._moments[f"mean_{name}"].handle,
                v=self._moments[f"square_{name}"].handle,
                lr=schedule[0],
                beta1_power=schedule[1],
                beta2_power=schedule[2],
                beta1=0.9,
                beta2=0.999,
                epsilon=1e-8,
                grad=slopes[name],
            )
