"""Everything a command was asked to do. Importing this loads no numerical library."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

DEFAULT_MODEL = "deep"


@dataclass(frozen=True)
class PeakSettings:
    """How peaks are taken from an fODF: its `maxima` or by `kmeans`."""

    method: str = "maxima"
    count: int = 3
    threshold: float = 0.25


@dataclass(frozen=True)
class TrackSettings:
    """Whole-brain tractography; `method` is `eudx`, `det`, `prob` or `none`."""

    method: str = "det"
    count: int = 100_000
    cutoff: float = 0.1
    formats: tuple[str, ...] = ("tck",)


@dataclass(frozen=True)
class Settings:
    """One command's options, named as on the command line.

    Attributes
    ----------
    work_dir : None keeps intermediate files in the output folder until their run is done.
    participants, sessions : labels without `sub-` or `ses-`; empty for all.
    models : empty for the default model, or at the group level for all that are found.
    read : keyword arguments for `io.scans.ReadSettings`.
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

    @property
    def scratch(self) -> Path:
        """The work folder in use."""
        return self.work_dir or self.output_dir / ".work"
