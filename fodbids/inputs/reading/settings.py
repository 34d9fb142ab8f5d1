"""The options that decide how a scan is read."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path

import numpy as np

from fodbids.core.frames import CONVENTIONS
from fodbids.core.shells import B0_THRESHOLD, SHELL_TOLERANCE, TENSOR_DIRECTIONS
from fodbids.errors import InputError
from fodbids.inputs.checks.weighting import SCALINGS

BVEC_CONVENTIONS = ("auto", *CONVENTIONS)


@dataclass(frozen=True)
class ReadSettings:
    """How to read a scan.

    Attributes
    ----------
    shells : b-values to use; none means every shell that is not tiny.
    shell_tolerance : how far a volume's b-value may be from a requested one.
    b0_threshold : volumes at or below this b-value are references.
    mask : replaces a pipeline's mask and the estimated one; any grid in the scan's space.
    bvec_convention : one of `BVEC_CONVENTIONS`.
    bvalue_scaling : auto, yes or no: multiply b by the squared length of its vector.
    correct_gradients : apply the flip or swap that a failed gradient check finds.
    directions : keep only this many well-spread directions per shell.
    """

    shells: tuple[float, ...] = ()
    shell_tolerance: float = SHELL_TOLERANCE
    b0_threshold: float = B0_THRESHOLD
    mask: Path | None = None
    bvec_convention: str = "auto"
    bvalue_scaling: str = "auto"
    correct_gradients: bool = False
    directions: int | None = None

    def __post_init__(self) -> None:
        # A caller in Python may give one shell as a number, or several in any container.
        wanted = np.ravel(np.array(() if self.shells is None else self.shells, object)).tolist()
        object.__setattr__(self, "shells", tuple(wanted))
        for flag, value in (
            ("--shell-tolerance", self.shell_tolerance),
            ("--b0-threshold", self.b0_threshold),
            *(("--shell", b) for b in self.shells),
        ):
            if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise InputError(f"{flag} must be zero or a positive number, not {value}")
        for flag, choice, choices in (
            ("--bvec-convention", self.bvec_convention, BVEC_CONVENTIONS),
            ("--bvalue-scaling", self.bvalue_scaling, SCALINGS),
        ):
            if choice not in choices:
                raise InputError(f"{flag} must be one of {', '.join(choices)}, not {choice!r}")
        if self.directions is not None and not (
            isinstance(self.directions, Integral) and self.directions >= TENSOR_DIRECTIONS
        ):
            raise InputError(
                f"--directions must be at least {TENSOR_DIRECTIONS}, and a whole number"
            )
