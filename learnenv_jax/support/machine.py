"""What this process may use of the machine: a scheduler or a container may have limited it."""

import functools
import math
import os
from pathlib import Path
from typing import Any

import psutil

from .checks import whole

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# The limit and the usage, in versions 2 and 1 of control groups.
MEMORY_FILES = (("memory.max", "memory.current"), ("memory.limit_in_bytes", "memory.usage_in_bytes"))


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *_quotas()])


def thread_count(threads: Any) -> int:
    """The user's choice, or else one a core."""
    return core_count() if threads is None else whole("threads", threads, at_most=4096)


def free_memory() -> int:
    """In bytes: the least that the machine, a control group or a limit on this process leaves."""
    usage = psutil.Process().memory_info()
    allowances = [psutil.virtual_memory().available]
    for folder in _group_folders("memory"):
        for limit_file, usage_file in MEMORY_FILES:
            if limit := _numbers(folder, limit_file):
                # Other processes count too, but the kernel can drop cached files to make room.
                in_use = sum(_numbers(folder, usage_file)) - _cached_files(folder)
                allowances.append(limit[0] - max(in_use, usage.rss))
    if hasattr(psutil, "RLIMIT_AS"):
        for kind, used in ((psutil.RLIMIT_AS, usage.vms), (psutil.RLIMIT_DATA, usage.data)):
            soft_limit, _ = psutil.Process().rlimit(kind)
            if soft_limit != psutil.RLIM_INFINITY:
                allowances.append(soft_limit - used)
    return max(min(allowances), 0)


@functools.cache
def _quotas() -> list[int]:
    """How many cores each control group allows."""
    quotas = []
    for folder in _group_folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            if numbers := _numbers(folder, *names):
                quota, period = numbers
                quotas.append(math.ceil(quota / period))
    return quotas


def _group_folders(controller: str) -> list[Path]:
    """Those of this process's control group, and of each one above it."""
    folders = []
    for line in _read(MEMBERSHIP).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):  # Version 2 names none.
            levels = Path(group), *Path(group).parents
            folders += [CGROUPS / controllers / str(level).lstrip("/") for level in levels]
    return folders


def _numbers(folder: Path, *names: str) -> list[int]:
    """The numbers in these files, or none if they are missing or set no limit, which is "max" or -1."""
    words = " ".join(_read(folder / name) for name in names).split()
    return list(map(int, words)) if all(word.isdigit() for word in words) else []


def _cached_files(folder: Path) -> int:
    counts = dict(line.split() for line in _read(folder / "memory.stat").splitlines())
    return sum(int(counts.get(f"total_{kind}", counts.get(kind, 0))) for kind in ("active_file", "inactive_file"))


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
