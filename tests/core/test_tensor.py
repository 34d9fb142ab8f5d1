import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

from fodbids.core.tensor import fit_tensors


def test_noisy_tensors_are_dipys(phantom):
    gradients = phantom.scan.gradients
    signal = np.resize(phantom.scan.signal, (2100, len(gradients.bvals))).astype(float)
    signal = np.maximum(signal, 2e-3 * signal.max(1, keepdims=True))
    theirs = TensorModel(gradient_table(gradients.bvals, bvecs=gradients.directions)).fit(signal)
    np.testing.assert_allclose(fit_tensors(signal, gradients).eigenvalues, theirs.evals, atol=1e-8)


def test_too_few_directions_or_no_signal_still_give_numbers(phantom):
    signal = phantom.scan.signal[:50, :4] * (np.arange(50) > 0)[:, None]
    tensors = fit_tensors(signal, phantom.scan.gradients.take(np.arange(4)))
    assert np.isfinite(tensors.axis).all() and tensors.eigenvalues.max() < 0.01
