"""DIPY's q-ball family: the Funk-Radon transform (Descoteaux et al. 2007), the constant solid
angle ODF (Aganj et al. 2010) and the orientation probability density (Tristán-Vega et al. 2009).

These are diffusion ODFs, which stand on a large isotropic floor. So that one peak threshold and
one tracking cutoff serve all models, each voxel's minimum, which for the probability density
is negative at high b, is taken off, and the image is scaled so that the single-fibre response
peaks at 1.
"""

import warnings
from functools import partial

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.reconst.shm import CsaOdfModel, OpdtModel, QballBaseModel, QballModel

from fodbids.core import harmonics, sphere
from fodbids.core.calibration import Calibration
from fodbids.core.scan import Scan
from fodbids.estimators.contract import Fit, FitOptions
from fodbids.estimators.support import only_shell, supported_order

_SMOOTHING = 0.006


def _estimate(
    kind: type[QballBaseModel], scan: Scan, calibration: Calibration, options: FitOptions
) -> Fit:
    gradients, axes = scan.gradients, sphere.hemisphere(300)
    only_shell(gradients)
    order = supported_order(gradients)
    table = gradient_table(gradients.shells, bvecs=gradients.directions, b0_threshold=0)
    with warnings.catch_warnings():
        # DIPY warns of its own legacy basis, which is left behind by sampling the ODF.
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        model = kind(table, order, smooth=_SMOOTHING, assume_normed=True)
        sampling = model.sampling_matrix(Sphere(xyz=axes)).T
    to_sh = harmonics.fit_matrix(axes, harmonics.DEFAULT_ORDER).T

    def odf(signal: np.ndarray) -> np.ndarray:
        b0 = np.maximum(signal[:, gradients.is_b0].mean(1, keepdims=True), 1e-30)
        amplitudes = model.fit(np.clip(signal / b0, 1e-3, 1)).shm_coeff @ sampling
        return amplitudes - amplitudes.min(1, keepdims=True)

    response = harmonics.basis(axes[::10]) @ calibration.convolution(gradients).T
    scale = 1 / max(odf(response).max(1).mean(), 1e-6)
    parts = options.workers.map(
        lambda part: (odf(scan.signal[part]) @ to_sh * scale).astype(np.float32), len(scan.signal)
    )
    coarse = f"The directions support SH order {order} only, which cannot show crossing fibres."
    return Fit(
        np.concatenate(parts),
        parameters={"FittedDegree": order, "Smoothing": _SMOOTHING},
        warnings=(coarse,) if order < 4 else (),
    )


estimate_qball = partial(_estimate, QballModel)
estimate_csa = partial(_estimate, CsaOdfModel)
estimate_opdf = partial(_estimate, OpdtModel)
