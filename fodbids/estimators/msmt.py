"""Multi-shell, multi-tissue constrained spherical deconvolution (Jeurissen et al. 2014).

The quadratic programme is solved by the alternating direction method of multipliers. All voxels
share its one matrix inverse, so an iteration is two matrix products.
"""

import numpy as np
from scipy.linalg import block_diag

from fodbids.core import harmonics, sphere
from fodbids.core.calibration import Calibration
from fodbids.core.scan import Scan
from fodbids.estimators.contract import Fit, FitOptions
from fodbids.estimators.support import supported_order, underdetermined

_DIRECTIONS = 300
_ITERATIONS = 150
_STIFFNESS = 0.015
_RELAXATION = 1.8


def estimate(scan: Scan, calibration: Calibration, options: FitOptions) -> Fit:
    """White matter, fluid and, given two shells or more, grey matter."""
    gradients = scan.gradients
    supported_order(gradients)
    tissues = {"gm": calibration.grey, "csf": calibration.fluid}
    if len(gradients.weighted_shells) == 1:
        del tissues["gm"]
    white = calibration.convolution(gradients)
    isotropic = gradients.interpolation(calibration.shells) @ np.column_stack([*tissues.values()])
    size, unit = white.shape[1], float(np.linalg.norm(white[~gradients.is_b0, 0]))
    design = np.column_stack([white, isotropic]) / unit
    sampling = harmonics.basis(sphere.hemisphere(_DIRECTIONS)) * np.sqrt(4 * np.pi / _DIRECTIONS)
    bounds = block_diag(sampling, np.eye(len(tissues)))
    inverse = np.linalg.pinv(design.T @ design + _STIFFNESS * bounds.T @ bounds, 1e-12)
    from_signal = (design @ inverse).astype(np.float32)
    from_slack = (_STIFFNESS * bounds @ inverse).astype(np.float32)
    to_amplitudes = (_RELAXATION * bounds.T).astype(np.float32)
    solution = np.empty((len(scan.signal), design.shape[1]), np.float32)

    def work(part: slice) -> None:
        free = scan.signal[part] / unit @ from_signal
        # The positive part of `state` is the feasible amplitudes, the rest their multipliers.
        state = np.zeros((len(free), len(bounds)), np.float32)
        for _ in range(_ITERATIONS):
            reflected = np.abs(state)
            x = free + reflected @ from_slack
            reflected *= _RELAXATION / 2
            state *= 1 - _RELAXATION / 2
            state -= reflected
            state += x @ to_amplitudes
        solution[part] = x

    options.workers.map(work, len(solution), 256)
    fractions = np.float32(np.sqrt(4 * np.pi)) * np.maximum(solution[:, size:], 0)
    return Fit(
        np.ascontiguousarray(solution[:, :size]),
        maps=dict(zip(tissues, fractions.T, strict=True)),
        parameters={"Tissues": ["wm", *tissues], "ConstraintDirections": _DIRECTIONS},
        warnings=underdetermined(gradients, size),
    )
