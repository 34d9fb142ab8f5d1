"""The types of the Python interface's arguments, and their checks."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Literal, Protocol, TypedDict

from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike, NDArray

from fodbids.allocation import allocated_cpus
from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.inputs.reading.settings import ReadSettings
from fodbids.microstructure.settings import MicrostructureSettings
from fodbids.settings import CorrectionSettings, require_choice

PathLike = str | os.PathLike[str]
ImageLike = PathLike | SpatialImage | NDArray

_KEYWORDS = {
    "shell": "shells",
    "models": "model",
    "anat": "anat",
    "maps": "maps",
    "use-syn-sdc": "use_syn_sdc",
    **{
        name.replace("_", "-"): name
        for name in (*ReadSettings.__dataclass_fields__, "model_file", "response")
    },
}
_FLAG = re.compile(r"--([a-z][a-z0-9-]*[a-z])((?: \d+(?:\.\d+)?)+| (?:yes|no|csd)\b)?")


class GradientTable(Protocol):
    """What is used of DIPY's class of that name."""

    @property
    def bvals(self) -> NDArray: ...

    @property
    def bvecs(self) -> NDArray: ...


class Reading(TypedDict, total=False):
    """The keywords that decide how a scan is read; see `ReadSettings`."""

    shells: float | Sequence[float] | NDArray
    shell_tolerance: float
    b0_threshold: float
    bvec_convention: Literal["auto", "fsl", "voxel", "world"]
    bvalue_scaling: Literal["auto", "yes", "no"]
    correct_gradients: bool
    directions: int | None


def read_settings(
    reading: Reading, table: PathLike | ArrayLike | GradientTable = ()
) -> ReadSettings:
    """The settings of these keywords. A gradient table's b=0 threshold is the default."""
    threshold = getattr(table, "b0_threshold", ReadSettings.b0_threshold)
    return ReadSettings(**{"b0_threshold": threshold, **reading})  # type: ignore[arg-type]


def workers_for(nprocs: int | None) -> Workers:
    """None and -1 mean every allocated CPU."""
    if nprocs is not None and not (isinstance(nprocs, Integral) and nprocs >= -1):
        raise InputError(
            f"nprocs must be a positive integer, or None or -1 for all, not {nprocs!r}"
        )
    return Workers(int(nprocs) if nprocs and nprocs > 0 else allocated_cpus())


def in_keywords(message: str) -> str:
    """A message whose advice names keywords, where it named the command's flags."""

    def keyword(match: re.Match[str]) -> str:
        if not (name := _KEYWORDS.get(match[1])):
            return match[0]
        words = [word if word[0].isdigit() else repr(word) for word in (match[2] or "").split()]
        if name == "correct_gradients":
            words = ["True"]
        value = f"[{', '.join(words)}]" if name == "shells" else "".join(words)
        return f"{name}={value}" if words else name

    return _FLAG.sub(keyword, message)


@contextmanager
def advising_keywords() -> Iterator[None]:
    """Put the message of an `InputError` `in_keywords`."""
    try:
        yield
    except InputError as error:
        error.args = (in_keywords(str(error)),)
        raise


def correction_settings(
    ignore: Sequence[str], use_syn_sdc: bool | str, denoise_method: str, unringing_method: str
) -> CorrectionSettings:
    """From the keywords that are named after the flags."""
    if isinstance(use_syn_sdc, str):
        require_choice("use_syn_sdc", use_syn_sdc, ("error", "warn"))
    return CorrectionSettings(
        ignore=(ignore,) if isinstance(ignore, str) else tuple(ignore),
        denoise=denoise_method,
        unring=unringing_method,
        syn_sdc=use_syn_sdc if isinstance(use_syn_sdc, str) else "error" if use_syn_sdc else None,
    )


def microstructure_settings(
    models: bool | Sequence[str], neurite: float, water: float
) -> MicrostructureSettings:
    """Likewise. True asks for all models."""
    named = () if isinstance(models, bool) else (models,) if isinstance(models, str) else models
    return MicrostructureSettings(tuple(named or ()) if models else None, neurite, water)
