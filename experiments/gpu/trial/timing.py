"""The time of a generation, in the very batches that `minimize` would form."""

import hashlib
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from experiments.gpu.calls import Shape
from experiments.gpu.trial.tasks import share_machine, take_turn
from experiments.measuring import Row
from jaxsas.run.loop.batch import Batch
from jaxsas.run.plan.resources import cores

PERIODS, SECONDS = 7, 2.0  # after the first, as many are timed as fit, and at least one


def period_for(size: int) -> int:
    """Generations in one timed call: enough to hide its overhead, and few for a huge population."""
    return int(np.clip(2**18 // size, 2, 50))


def paced(advance: Callable[[int], Any], period: int) -> Row:
    """The median and the least of several periods. `advance` goes on to a given generation."""
    seconds: list[float] = []
    while len(seconds) < PERIODS and sum(seconds) < SECONDS:
        started = time.perf_counter()
        advance((len(seconds) + 2) * period)
        seconds.append(time.perf_counter() - started)
    return {
        "ms": 1000 * statistics.median(seconds) / period,
        "least ms": 1000 * min(seconds) / period,
        "generations": f"{period + 1} to {(len(seconds) + 1) * period}",
    }


def progress(before: NDArray, after: NDArray) -> Row:
    """On DTLZ1 and DTLZ2, a sound run's objective vectors get shorter."""
    start, end = (float(np.linalg.norm(F, axis=-1).mean()) for F in (before, after))
    return {"first length": start, "last length": end, "verdict": "ok" if end < start else "wrong"}


def advance_all(batches: list[Batch], generation: int) -> None:
    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(lambda batch: batch.run_to(generation), batches))


def time_generations(algorithm: str, shape: Shape, **options: Any) -> Iterator[Row]:
    """`digest` is of the first period's result, and so shows whether two variants agree."""
    device, started = jax.local_devices()[0], time.perf_counter()
    call = shape.call(algorithm, **options)
    if call.kernels == "cpu":  # a compilation would take its cores from whatever is being timed
        share_machine()
    batches, period = call.compile(), period_for(shape.size)
    row = {"device": device.device_kind, "compile s": time.perf_counter() - started}

    def objectives() -> NDArray:
        for batch in batches:
            batch.look()
        return np.stack([run.members["F"] for batch in batches for run in batch.runs])

    take_turn()
    advance_all(batches, 0)
    first, started = objectives(), time.perf_counter()
    advance_all(batches, period)
    row["first ms"] = 1000 * (time.perf_counter() - started) / period
    row["digest"] = digest(objectives())
    row |= paced(lambda generation: advance_all(batches, generation), period)
    if memory := device.memory_stats():
        row["peak MB"] = memory["peak_bytes_in_use"] / 1e6
    yield row | progress(first, objectives())


def digest(F: NDArray) -> str:
    return hashlib.sha256(np.ascontiguousarray(F).data).hexdigest()[:12]
