"""How much memory a run needs, and how many runs fit at once."""

import os
import re
from typing import Any

from jaxsas import checks
from jaxsas.parts import loops
from jaxsas.runner.jobs import Job

UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


def check_memory_limit(limit: Any, device: Any) -> int:
    """Bytes, from a number or text such as "2GB". By default most of what the device has."""
    if limit is None:
        capacity = (device.memory_stats() or {}).get("bytes_limit")
        if capacity is None and hasattr(os, "sysconf"):
            capacity = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        return int(0.8 * (capacity or 8e9))
    if not isinstance(limit, str):
        return checks.whole("memory_limit", limit, 1, 2**62)
    match = re.fullmatch(r"(\d+\.?\d*)\s*([kmgt]?)b?", limit.strip().lower())
    if not match:
        raise ValueError(f"memory_limit must be bytes or text such as '2GB', got {limit!r}")
    return int(float(match[1]) * UNITS[match[2]])


def working_bytes(job: Job, n_obj: int) -> int:
    """An upper estimate for one run's compiled code, leaving out the objective's own needs."""
    size = job.algorithm.size
    pairwise = min(2 * size * size, loops.BLOCK_ENTRIES)
    per_member = job.algorithm.populations_held * (job.problem.n_var + n_obj) + 40 * n_obj + 600
    return job.dtype.itemsize * (12 * pairwise + size * per_member)


def lanes(job: Job, n_obj: int, limit: int) -> int:
    """How many of the job's runs fit in the limit at once."""
    needed = working_bytes(job, n_obj)
    if needed > limit:
        raise ValueError(
            f"one run needs about {needed / 1e6:,.1f} MB, "
            f"but memory_limit is {limit / 1e6:,.1f} MB; "
            f"raise memory_limit or lower pop_size ({job.algorithm.size:,})"
        )
    return limit // needed
