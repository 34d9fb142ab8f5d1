"""What all models of a scan share: its mask, its tensor maps and its calibration."""

from pathlib import Path
from typing import Any

import numpy as np

from fodbids.core.calibration import Calibration, calibrate
from fodbids.core.parallel import Workers
from fodbids.core.scan import Scan
from fodbids.core.tensor import Tensors, fit_tensors, tensor_shells
from fodbids.io import sidecars
from fodbids.io.derivatives import MaskedImage
from fodbids.io.naming import RunNames
from fodbids.io.responses import apply_response


def scan_images(names: RunNames, scan: Scan) -> dict[str, MaskedImage]:
    """The `mask` and the mean `b0`."""
    mask = {"Type": "Brain", "Description": "The voxels that were fitted"}
    return {
        "mask": MaskedImage(names.mask, np.ones(len(scan.signal), bool), mask),
        "b0": MaskedImage(names.reference, scan.b0, {"Description": "Mean b=0 signal in the mask"}),
    }


def tensor_images(names: RunNames, scan: Scan, workers: Workers) -> dict[str, MaskedImage]:
    """`fa`, `md`, `ad`, `rd` and the principal axis `v1`, from the low shells."""
    shells = tensor_shells(scan.gradients)
    volumes = np.isin(scan.gradients.shells, (0, *shells))
    gradients = scan.gradients.take(volumes)
    parts = workers.map(
        lambda part: fit_tensors(scan.signal[part, volumes], gradients), len(scan.signal), 8192
    )
    tensors = Tensors(
        np.concatenate([part.eigenvalues for part in parts]),
        np.concatenate([part.axis for part in parts]),
    )
    parameters = {"FitMethod": "wls", "Shells": list(shells)}
    about = {"Model": {"Description": "the diffusion tensor", "Parameters": parameters}}
    axial, radial = tensors.eigenvalues[:, 0], tensors.eigenvalues[:, 1:].mean(1)
    scalars = {"fa": tensors.fa, "md": tensors.md, "ad": axial, "rd": radial}
    described = {
        **{p: (v, sidecars.scalar_sidecar(p, v)) for p, v in scalars.items()},
        "v1": (tensors.axis, sidecars.vector_sidecar("Principal axis of the tensor", unit=True)),
    }
    return {
        param: MaskedImage(names.tensor_map(param), values, sidecar | about)
        for param, (values, sidecar) in described.items()
    }


def calibrate_scan(scan: Scan, response: Path | None) -> tuple[Calibration, dict[str, Any]]:
    """A scan's calibration, with any supplied single-fibre response, and its QC entry."""
    calibration = calibrate(scan)
    facts: dict[str, Any] = {
        "SNR": round(calibration.snr, 2),
        "Noise": calibration.noise,
        "AxialDiffusivity": calibration.diffusivities[0],
        "RadialDiffusivity": calibration.diffusivities[1],
    }
    if response:
        calibration = apply_response(response, calibration)
        facts["ResponseFile"] = response.name
    return calibration, facts | {"ResponseVoxels": calibration.voxels}
