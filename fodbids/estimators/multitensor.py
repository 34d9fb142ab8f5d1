"""Multi-tensor fitting, with the number of fibres chosen by the .632 bootstrap estimate of the
prediction error (Scherrer et al. 2013)."""

import numpy as np

from fodbids.core.calibration import Calibration
from fodbids.core.scan import Scan
from fodbids.estimators.contract import Fit, FitOptions
from fodbids.estimators.fascicles import MOST_FIBRES, fibres_supported, nested_fits
from fodbids.estimators.lobes import fibres_to_sh, tensor_response
from fodbids.estimators.support import only_shell, supported_order, underdetermined

_REPLICATES = 24
_STANDARD_ERRORS = 1.5


def estimate(scan: Scan, calibration: Calibration, options: FitOptions) -> Fit:
    """A first fibre must lower the prediction error, and further ones must lower it clearly."""
    gradients = scan.gradients
    supported_order(gradients)
    height, decay = tensor_response(calibration, only_shell(gradients))
    weighted = ~gradients.is_b0
    directions = gradients.directions[weighted].astype(np.float32)
    count, most = len(directions), fibres_supported(len(directions))
    rng = np.random.default_rng(options.seed)
    draws = rng.multinomial(count, np.full(count, 1 / count), _REPLICATES).astype(np.float32)

    def work(part: slice) -> tuple[np.ndarray, np.ndarray]:
        signal = scan.signal[part][:, weighted] / height
        axes = np.zeros((len(signal), most, 3), np.float32)
        weights = np.zeros((len(signal), most), np.float32)
        for fibres, fit in enumerate(nested_fits(signal, directions, decay, most)):
            residual = signal - fit.signal(directions, decay)
            error = _prediction_error(fit.jacobian(directions, decay), residual, draws)
            if not fibres:
                kept = error
                continue
            gain = kept - error
            margin = _STANDARD_ERRORS * gain.std(1) / np.sqrt(count) if fibres > 1 else 0
            better = gain.mean(1) > margin + 1e-8
            kept[better] = error[better]
            axes[better, :fibres], weights[better, :fibres] = fit.axes[better], fit.weights[better]
        return fibres_to_sh(axes, weights), (weights > 0).sum(1, dtype=np.float32)

    parts = zip(*options.workers.map(work, len(scan.signal), 512), strict=True)
    sh, fibres = map(np.concatenate, parts)
    return Fit(
        sh,
        maps={"nfibres": fibres},
        parameters={"FitMethod": "nlls", "MaximumFibres": most, "Replicates": _REPLICATES},
        warnings=underdetermined(gradients, 2 * (3 * MOST_FIBRES + 1)),
    )


def _prediction_error(jacobian: np.ndarray, residual: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """(V, N) squared error to expect on a new measurement in each direction.

    `draws` (B, N) counts how often a replicate holds each direction. A replicate is refitted by
    one Gauss-Newton step from the full fit, and tested on the directions it lacks.
    """
    voxels, size, count = jacobian.shape
    products = (jacobian[:, :, None] * jacobian[:, None]).reshape(voxels, -1, count)
    normal = (draws @ products.swapaxes(1, 2)).reshape(voxels, -1, size, size)
    diagonal = np.arange(size)
    normal[..., diagonal, diagonal] = 1.001 * normal[..., diagonal, diagonal] + 1e-8
    slope = draws @ (jacobian * residual[:, None]).swapaxes(1, 2)
    errors = (residual[:, None] - np.linalg.solve(normal, slope[..., None])[..., 0] @ jacobian) ** 2
    absent = (draws == 0).astype(np.float32)
    unseen = np.einsum("vbn,bn->vn", errors, absent / np.maximum(absent.sum(0), 1))
    return 0.368 * residual**2 + 0.632 * unseen
