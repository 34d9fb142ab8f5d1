"""JSON metadata of the derivatives, after the BEP016 and BEP046 drafts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fodbids.core import harmonics

_WORLD = {"EncodingAxis": 3, "Reference": "xyz"}
_PARAMETERS = {
    "fa": ("Fractional anisotropy", None),
    "md": ("Mean diffusivity", "mm^2/s"),
    "odi": ("Orientation dispersion index of the strongest lobe; 0 where there is none", None),
    "uncertainty": ("Half-angle of the 90 % cone of each peak; 0 where there is none", "degrees"),
    "gm": ("Grey-matter signal fraction", None),
    "csf": ("Fluid signal fraction", None),
}


def fod_sidecar(sh: np.ndarray) -> dict[str, Any]:
    """For (..., coefficients) fODFs."""
    return {
        "Description": "Fibre orientation distribution. The basis is DIPY's tournier07 with "
        "legacy=False.",
        "OrientationEncoding": {
            "Type": "sh",
            **_WORLD,
            "SphericalHarmonicBasis": "mrtrix3",
            "SphericalHarmonicDegree": harmonics.order_of(sh.shape[-1]),
        },
    }


def vector_sidecar(description: str, *, unit: bool = False) -> dict[str, Any]:
    """For world-frame vectors, three volumes to each."""
    encoding = {"Type": "unit3vector" if unit else "3vector", **_WORLD, "FillValue": 0}
    return {"Description": description, "OrientationEncoding": encoding}


def peaks_sidecar(method: str) -> dict[str, Any]:
    """For the peaks that `method` found."""
    description = "Fibre directions, strongest first. Length is the fODF's amplitude."
    return {**vector_sidecar(description), "PeakMethod": method}


def scalar_sidecar(param: str, values: np.ndarray) -> dict[str, Any]:
    """For (V,) or (V, K) values without direction."""
    description, units = _PARAMETERS.get(param, (f"The model's parameter '{param}'", None))
    sidecar: dict[str, Any] = {"Description": description}
    if units:
        sidecar["Units"] = units
    if values.ndim > 1:
        sidecar["OrientationEncoding"] = {"Type": "scalar", "EncodingAxis": 3}
    return sidecar


def tractogram_sidecar(
    method: str, rules: Mapping[str, Any], *, fod: str, peaks: str, mask: str
) -> dict[str, Any]:
    """For streamlines traced under `rules` through the images with these BIDS URIs."""

    def pick(*keys: str) -> dict[str, Any]:
        return {key: rules[key] for key in keys}

    return {
        "Sources": [fod, peaks, mask],
        "StreamlineSeeding": {"Sources": [{"Type": "random", "Source": peaks}]},
        "StreamlinePropagation": {
            "Algorithm": {"Name": method},
            "Source": peaks if method == "eudx" else fod,
            "Interpolation": "polynomial",
            "InterpolationOrder": 1,
            **pick("StepSize", "AnglePerStep"),
        },
        "StreamlineTermination": {"Mask": mask, **pick("AmplitudeCutoff", "MaximumLength")},
        "StreamlineAcceptanceCriteria": pick("MinimumLength"),
    }
