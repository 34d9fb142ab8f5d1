"""The networks as TensorFlow functions of their named arrays. Importing this is slow."""

import contextlib
import os
from collections.abc import Mapping

import numpy as np

from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.estimators.networks.design import Design

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

try:
    import tensorflow as tf
except ModuleNotFoundError as error:
    raise InputError(
        "training, and the models that are trained per protocol, need TensorFlow, which is not "
        "installed (it has no release for Intel Macs); use the container, or another model"
    ) from error


def limit_threads(workers: Workers) -> None:
    """Run operations side by side but each on one thread, so that sums keep one order.

    TensorFlow fixes its threads when it first computes; later calls change nothing.
    """
    with contextlib.suppress(RuntimeError):
        tf.config.threading.set_intra_op_parallelism_threads(1)
        tf.config.threading.set_inter_op_parallelism_threads(workers.threads)


def forward(design: Design, arrays: Mapping[str, tf.Tensor], inputs: tf.Tensor) -> tf.Tensor:
    """Map (batch, 27 or 1 voxels, features) inputs to (batch, outputs)."""
    count = sum(name.startswith("kernel") for name in arrays)
    layers = [(arrays[f"kernel{index}"], arrays[f"bias{index}"]) for index in range(count)]
    split = count - len(design.hidden) - 1
    front, hidden, (last, offset) = layers[:split], layers[split:-1], layers[-1]
    features = inputs.shape[-1]
    x = tf.reshape(inputs - arrays["centre"], [-1, features]) @ arrays["whitening"]
    if design.model == "cnn2d":
        shifts = np.add.outer(np.arange(features), np.arange(features)) % features
        x = tf.gather(x, shifts, axis=1)[..., None]
        for kernel, bias in front:
            x = tf.nn.relu(tf.nn.bias_add(tf.nn.conv2d(x, kernel, 2, "VALID"), bias))
    elif design.model == "cnn3d":
        corners = np.arange(27).reshape(3, 3, 3)
        windows = np.lib.stride_tricks.sliding_window_view(corners, (2, 2, 2)).ravel()
        x = tf.gather(tf.reshape(x, [-1, 27, features]), windows, axis=1)
        for kernel, bias in front:  # Unpadded convolutions are faster as matrix products.
            x = tf.nn.relu(_dense(x, kernel, bias))
    elif design.model == "shpatch":
        narrow, (kernel, bias), widen = front
        y = tf.reshape(tf.nn.relu(_dense(x, *narrow)), [-1, 3, 3, 3, bias.shape[0]])
        y = tf.nn.relu(tf.nn.conv3d(y, kernel, [1] * 5, "SAME") + bias)
        x += _dense(y, *widen)
    for kernel, bias in hidden:
        x = tf.nn.relu(_dense(x, kernel, bias))
    return _dense(x, last, offset)


def _dense(x: tf.Tensor, kernel: tf.Tensor, bias: tf.Tensor) -> tf.Tensor:
    """An affine map of as many consecutive values of `x` as the kernel takes."""
    matrix = tf.reshape(kernel, [-1, kernel.shape[-1]])
    return tf.nn.bias_add(tf.reshape(x, [-1, matrix.shape[0]]) @ matrix, bias)
