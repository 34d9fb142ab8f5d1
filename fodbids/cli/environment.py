"""Fit the process to its machine. This must run before numerical libraries are imported."""

import os
from pathlib import Path

from fodbids.exit_codes import ExitCode, exiting_with

_THREAD_POOLS = ("OMP", "OPENBLAS", "MKL", "NUMEXPR")
_CACHES = {
    "NUMBA_CACHE_DIR": "numba",
    "MPLCONFIGDIR": "matplotlib",
    "KERAS_HOME": "keras",
    "DIPY_HOME": "dipy",
    "XDG_CACHE_HOME": "other",
}


def allocated_cpus() -> int:
    """The CPUs this process may use: the least of its affinity, SLURM job and container quota."""
    affinity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [affinity or 1]
    if (slurm := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdigit():
        limits.append(int(slurm))
    quota = Path("/sys/fs/cgroup/cpu.max")
    if os.access(quota, os.R_OK):
        share, period = quota.read_text().split()
        if share.isdigit():
            limits.append(int(share) // int(period))
    return max(min(limits), 1)


def allocated_memory_gb() -> float:
    """The memory this process may use: the least of the machine's, SLURM's and a container's."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    if (slurm := os.environ.get("SLURM_MEM_PER_NODE", "")).isdigit() and int(slurm):
        limits.append(int(slurm) * 2**20)
    quota = Path("/sys/fs/cgroup/memory.max")
    if os.access(quota, os.R_OK) and (size := quota.read_text().strip()).isdigit():
        limits.append(int(size))
    return min(limits) / 2**30


def hold_library_threads() -> None:
    """Keep BLAS and OpenMP from starting threads: fodbids spreads the work itself."""
    os.environ.update({f"{pool}_NUM_THREADS": "1" for pool in _THREAD_POOLS})


def has_writable_home() -> bool:
    """Containers and compute nodes often have none."""
    return os.access(os.path.expanduser("~"), os.W_OK)


def redirect_caches(folder: Path) -> None:
    """If the home folder is missing or read-only, have libraries keep their caches in `folder`."""
    if not has_writable_home():
        with exiting_with(ExitCode.CANNOT_CREATE):
            folder.mkdir(parents=True, exist_ok=True)
        for variable, name in _CACHES.items():
            os.environ.setdefault(variable, str(folder / name))
