"""The cores and memory that this process may really use."""

import contextlib
import functools
import itertools
import re
import warnings
from pathlib import Path

import jax
import loky
import psutil

from jaxsas.core import checks

UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
HOST_SHARE = 0.8  # of the host's memory
# Of JAX's pool on a card, which leaves a quarter of the card aside already. The rest of the pool
# is for inputs and for the states of other batches.
POOL_SHARE = 0.95
ASSUMED_CARD_BYTES = 4 * 10**9  # small, so that nearly any card has as much
CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
MEMORY_FILES = ("memory.max", "memory.limit_in_bytes")  # psutil does not read them
MAPPINGS, MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


@functools.cache
def cores() -> int:
    """How many cores the process may run on, within the quota of its control groups."""
    return loky.cpu_count()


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
    limits = [psutil.virtual_memory().total]
    for line in MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.exists() else ():
        _, controllers, path = line.split(":", 2)
        ours = Path(path.lstrip("/"))
        for group, name in itertools.product((ours, *ours.parents), MEMORY_FILES):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                limits.append(int((CGROUPS / controllers / group / name).read_text()))
    return min(limits)
