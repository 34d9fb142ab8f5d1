"""The files from which a run's field can be estimated."""

from dataclasses import dataclass
from pathlib import Path

from fodbids.correction.susceptibility.field import Encoding


@dataclass(frozen=True)
class Opposed:
    """An echo-planar image whose phase encoding is opposite to the scan's.

    Attributes
    ----------
    bval : tells which volumes are unweighted; without it, the brightest.
    note : what had to be assumed.
    """

    image: Path
    encoding: Encoding
    bval: Path | None = None
    note: str | None = None

    @property
    def images(self) -> tuple[Path, ...]:
        """The images that hold the field."""
        return (self.image,)


@dataclass(frozen=True)
class OpposedPair:
    """Two echo-planar images that are opposed to each other, on another axis than the scan's."""

    first: Opposed
    second: Opposed

    @property
    def images(self) -> tuple[Path, ...]:
        """The images that hold the field."""
        return (self.first.image, self.second.image)


@dataclass(frozen=True)
class GradientEcho:
    """A field map, a phase difference, or the phases of two echoes.

    Attributes
    ----------
    seconds : the time between the echoes, or None if the image is a field map.
    hertz : what one unit of a field map is.
    """

    images: tuple[Path, ...]
    magnitude: Path | None = None
    seconds: float | None = None
    hertz: float = 1.0


Candidate = Opposed | OpposedPair | GradientEcho


@dataclass(frozen=True)
class Sources:
    """What a dataset offers for one run.

    Attributes
    ----------
    encoding : the run's own.
    candidates : the best first.
    files : every file on which the result depends, sidecars included.
    missing : if there is no candidate, a sentence that says what was lacking.
    warnings : on images that were meant for the run but cannot serve it.
    """

    encoding: Encoding | None = None
    candidates: tuple[Candidate, ...] = ()
    files: tuple[Path, ...] = ()
    missing: str | None = None
    warnings: tuple[str, ...] = ()
