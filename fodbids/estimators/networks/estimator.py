"""Apply a trained single-shell network to a scan."""

import numpy as np

from fodbids.core.calibration import Calibration
from fodbids.core.scan import Scan
from fodbids.errors import InputError
from fodbids.estimators.contract import Fit, FitOptions, Weights
from fodbids.estimators.networks import encoding
from fodbids.estimators.networks.design import Design, TrainedOn, check_shell


def estimate(scan: Scan, calibration: Calibration, options: FitOptions) -> Fit:
    """Predict each fODF's shape with `options.weights`, then fit its size to the signal."""
    weights = options.weights
    if weights is None:
        raise InputError("this estimator needs trained weights; make them with `fodbids train`")
    check_shell(weights, scan.gradients)
    from fodbids.estimators.networks.layers import forward, limit_threads, tf

    limit_threads(options.workers)
    design, weighted = Design.of(weights), ~scan.gradients.is_b0
    attenuation = encoding.attenuation(scan)
    encoder = encoding.encoder(design, scan.gradients.directions[weighted])
    footprints = encoding.footprints(design, scan.mask, scan.affine)
    convolution = calibration.convolution(scan.gradients)[weighted]
    arrays = {name: tf.constant(weights.arrays[name], tf.float32) for name in design.shapes()}
    network = tf.function(lambda x: forward(design, arrays, x), autograph=False)
    predict = network.get_concrete_function(
        tf.TensorSpec([None, footprints.shape[1], encoder.shape[1]])
    )

    def fit(part: slice) -> np.ndarray:
        inputs = encoding.inputs(attenuation, footprints[part], encoder)
        shape = encoding.to_sh(design, predict(tf.constant(inputs)).numpy())
        return shape * _size(shape, scan.signal[part][:, weighted], convolution, calibration.noise)

    return Fit(
        np.concatenate(options.workers.map(fit, len(footprints))).astype(np.float32),
        parameters={"Design": weights.card["design"], "TrainingData": weights.card["data"]},
        warnings=_warnings(weights, int(weighted.sum()), calibration),
    )


def _size(
    shape: np.ndarray, signal: np.ndarray, convolution: np.ndarray, noise: float
) -> np.ndarray:
    """(V, 1) factors that best explain how the signal varies with direction.

    The networks only know white matter, and give every voxel fibres of the same total. This
    shrinks those of isotropic tissue, so that tracking stops there, and keeps every shape.
    No fODF is made much larger than its voxel's mean signal allows.
    """
    predicted = shape @ convolution.T
    mean = predicted.mean(1, keepdims=True)
    varying = predicted - mean
    length = np.maximum(np.linalg.norm(varying, axis=1), 1e-30)
    explained = (varying * signal).sum(1) / length
    # A network finds about two standard deviations' worth of fibres in noise alone.
    best = explained / length * (explained / np.hypot(explained, 2 * noise)) ** 2
    largest = 1.5 * signal.mean(1) / np.where(mean[:, 0] > 0, mean[:, 0], np.inf)
    return np.maximum(np.minimum(best, largest), 0)[:, None]


def _warnings(weights: Weights, directions: int, calibration: Calibration) -> tuple[str, ...]:
    data, found = TrainedOn.of(weights), []
    if directions < 0.6 * data.directions:
        found.append(
            f"The {weights.model} network was trained on {data.directions} directions but this "
            f"scan has {directions}: expect spurious peaks."
        )
    if not 1 / 3 < calibration.diffusivities[0] / data.axial_diffusivity < 3:
        found.append(
            f"The {weights.model} network was trained on tissue with an axial diffusivity of "
            f"{data.axial_diffusivity:.1e} mm²/s but this scan has "
            f"{calibration.diffusivities[0]:.1e}: its fODFs may be wrong."
        )
    return tuple(found)
