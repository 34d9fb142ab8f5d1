"""The files of one diffusion scan, and the list of scans found in a dataset."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Run:
    """Where one scan is. Nothing has been checked beyond its being long enough to fit.

    Attributes
    ----------
    source : the stem of its outputs' names: every entity but `desc`, such as `sub-1_dir-AP`.
    subject, session : labels without their prefix.
    world_table : an MRtrix3 `.b` table, which outranks `bvec`.
    convention : the frame of `bvec`, one of `core.frames.CONVENTIONS`.
    mask : the brain mask that a preprocessing pipeline left.
    confounds : that pipeline's record of the head's motion.
    sidecars : the JSON files that apply, the most general first.
    dataset : the top folder of the dataset that holds it.
    merged : further runs whose volumes follow this one's.
    problem : why reading it will fail, if the layout alone shows that.
    notes : warnings that the layout gives cause for.
    """

    dwi: Path
    source: str
    subject: str
    session: str | None = None
    bval: Path | None = None
    bvec: Path | None = None
    world_table: Path | None = None
    convention: str = "fsl"
    mask: Path | None = None
    sidecars: tuple[Path, ...] = ()
    preprocessed: bool = False
    dataset: Path | None = None
    merged: tuple["Run", ...] = ()
    problem: str | None = None
    notes: tuple[str, ...] = ()
    confounds: Path | None = None

    @property
    def parts(self) -> tuple["Run", ...]:
        """This run and those merged into it."""
        return (self, *self.merged)

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that reading the run may open."""
        own = (self.dwi, self.bval, self.bvec, self.world_table, self.mask, self.confounds)
        merged = (path for run in self.merged for path in run.files)
        return (*filter(None, own), *self.sidecars, *merged)


@dataclass(frozen=True)
class Skipped:
    """A diffusion image that is left out, and why."""

    path: Path
    subject: str
    reason: str


@dataclass(frozen=True)
class Runs:
    """Every diffusion image of the requested subjects is in one of these two lists."""

    used: tuple[Run, ...]
    skipped: tuple[Skipped, ...]


def stem(pairs: dict[str, str]) -> str:
    """Join BIDS entities into the start of a file name."""
    return "_".join(f"{key}-{value}" for key, value in pairs.items())
