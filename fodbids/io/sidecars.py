"""JSON metadata of the derivatives, after the BEP016 and BEP046 drafts."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from fodbids.core import harmonics

_WORLD = {"EncodingAxis": 3, "Reference": "xyz"}
_PARAMETERS = {
    "fa": ("Fractional anisotropy", None),
    "md": ("Mean diffusivity", "mm^2/s"),
    "ad": ("Axial diffusivity: the tensor's largest eigenvalue", "mm^2/s"),
    "rd": ("Radial diffusivity: the mean of the tensor's other two eigenvalues", "mm^2/s"),
    "bias": ("Coil shading and the scan's scale: divide the fODF by it to compare people", None),
    "fdnorm": ("Normalised fibre density: the fODF's integral over the bias field", None),
    "odi": ("Orientation dispersion index of the strongest lobe; 0 where there is none", None),
    "uncertainty": ("Half-angle of the 90 % cone of each peak; 0 where there is none", "degrees"),
    "gm": ("Grey-matter signal fraction", None),
    "csf": ("CSF signal fraction", None),
    "residual": ("Misfit to the measured signal in units of noise; about 1 where explained", None),
}
_SHARES = {
    name: (f"Share of the voxel that is {tissue}; wm, gm and csf sum to 1", None)
    for name, tissue in (("wm", "white matter"), ("gm", "grey matter"), ("csf", "CSF"))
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


def scalar_sidecar(param: str, values: np.ndarray, beside: Collection[str] = ()) -> dict[str, Any]:
    """For (V,) or (V, K) values without direction; `beside` names all of the model's maps.

    Tissue maps are shares of the voxel if `wm` is among them, and signal fractions otherwise.
    """
    known = _PARAMETERS | _SHARES if "wm" in (param, *beside) else _PARAMETERS
    description, units = known.get(param, (f"The model's parameter '{param}'", None))
    sidecar: dict[str, Any] = {"Description": description}
    if units:
        sidecar["Units"] = units
    if values.ndim > 1:
        sidecar["OrientationEncoding"] = {"Type": "scalar", "EncodingAxis": 3}
    return sidecar


def tractogram_sidecar(
    method: str,
    rules: Mapping[str, Any],
    *,
    fod: str,
    peaks: str,
    mask: str,
    tissues: Sequence[str] = (),
) -> dict[str, Any]:
    """For streamlines traced under `rules` through the images with these BIDS URIs.

    `tissues` are the maps that decided where streamlines end, if any did.
    """

    def pick(*keys: str) -> dict[str, Any]:
        return {key: rules[key] for key in keys}

    def amplitude(source: str) -> list[dict[str, Any]]:
        return [
            {"Metric": "fODF amplitude", "Source": source, "Threshold": rules["AmplitudeCutoff"]}
        ]

    followed = peaks if method == "eudx" else fod
    anatomy = {"AnatomicalSegmentation": tissues[0]} if tissues else {}  # the draft takes one
    return {
        "Sources": [fod, peaks, mask, *tissues],
        "StreamlineSeeding": {
            "Sources": [{"Type": "Random", "Source": peaks, "Unidirectional": False}],
            "AcceptanceCriteria": amplitude(peaks),
        },
        "StreamlinePropagation": {
            "Algorithm": {"Name": method},
            "Source": followed,
            "Interpolation": "Linear",
            "InterpolationOrder": 0,  # the draft's value for linear interpolation
            **pick("StepSize", "AnglePerStep"),
        },
        "StreamlineTermination": {
            "Masks": [mask],
            "Anisotropy": amplitude(followed),
            **pick("AnglePerStep", "MaximumLength"),
            **anatomy,
        },
        "StreamlineAcceptanceCriteria": {**pick("MinimumLength", "MaximumLength"), **anatomy},
    }
