"""The sparse fascicle model (Rokem et al. 2015).

The signal's departure from its mean is a non-negative elastic net of tensors on fixed axes. The
objective and its defaults are those of DIPY's `SparseFascicleModel`, which fits one voxel at a
time; accelerated projected gradients fit a block of voxels with matrix products.
"""

import numpy as np

from fodbids.core import sphere
from fodbids.core.calibration import Calibration
from fodbids.core.scan import Scan
from fodbids.estimators.contract import Fit, FitOptions
from fodbids.estimators.lobes import fibres_to_sh, tensor_response
from fodbids.estimators.support import only_shell, supported_order, underdetermined

_AXES = 362
_ALPHA, _L1_RATIO = 1e-3, 0.5
_ITERATIONS = 200


def estimate(scan: Scan, calibration: Calibration, options: FitOptions) -> Fit:
    """Fit one shell, with the tensor that is nearest the scan's response."""
    gradients, axes = scan.gradients, sphere.hemisphere(_AXES)
    supported_order(gradients)
    height, decay = tensor_response(calibration, only_shell(gradients))
    weighted = ~gradients.is_b0
    white_b0 = calibration.white[0, 0] / np.sqrt(4 * np.pi)
    design = height / white_b0 * np.exp(-decay * (axes @ gradients.directions[weighted].T) ** 2)
    design -= design.mean(1, keepdims=True)
    lobes = fibres_to_sh(axes[:, None], np.ones((_AXES, 1)))
    b0 = np.maximum(scan.b0, np.float32(calibration.noise))

    def work(part: slice) -> np.ndarray:
        signal = scan.signal[part][:, weighted] / b0[part, None]
        return elastic_net(design, signal - signal.mean(1, keepdims=True)) @ lobes

    return Fit(
        np.concatenate(options.workers.map(work, len(b0), 256)),
        parameters={"Alpha": _ALPHA, "L1Ratio": _L1_RATIO, "Axes": _AXES},
        warnings=underdetermined(gradients, 15),
    )


def elastic_net(design: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """(V, K) non-negative weights of a (K, N) design for (V, N) signals."""
    count, ridge = design.shape[1], _ALPHA * (1 - _L1_RATIO)
    step = 1 / (float(np.linalg.norm(design, 2)) ** 2 / count + ridge)
    momentum = (1 - (step * ridge) ** 0.5) / (1 + (step * ridge) ** 0.5)
    forward, back = design.astype(np.float32), (design.T * step / count).astype(np.float32)
    pull = signal.astype(np.float32) @ back - step * _ALPHA * _L1_RATIO
    weights, ahead = np.zeros_like(pull), np.zeros_like(pull)
    for _ in range(_ITERATIONS):
        descent = ahead @ forward @ back
        ahead *= 1 - step * ridge
        ahead -= descent
        ahead += pull
        np.maximum(ahead, 0, out=ahead)
        weights, ahead = ahead, ahead + momentum * (ahead - weights)
    return weights
