"""The diffusion tensor, as one lobe on its principal axis whose height is the FA."""

import numpy as np

from fodbids.core.calibration import Calibration
from fodbids.core.scan import Scan
from fodbids.core.tensor import fit_tensors
from fodbids.estimators.contract import Fit, FitOptions
from fodbids.estimators.lobes import LOBE_HEIGHT, fibres_to_sh
from fodbids.estimators.support import supported_order


def estimate(scan: Scan, calibration: Calibration, options: FitOptions) -> Fit:
    """Weighted least squares, with maps of FA and of mean, axial and radial diffusivity."""
    supported_order(scan.gradients)

    def work(part: slice) -> tuple[np.ndarray, ...]:
        tensors = fit_tensors(scan.signal[part], scan.gradients)
        sh = fibres_to_sh(tensors.axis[:, None], tensors.fa[:, None] / LOBE_HEIGHT)
        values = tensors.eigenvalues
        return sh, tensors.fa, tensors.md, values[:, 0], values[:, 1:].mean(1)

    parts = zip(*options.workers.map(work, len(scan.signal)), strict=True)
    sh, *maps = (np.concatenate(part, dtype=np.float32) for part in parts)
    return Fit(sh, dict(zip(("fa", "md", "ad", "rd"), maps, strict=True)), {"FitMethod": "wls"})
