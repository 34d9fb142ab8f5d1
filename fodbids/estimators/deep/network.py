"""The forward pass of a residual network of gated units, in NumPy.

`training.deep_network` builds and trains the same network in TensorFlow. Running it here spares
every scan TensorFlow's start-up time and memory.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from fodbids.kernels import njit

Layers = Sequence[np.ndarray]
"""(outputs, inputs + 1) matrices, bias last: entry, (gates, mixer) for each block, exit."""
_STATES = 400 * 192  # numbers that fit the processor's cache together


def layers_of(arrays: Mapping[str, np.ndarray], name: str) -> list[np.ndarray]:
    """The layers stored as `name.0`, `name.1`, ...; empty if there are none."""
    count = sum(key.startswith(f"{name}.") for key in arrays)
    return [arrays[f"{name}.{i}"].astype(np.float32) for i in range(count)]


def forward(layers: Layers, inputs: np.ndarray) -> np.ndarray:
    """Map (inputs, B) to (outputs, B). A network of an older format reads the first inputs."""
    columns = max(_STATES // len(layers[0]), 1)
    starts = range(0, max(inputs.shape[1], 1), columns)
    return np.hstack([_forward(layers, inputs[:, start : start + columns]) for start in starts])


def _forward(layers: Layers, inputs: np.ndarray) -> np.ndarray:
    entry, *blocks, last = layers
    state = entry[:, :-1] @ inputs[: entry.shape[1] - 1] + entry[:, -1:]
    for gates, mixer in zip(blocks[::2], blocks[1::2], strict=True):
        state += mixer @ _gated(gates[:, :-1] @ state, gates, state)
    return last[:, :-1] @ state + last[:, -1:]


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _gated(products: np.ndarray, gates: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Gate times value, as if `state` had unit size, and a row of ones for the next bias."""
    half, count = len(products) // 2, state.shape[1]
    scale = np.zeros(count, np.float32)
    for row in range(len(state)):
        for i in range(count):
            scale[i] += state[row, i] * state[row, i]
    for i in range(count):
        scale[i] = 1 / np.sqrt(scale[i] / len(state) + 1e-3)
    out = np.ones((half + 1, count), np.float32)
    for row in range(half):
        gate_bias, value_bias = gates[row, -1], gates[half + row, -1]
        for i in range(count):
            gate = max(products[row, i] * scale[i] + gate_bias, np.float32(0))
            out[row, i] = gate * (products[half + row, i] * scale[i] + value_bias)
    return out
