"""DIPY's generalised q-sampling imaging (Yeh et al. 2010), which needs no shells.

This is its r²-weighted form, GQI2. Like the q-ball family it gives a diffusion ODF, so each
voxel's minimum is taken off and the single-fibre response is scaled to peak at 1.
"""

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.reconst.gqi import GeneralizedQSamplingFit, GeneralizedQSamplingModel

from fodbids.core import harmonics, sphere
from fodbids.core.calibration import Calibration
from fodbids.core.scan import Scan
from fodbids.estimators.contract import Fit, FitOptions
from fodbids.estimators.support import supported_order, underdetermined

_SAMPLING_LENGTH = 1.2  # DIPY's default, in diffusion distances of free water
_LIVING = 1.7e-3  # mm^2/s along a fibre, for which that length is meant


def estimate(scan: Scan, calibration: Calibration, options: FitOptions) -> Fit:
    """The ODF is linear in the signal, so DIPY is asked once for that of each volume."""
    gradients, axes = scan.gradients, sphere.hemisphere(300)
    supported_order(gradients)
    octaves = np.log2(max(calibration.diffusivities[0], 1e-5) / _LIVING)
    length = _SAMPLING_LENGTH * (2 ** (round(octaves) / 2) if abs(octaves) > 1.5 else 1)
    bvals = gradients.bvals * ~gradients.is_b0
    table = gradient_table(bvals, bvecs=gradients.directions, b0_threshold=0)
    model = GeneralizedQSamplingModel(table, method="gqi2", sampling_length=length)
    sampling = GeneralizedQSamplingFit(model, np.eye(len(bvals))).odf(Sphere(xyz=axes))
    to_sh = harmonics.fit_matrix(axes, harmonics.DEFAULT_ORDER).T

    def odf(signal: np.ndarray) -> np.ndarray:
        amplitudes = signal @ sampling
        return amplitudes - amplitudes.min(1, keepdims=True)

    response = harmonics.basis(axes[::10]) @ calibration.convolution(gradients).T
    scale = 1 / max(odf(response).max(1).mean(), 1e-30)
    parts = options.workers.map(
        lambda part: (odf(scan.signal[part]) @ to_sh * scale).astype(np.float32), len(scan.signal)
    )
    return Fit(
        np.concatenate(parts),
        parameters={"Method": "gqi2", "SamplingLength": length},
        warnings=underdetermined(gradients, harmonics.coefficient_count(4)),
    )
