"""Everything a command was asked to do. Importing this loads no numerical library."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fodbids.errors import InputError
from fodbids.maps.patterns import MapPattern
from fodbids.microstructure.settings import MicrostructureSettings
from fodbids.norms.settings import NormSettings
from fodbids.statistics.settings import StatisticsSettings

DEFAULT_MODEL = "deep"
CORRECTIONS = ("motion", "eddy", "outliers", "drift", "fieldmaps")
DENOISERS, UNRINGERS = ("none", "mppca"), ("none", "gibbs")
ANATOMICAL_SPACES = ("T1w", "T2w", "anat")
PEAK_METHODS = ("maxima", "kmeans")
TRACKERS = ("eudx", "det", "prob", "none")
TRACT_FORMATS = ("tck", "trk", "trx")
BUNDLE_STREAMLINES = 2000


def require_choice(what: str, value: str, choices: Collection[str]) -> None:
    """Refuse a value that a caller in Python has misspelt."""
    if value not in choices:
        raise InputError(f"{what} must be one of {', '.join(choices)}, not {value!r}")


def anatomical_resolution(space: str) -> str:
    """What follows `res-` in an anatomical output space, if anything does."""
    names = "|".join(ANATOMICAL_SPACES)
    if not (
        found := re.fullmatch(rf"(?:{names})(?::res-(anat|(?=.*[1-9])\d+(?:[.p]\d+)?))?", space)
    ):
        raise InputError(
            f"output space {space!r} is not T1w, T1w:res-anat, or T1w with millimetres as in "
            "T1w:res-1.25"
        )
    return (found[1] or "").replace(".", "p")


@dataclass(frozen=True)
class CorrectionSettings:
    """Whether raw scans are corrected, and which of `CORRECTIONS` are left out.

    `syn_sdc` asks for distortion to be undone with an anatomical image where no field is measured.
    It says what happens if a run lacks what that needs: an `error`, or to `warn`.
    """

    enabled: bool = True
    ignore: tuple[str, ...] = ()
    denoise: str = "none"
    unring: str = "none"
    syn_sdc: str | None = None

    def __post_init__(self) -> None:
        for step in self.ignore:
            require_choice("a correction to ignore", step, CORRECTIONS)
        require_choice("the denoising method", self.denoise, DENOISERS)
        require_choice("the unringing method", self.unring, UNRINGERS)
        if not self.enabled and (self.syn_sdc or (self.denoise, self.unring) != ("none", "none")):
            raise InputError(
                "--use-syn-sdc, --denoise-method and --unringing-method are parts of the "
                "correction; in place of --no-correction, leave steps out with --ignore"
            )


@dataclass(frozen=True)
class PeakSettings:
    """How peaks are taken from an fODF: its `maxima` or by `kmeans`."""

    method: str = "maxima"
    count: int = 3
    threshold: float = 0.25

    def __post_init__(self) -> None:
        require_choice("the peak method", self.method, PEAK_METHODS)
        if self.count < 1 or not 0 <= self.threshold <= 1:
            raise InputError("the peak count must be 1 or more, and the threshold from 0 to 1")


@dataclass(frozen=True)
class TrackSettings:
    """Whole-brain tractography; `method` is `eudx`, `det`, `prob` or `none`."""

    method: str = "det"
    count: int = 100_000
    cutoff: float = 0.1
    formats: tuple[str, ...] = ("tck",)
    tissue_rules: bool = True
    weights: bool = False

    def __post_init__(self) -> None:
        require_choice("the tracking method", self.method, TRACKERS)
        if self.count < 1 or not self.cutoff >= 0:
            raise InputError("streamlines must be 1 or more, and the cutoff 0 or more")
        if self.weights and self.method == "none":
            raise InputError("--streamline-weights needs streamlines; leave out --tracking none")
        for kind in self.formats:
            require_choice("a tractogram's format", kind, TRACT_FORMATS)


@dataclass(frozen=True)
class Settings:
    """One command's options, named as on the command line.

    Attributes
    ----------
    work_dir : None keeps intermediate files in the output folder until their run is done.
    participants, sessions : labels without `sub-` or `ses-`; empty for all.
    models : empty for the default model, or at the group level for all that are found.
    bundles : None for no named bundles, and empty for all.
    output_spaces, anatomical_spaces : those of `--output-spaces` that are templates, and the rest.
    read : keyword arguments for `inputs.reading.settings.ReadSettings`.
    """

    bids_dir: Path
    output_dir: Path
    work_dir: Path | None = None

    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    filter_file: Path | None = None
    database_dir: Path | None = None
    derivatives: tuple[Path, ...] = ()
    input_type: str = "auto"
    validate: bool = True
    merge_runs: bool = False
    read: Mapping[str, Any] = field(default_factory=dict)

    models: tuple[str, ...] = ()
    model_files: tuple[Path, ...] = ()
    model_cache: Path | None = None
    response: Path | None = None
    peaks: PeakSettings = PeakSettings()
    tracking: TrackSettings = TrackSettings()
    seed: int = 0
    sloppy: bool = False

    output_spaces: tuple[str, ...] = ()
    fetch_templates: bool = False
    reference_model: str | None = None
    report: bool = True

    nprocs: int = 1
    omp_nthreads: int | None = None
    memory_gb: float | None = None
    low_mem: bool = False
    plugin_file: Path | None = None

    reports_only: bool = False
    boilerplate_only: bool = False
    dry_run: bool = False
    write_graph: bool = False
    resource_monitor: bool = False
    stop_on_first_crash: bool = False
    clean_workdir: bool = False
    debug: bool = False

    correction: CorrectionSettings = CorrectionSettings()
    atlases: tuple[str, ...] = ()
    statistics: StatisticsSettings = StatisticsSettings()
    bundles: tuple[str, ...] | None = None
    bundle_definitions: Path | None = None
    bundle_masks: bool = False
    anat: Path | None = None
    use_anat: bool = True
    anatomical_spaces: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    norms: NormSettings = NormSettings()
    microstructure: MicrostructureSettings = MicrostructureSettings()
    maps: tuple[MapPattern, ...] = ()

    @property
    def finds_bundles(self) -> bool:
        """Whether named bundles are asked for. A file of definitions asks for its own."""
        return self.bundles is not None or self.bundle_definitions is not None

    @property
    def scratch(self) -> Path:
        """The work folder in use."""
        return self.work_dir or self.output_dir / ".work"
