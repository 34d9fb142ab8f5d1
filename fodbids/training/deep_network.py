"""The TensorFlow twin of `estimators.deep.network`, and the optimiser that trains it."""

from collections.abc import Callable, Mapping

import numpy as np

from fodbids.estimators.deep.network import Layers
from fodbids.estimators.deep.sizes import layer_shapes
from fodbids.estimators.networks.layers import tf

Loss = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]
_REFRESH = 40  # steps between updates of the optimiser's bases


def initial_layers(
    inputs: int, width: int, blocks: int, outputs: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Random layers whose output starts near zero."""
    shapes, layers = layer_shapes(inputs, width, blocks, outputs), []
    for (rows, columns), gain in zip(shapes, [1, *[1, 0.3] * blocks, 0.05], strict=True):
        weights = rng.normal(0, gain / np.sqrt(columns - 1), (rows, columns - 1))
        layers.append(np.pad(weights, [(0, 0), (0, 1)]).astype(np.float32))
    return layers


def forward(layers: list[tf.Variable], inputs: tf.Tensor) -> tf.Tensor:
    """Map (B, inputs) to (B, outputs)."""

    def dense(layer: tf.Variable, values: tf.Tensor) -> tf.Tensor:
        return tf.nn.bias_add(tf.matmul(values, layer[:, :-1], transpose_b=True), layer[:, -1])

    state = dense(layers[0], inputs)
    for gates, mixer in zip(layers[1:-1:2], layers[2:-1:2], strict=True):
        normed = state * tf.math.rsqrt(tf.reduce_mean(tf.square(state), 1, keepdims=True) + 1e-3)
        half = gates.shape[0] // 2
        state += dense(mixer, tf.nn.relu(dense(gates[:half], normed)) * dense(gates[half:], normed))
    return dense(layers[-1], state)


class _Soap:
    """Adam in the eigenbasis of one layer's gradient covariances (SOAP; Vyas et al. 2024)."""

    def __init__(self, layer: tf.Variable) -> None:
        self.layer = layer
        self.covariances = [tf.Variable(tf.zeros((n, n))) for n in layer.shape]
        self.bases = [tf.Variable(tf.eye(n)) for n in layer.shape]
        self.mean, self.square = (tf.Variable(tf.zeros(layer.shape)) for _ in range(2))

    def step(self, gradient: tf.Tensor, rate: tf.Tensor, steps: tf.Tensor) -> None:
        for side, covariance in enumerate(self.covariances):
            outer = tf.matmul(gradient, gradient, transpose_a=side == 1, transpose_b=side == 0)
            covariance.assign(0.98 * covariance + outer)
        left, right = self.bases
        turned = tf.matmul(left, gradient, transpose_a=True) @ right
        self.mean.assign(0.93 * self.mean + 0.07 * turned)
        self.square.assign(0.98 * self.square + 0.02 * tf.square(turned))
        change = self.mean * tf.math.rsqrt(self.square / (1 - 0.98**steps) + 1e-18)
        change = tf.matmul(left @ change, right, transpose_b=True)
        self.layer.assign_sub(rate * (change + 0.02 * self.layer))

    def refresh(self) -> None:
        left, right = (np.linalg.eigh(c.numpy().astype(float))[1] for c in self.covariances)
        old_left, old_right = (basis.numpy() for basis in self.bases)
        rows, columns = left.T @ old_left, old_right.T @ right
        self.mean.assign(rows @ self.mean.numpy() @ columns)
        self.square.assign(rows**2 @ self.square.numpy() @ columns**2)
        self.bases[0].assign(left)
        self.bases[1].assign(right)


class Trainer:
    """Fits one network to batches of (inputs, targets)."""

    def __init__(self, layers: Layers, loss: Loss) -> None:
        self._variables = [tf.Variable(layer) for layer in layers]
        self._optimisers = [_Soap(variable) for variable in self._variables]
        self._loss = loss
        self._steps = 0
        self._compiled = tf.function(self._step, reduce_retracing=True)

    @property
    def layers(self) -> list[np.ndarray]:
        """The current weights."""
        return [variable.numpy() for variable in self._variables]

    def state(self) -> dict[str, np.ndarray]:
        """All but the layers that the next step depends on."""
        moments = {name: variable.numpy() for name, variable in self._moments().items()}
        return moments | {"optimiser.steps": np.array(self._steps)}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from an earlier `state`."""
        self._steps = int(state["optimiser.steps"])
        for name, variable in self._moments().items():
            variable.assign(state[name])

    def _moments(self) -> dict[str, tf.Variable]:
        every = [v for o in self._optimisers for v in (*o.covariances, *o.bases, o.mean, o.square)]
        return {f"optimiser.{number}": variable for number, variable in enumerate(every)}

    def step(self, inputs: np.ndarray, targets: np.ndarray, rate: float) -> float:
        """Learn from one batch and return its loss."""
        self._steps += 1
        rate *= min(self._steps / 30, 1)
        loss = self._compiled(inputs, targets, np.array([rate, self._steps], np.float32))
        if self._steps % _REFRESH == 2:
            for optimiser in self._optimisers:
                optimiser.refresh()
        return float(loss)

    def _step(self, inputs: tf.Tensor, targets: tf.Tensor, schedule: tf.Tensor) -> tf.Tensor:
        with tf.GradientTape() as tape:
            outputs = forward(self._variables, tf.cast(inputs, tf.float32))
            loss = self._loss(outputs, tf.cast(targets, tf.float32))
        gradients = tape.gradient(loss, self._variables)
        for optimiser, gradient in zip(self._optimisers, gradients, strict=True):
            optimiser.step(gradient, schedule[0], schedule[1])
        return loss
