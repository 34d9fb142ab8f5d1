"""The CPUs and memory that this process has been given."""

import os
from contextlib import suppress
from pathlib import Path

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def allocated_cpus() -> int:
    """The CPUs this process may use: the least of its affinity, SLURM job and container quota."""
    affinity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [affinity or 1, *_variable("SLURM_CPUS_PER_TASK")]
    for folder in _control_groups("cpu"):
        quota = _numbers(folder / "cpu.max") or [
            *_numbers(folder / "cpu.cfs_quota_us"),
            *_numbers(folder / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2:
            limits.append(quota[0] // quota[1])
    return max(min(limits), 1)


def allocated_memory_gb() -> float:
    """The memory this process may use: the least of the machine's, SLURM's and a container's."""
    (cpus,) = _variable("SLURM_CPUS_PER_TASK") or _variable("SLURM_CPUS_ON_NODE") or [1]
    megabytes = _variable("SLURM_MEM_PER_NODE") + [cpus * n for n in _variable("SLURM_MEM_PER_CPU")]
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [size * 2**20 for size in megabytes]
    for folder in _control_groups("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(limits) / 2**30


def _control_groups(controller: str) -> list[Path]:
    """The folders of this process's cgroup and of those above it, in versions 1 and 2."""
    groups = [(_CGROUPS, "/"), (_CGROUPS / controller, "/")]
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                groups.append((_CGROUPS / controller if controllers else _CGROUPS, group))
    return [
        mount / level.relative_to("/")
        for mount, group in groups
        for level in (Path(group), *Path(group).parents)
    ]


def _numbers(path: Path) -> list[int]:
    """The positive integers in a file that may be absent. "max" and -1 stand for no limit."""
    with suppress(OSError):
        return _positive(path.read_text())
    return []


def _variable(name: str) -> list[int]:
    return _positive(os.environ.get(name, ""))[:1]


def _positive(text: str) -> list[int]:
    return [int(word) for word in text.split() if word.isdecimal() and int(word)]
