"""Share a machine's CPUs and memory among runs."""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress

from fodbids.errors import InputError
from fodbids.io.images import open_image
from fodbids.io.runs import Run
from fodbids.io.templates import Template
from fodbids.scheduling.execution import Plugin
from fodbids.settings import Settings

logger = logging.getLogger(__name__)

_USEFUL_THREADS = 4
_BASE_GB = 0.6
_MAPS = 100
"""About as many volumes as the fODFs, peaks and maps of one model take."""


def share_machine(
    settings: Settings, plugin: Plugin, runs: int, run_memory_gb: float
) -> tuple[int, int]:
    """How many runs to process at once, and the threads of each, within the CPUs and memory."""
    if not plugin.is_local:
        return settings.nprocs, settings.omp_nthreads or 1
    cpus = min(settings.nprocs, plugin.arguments.get("n_procs") or settings.nprocs)
    most = min(settings.omp_nthreads or cpus, cpus)
    lanes = min(runs, cpus // (settings.omp_nthreads or _USEFUL_THREADS))
    if settings.memory_gb and run_memory_gb:
        lanes = min(lanes, int(settings.memory_gb / run_memory_gb))
        if run_memory_gb > settings.memory_gb:
            logger.warning(
                "The largest run may need %.1f GB, and the memory limit is %.1f GB",
                run_memory_gb,
                settings.memory_gb,
            )
    lanes = 1 if settings.low_mem else max(lanes, 1)
    return lanes, min(most, cpus // lanes)


def memory_gb(run: Run, corrects: bool, templates: Sequence[Template]) -> float:
    """A generous guess at a run's peak memory, from headers: that of its largest step."""
    values = [0.0]
    with suppress(InputError):  # It is reported when the run is read.
        images = [open_image(part.dwi) for part in run.parts]
        voxels, volumes = math.prod(images[0].grid), sum(image.count for image in images)
        values += [voxels * (volumes + _MAPS), 1.5 * voxels * volumes * corrects]
        values += [0.75 * _MAPS * math.prod(t.shape) for t in templates]
    return _BASE_GB + 4 * max(values) / 2**30
