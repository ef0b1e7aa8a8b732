"""The cores and memory that this process may really use."""

import contextlib
import ctypes
import functools
import math
import os
import re
import sys
import warnings
from pathlib import Path

import jax

from jaxsas.core import checks

UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
HOST_SHARE = 0.8  # of the host's memory
# Of JAX's pool on a card, which leaves a quarter of the card aside already. The rest of the pool
# is for inputs and for the states of other batches.
POOL_SHARE = 0.95
ASSUMED_CARD_BYTES = 4 * 10**9  # small, so that nearly any card has as much
CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
MAPPINGS, MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


@functools.cache
def cores() -> int:
    """How many cores the process may run on, within the quota of its control groups."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = _cgroup_limits("cpu.max") + _cgroup_limits("cpu.cfs_quota_us", "cpu.cfs_period_us")
    return min([allowed or 1, *(math.ceil(quota / period) for quota, period in quotas)])


def mapped_share() -> float:
    """The share that the process uses of the memory mappings that Linux allows it, or else 0.

    XLA takes two or three for each compiled kernel, and crashes when it gets none.
    """
    try:
        return MAPPINGS.read_bytes().count(b"\n") / int(MOST_MAPPINGS.read_text())
    except OSError:
        return 0.0


def check_memory_limit(limit: int | str | None, device: jax.Device) -> int:
    """Bytes, from a number or text such as "2GB". By default most of what the device has."""
    if limit is None:
        on_host = device.platform == "cpu"
        return int(HOST_SHARE * host_memory() if on_host else POOL_SHARE * _pool_bytes(device))
    if not isinstance(limit, str):
        return checks.whole("memory_limit", limit, 1, 2**62)
    match = re.fullmatch(r"(\d+\.?\d*)\s*([kmgt]?)b?", limit.strip().lower())
    if not match:
        raise ValueError(f"memory_limit must be bytes or text such as '2GB', got {limit!r}")
    return int(float(match[1]) * UNITS[match[2]])


def _pool_bytes(device: jax.Device) -> int:
    if reported := (device.memory_stats() or {}).get("bytes_limit"):
        return reported
    warnings.warn(
        f"{device} does not report its memory, so {ASSUMED_CARD_BYTES // 10**9} GB is assumed; "
        "give memory_limit (--memory-limit in the command) to use what it really has",
        stacklevel=2,
    )
    return ASSUMED_CARD_BYTES


def host_memory() -> int:
    """The host's physical memory in bytes, or the limit of our control groups if that is less."""
    if sys.platform == "win32":
        status = _WindowsMemoryStatus(size=ctypes.sizeof(_WindowsMemoryStatus))
        if not ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
            raise OSError("Windows does not report its memory; give memory_limit")
        return status.physical
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = _cgroup_limits("memory.max") + _cgroup_limits("memory.limit_in_bytes")
    return min([physical, *(limit for (limit,) in limits)])


class _WindowsMemoryStatus(ctypes.Structure):
    """The MEMORYSTATUSEX of the Windows API."""

    _fields_ = (
        ("size", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("physical", ctypes.c_uint64),
        ("other_figures", ctypes.c_uint64 * 6),
    )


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
