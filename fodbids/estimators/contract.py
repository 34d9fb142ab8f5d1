"""What every estimator is given and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fodbids.core.calibration import Calibration
from fodbids.core.parallel import Workers
from fodbids.core.scan import Scan


@dataclass(frozen=True, eq=False)
class Weights:
    """A trained network: the registry name it serves, its arrays, and JSON-ready facts on it."""

    model: str
    arrays: Mapping[str, np.ndarray]
    card: Mapping[str, Any]


@dataclass(frozen=True)
class FitOptions:
    """One seed gives one result, whatever the workers. Learned estimators need `weights`."""

    workers: Workers = Workers()
    seed: int = 0
    weights: Weights | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate for the V voxels of a scan.

    Attributes
    ----------
    sh : (V, C) finite float32 fODF, MRtrix3 basis, world frame. A single fibre in white matter
        peaks well above tckgen's default cutoff of 0.1.
    maps : further (V,) or (V, K) images, by their BIDS `param` label.
    parameters : JSON-ready settings for the sidecar.
    warnings : sentences for the user.
    cones : if the estimator knows its own error, a function from the (V, K, 3) peaks of `sh`
        to the (V, K) half-angles in degrees of their 90 % cones, 0 where there is no peak.
    """

    sh: np.ndarray
    maps: Mapping[str, np.ndarray] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    cones: Callable[[np.ndarray], np.ndarray] | None = None


Estimator = Callable[[Scan, Calibration, FitOptions], Fit]
"""The calibration covers at least the scan's shells. An unsuitable scan raises `InputError`."""
