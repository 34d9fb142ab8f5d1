"""Fibre orientation distributions from diffusion MRI: a BIDS App, and `fodbids.fit`."""

import os
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from fodbids import moved
from fodbids.errors import InputError

if TYPE_CHECKING:
    from fodbids.api.bundle_result import BundleResult
    from fodbids.api.compare import ComparisonResult, compare
    from fodbids.api.correct import CorrectionResult, correct
    from fodbids.api.fit import fit
    from fodbids.api.harmonize import Harmonization, harmonize, load_harmonization
    from fodbids.api.norms import Norm, NormResult, fit_norm, load_norm
    from fodbids.api.result import FitResult

__version__ = "0.5.1"
__all__ = [
    "BundleResult",
    "ComparisonResult",
    "CorrectionResult",
    "FitResult",
    "Harmonization",
    "InputError",
    "Norm",
    "NormResult",
    "compare",
    "correct",
    "fit",
    "fit_norm",
    "harmonize",
    "load_harmonization",
    "load_norm",
]

_LAZY = {
    "BundleResult": "bundle_result",
    "ComparisonResult": "compare",
    "compare": "compare",
    "CorrectionResult": "correct",
    "FitResult": "result",
    "correct": "correct",
    "fit": "fit",
    **dict.fromkeys(("Harmonization", "harmonize", "load_harmonization"), "harmonize"),
    **dict.fromkeys(("Norm", "NormResult", "fit_norm", "load_norm"), "norms"),
}
"""The module in `api` of each name that needs numerical libraries."""

# nipype contacts a server on first use unless these are set before it is imported.
os.environ["NIPYPE_NO_ET"] = "1"
os.environ["NO_ET"] = "1"

moved.install()


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return resolve_name(f"{__name__}.api.{_LAZY[name]}:{name}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
