"""The cores and memory that this process may really use."""

import contextlib
import functools
import math
import os
import re
from pathlib import Path
from typing import Any

from jaxsas.core import checks

UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@functools.cache
def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = _cgroup_limits("cpu.max") + _cgroup_limits("cpu.cfs_quota_us", "cpu.cfs_period_us")
    return min([allowed or 1, *(math.ceil(quota / period) for quota, period in quotas)])


def check_memory_limit(limit: Any, device: Any) -> int:
    """Bytes, from a number or text such as "2GB". By default most of what the device has."""
    if limit is None:
        return int(0.8 * ((device.memory_stats() or {}).get("bytes_limit") or host_memory()))
    if not isinstance(limit, str):
        return checks.whole("memory_limit", limit, 1, 2**62)
    match = re.fullmatch(r"(\d+\.?\d*)\s*([kmgt]?)b?", limit.strip().lower())
    if not match:
        raise ValueError(f"memory_limit must be bytes or text such as '2GB', got {limit!r}")
    return int(float(match[1]) * UNITS[match[2]])


def host_memory() -> int:
    known = hasattr(os, "sysconf")
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if known else 8 * 10**9
    limits = _cgroup_limits("memory.max") + _cgroup_limits("memory.limit_in_bytes")
    return min([physical, *(limit for (limit,) in limits)])


def _cgroup_limits(*names: str) -> list[list[int]]:
    """The numbers in these files, for each of our control groups and their ancestors."""
    limits = []
    for line in MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.exists() else ():
        _, controllers, path = line.split(":", 2)
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                texts = ((CGROUPS / controllers / group / name).read_text() for name in names)
                limits.append([int(word) for word in " ".join(texts).split()])
    return [numbers for numbers in limits if numbers and min(numbers) > 0]
