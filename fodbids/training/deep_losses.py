"""What each network of `deep` minimises, and how its outputs are calibrated afterwards.

A loss takes (B, scans, outputs) and the targets of `deep_examples.rescans`. A calibration takes
the outputs and targets of unseen simulated anatomies, and gives what to add to the last bias.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import softmax

from fodbids.estimators.deep.cones import COVERAGE
from fodbids.estimators.deep.evidence import DEGREE
from fodbids.estimators.deep.frames import PHASE, quarter_turn
from fodbids.estimators.networks.layers import tf
from fodbids.training.deep_examples import Examples

# Yao's weight on agreement between scans. More would blur a good scan to match a poor one.
CONSISTENCY = 0.3
_ORDER_WEIGHTS = np.array([2, 1.5, 1.1, 0.8, 0.6], np.float32)[DEGREE // 2]
_SOFTNESS = np.array([1e-2, 1e-2, 3e-5], np.float32)


def fod_loss(outputs: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
    """Unsquared, so that hopeless voxels do not drown out those that can be made exact.

    Only woven anatomies must agree between scans. That helps on real brains, which they resemble.
    On the others it would just hide the weak and narrow crossings that a good scan shows.
    """
    wanted, angles, signs, woven = tf.split(targets, [45, 3, 45, 1], -1)
    return _with_consistency(
        to_world(outputs - wanted, angles, signs),
        lambda errors: tf.sqrt(tf.reduce_mean(_ORDER_WEIGHTS * tf.square(errors), -1) + 1e-3),
        woven[..., 0],
    )


def tissue_loss(outputs: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
    """Like a squared error for white and grey matter, and like an absolute one for fluid."""
    return _with_consistency(
        tf.nn.softmax(outputs) - targets, lambda errors: tf.sqrt(tf.square(errors) + _SOFTNESS)
    )


def cone_loss(outputs: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
    """The pinball loss: least where a share COVERAGE of the targets lie below the outputs."""
    excess = targets - outputs
    return tf.reduce_mean(tf.maximum(COVERAGE * excess, (COVERAGE - 1) * excess))


def _with_consistency(
    errors: tf.Tensor, size: Callable[[tf.Tensor], tf.Tensor], weights: tf.Tensor | float = 1.0
) -> tf.Tensor:
    """The size of the errors, and of their differences between scans (Yao et al. 2023, Eq. 3).

    Each scan's truth is as blurred and shaded as that scan, so it is the errors that must agree.
    """
    differences = errors - tf.roll(errors, 1, 1)
    return tf.reduce_mean(size(errors)) + CONSISTENCY * tf.reduce_mean(weights * size(differences))


def to_world(local: tf.Tensor, angles: tf.Tensor, signs: tf.Tensor) -> tf.Tensor:
    """The twin of `Frames.to_world`, for (..., 45) coefficients and signs, and (..., 3) angles."""
    quarter = quarter_turn().astype(np.float32)
    opposite = np.eye(45, dtype=np.float32)[np.arange(45) - 2 * PHASE]
    sh = tf.reshape(local * signs, [-1, 45])
    for axis, turn in ((2, quarter.T), (1, quarter), (0, None)):
        phases = tf.reshape(angles[..., axis], [-1, 1]) * PHASE.astype(np.float32)
        sh = sh * tf.cos(phases) - (sh @ opposite) * tf.sin(phases)
        sh = sh if turn is None else sh @ turn
    return tf.reshape(sh, tf.shape(local))


def tissue_shift(anatomies: Sequence[Examples]) -> np.ndarray:
    """(3,) what makes each tissue's mean fraction right, which a robust loss does not."""
    outputs, targets = (np.concatenate(s).reshape(-1, 3) for s in zip(*anatomies, strict=True))
    shift = np.zeros(3)
    for _ in range(20):
        shift += np.log((targets.mean(0) + 1e-3) / (softmax(outputs + shift, 1).mean(0) + 1e-3))
    return shift


def cone_shift(anatomies: Sequence[Examples]) -> np.ndarray:
    """(1,) the logarithm of the factor that makes the cones right in the median anatomy."""
    needed = [np.quantile(true - found, COVERAGE) for found, true in anatomies if true.size]
    return np.median(needed or [0], keepdims=True)
