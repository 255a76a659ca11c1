"""The cores and the memory that this job was given, and how to share them among scans."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
# The process that hands out the scans.
PARENT_GB = 0.3
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


@dataclass(frozen=True)
class Plan:
    """`lanes` scans run at once, each on `threads` cores."""

    lanes: int
    threads: int


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or [
            *_numbers(folder / "cpu.cfs_quota_us"),
            *_numbers(folder / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2 and quota[0] > 0:
            limits.append(math.ceil(quota[0] / quota[1]))
    # Slurm without task binding leaves the affinity at the whole node.
    if cores := _slurm_number("SLURM_CPUS_PER_TASK") or _slurm_number("SLURM_CPUS_ON_NODE"):
        limits.append(cores)
    return min(limits)


def available_memory_gb() -> float:
    limits = [psutil.virtual_memory().total]
    for folder in _cgroup_folders("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    per_core = _slurm_number("SLURM_MEM_PER_CPU") * available_cores()
    if megabytes := _slurm_number("SLURM_MEM_PER_NODE") or per_core:
        limits.append(megabytes * 2**20)
    return min(limits) / 2**30


def plan_lanes(
    scans: int, cores: int, threads: int | None, memory_gb: float, scan_gb: float
) -> Plan:
    """Scans side by side use cores better than threads within one, as far as memory allows."""
    threads = threads and min(threads, cores)
    fitting = int((memory_gb - PARENT_GB) // scan_gb)
    lanes = max(1, min(scans, cores // (threads or 1), fitting))
    return Plan(lanes, threads or cores // lanes)


def limit_threads(threads: int) -> None:
    """For the libraries that are yet to load, here and in every child."""
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, any of which may hold the limit."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                path = Path(group.lstrip("/"))
                yield from (CGROUPS / controllers / folder for folder in (path, *path.parents))


def _numbers(path: Path) -> list[int]:
    try:
        return [int(word) for word in path.read_text().split()]
    except (OSError, ValueError):
        return []


def _slurm_number(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdigit() else 0
