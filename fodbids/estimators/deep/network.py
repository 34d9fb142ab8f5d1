"""The forward pass of a residual network of gated units, in NumPy.

`training.deep_network` builds and trains the same network in TensorFlow. Running it here spares
every scan TensorFlow's start-up time and memory.
"""

from collections.abc import Mapping, Sequence

import numpy as np

Layers = Sequence[np.ndarray]
"""(outputs, inputs + 1) matrices, bias last: entry, (gates, mixer) for each block, exit."""


def layers_of(arrays: Mapping[str, np.ndarray], name: str) -> list[np.ndarray]:
    """The layers stored as `name.0`, `name.1`, ...; empty if there are none."""
    count = sum(key.startswith(f"{name}.") for key in arrays)
    return [arrays[f"{name}.{i}"].astype(np.float32) for i in range(count)]


def forward(layers: Layers, inputs: np.ndarray) -> np.ndarray:
    """Map (inputs, B) to (outputs, B)."""
    state = _dense(layers[0], inputs)
    for gates, mixer in zip(layers[1:-1:2], layers[2:-1:2], strict=True):
        size = np.sqrt(np.einsum("ij,ij->j", state, state) / len(state) + 1e-3)
        gate, value = np.split(_dense(gates, state / size), 2)
        np.maximum(gate, 0, out=gate)
        gate *= value
        state += _dense(mixer, gate)
    return _dense(layers[-1], state)


def _dense(layer: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    out = layer[:, :-1] @ inputs
    out += layer[:, -1:]
    return out
