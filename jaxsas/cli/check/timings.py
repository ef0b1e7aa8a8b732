"""The time of a generation on DTLZ2, at the standard shapes or what a CPU can afford of them."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas.algorithms.base import Algorithm
from jaxsas.algorithms.moead_sas import MOEADSAS
from jaxsas.algorithms.sas_plus.algorithm import SASPlus
from jaxsas.problems.benchmarks.suites import get_problem
from jaxsas.results.result import Result
from jaxsas.run.minimize import minimize


class Shape(NamedTuple):
    size: int
    n_obj: int
    runs: int

    @property
    def pairs(self) -> int:
        return self.runs * self.size**2


class Timing(NamedTuple):
    start: float  # seconds to set up, compile and make the generations before the timed ones
    generations: range  # those that were timed
    seconds: float  # for one of them, over all runs
    distance: float  # the members' mean, from the true front
    fault: str | None


ALGORITHMS: tuple[type[Algorithm], ...] = (SASPlus, MOEADSAS)
SHAPES = (Shape(300, 3, 30), Shape(32_768, 10, 1), Shape(32_768, 3, 1))
BUDGET_GENERATIONS = 1000  # the default fits its parts to the budget, which is the paper's
PERIODS = 5  # the most that a run makes. The first is not timed.
LONGEST_PERIOD, SHORTEST_PERIOD = 50, 2  # in generations


def timings(deadline: float) -> Iterator[tuple[str, Shape, Timing | None]]:
    """Each algorithm at each shape, with None for those that would end after the deadline.

    The first is always measured. On a CPU its pace decides how far the others shrink.
    """
    cases = [(kind, shape) for kind in ALGORITHMS for shape in SHAPES]
    on_cpu, start, per_pair = jax.default_backend() == "cpu", 0.0, 0.0
    for done, (kind, shape) in enumerate(cases):
        left = deadline - time.perf_counter()
        if done and left < start:
            yield kind.__name__, shape, None
            continue
        # Half of a case's share is for its generations, and half for compiling.
        seconds, period = left / (len(cases) - done) / 2, LONGEST_PERIOD
        if on_cpu:
            shape, period = fitted(shape, per_pair, seconds)
        timing = measure(kind(shape.size), shape, period, seconds)
        start, per_pair = timing.start, per_pair or timing.seconds / shape.pairs
        yield kind.__name__, shape, timing


def fitted(shape: Shape, per_pair: float, seconds: float) -> tuple[Shape, int]:
    """The shape, halved until two periods fit in the time, and the generations of a period."""
    if not per_pair:  # the pace is not known yet
        return shape, LONGEST_PERIOD // 5
    while shape.size > 1024 and 2 * SHORTEST_PERIOD * per_pair * shape.pairs > seconds:
        shape = shape._replace(size=shape.size // 2)
    affordable = seconds / PERIODS / (per_pair * shape.pairs)
    return shape, int(np.clip(affordable, SHORTEST_PERIOD, LONGEST_PERIOD))


def measure(algorithm: Algorithm, shape: Shape, period: int, seconds: float) -> Timing:
    """One call of `minimize`, which notes the time after each period, and stops after `seconds`."""
    marks = [time.perf_counter()]

    def note(_: Result) -> bool:
        marks.append(time.perf_counter())
        return len(marks) > PERIODS or marks[-1] - marks[1] > max(seconds / 2, 0)

    result = minimize(
        get_problem("dtlz2", n_obj=shape.n_obj),
        algorithm,
        seeds=shape.runs,
        evaluations=shape.size * BUDGET_GENERATIONS,
        callback=note,
        callback_every=period,
        progress=False,
        devices=jax.local_devices()[:1],
    )
    timed = range(period + 1, int(result.generations[0]) + 1)
    pace = (marks[-1] - marks[1]) / len(timed)
    return Timing(marks[1] - marks[0], timed, pace, *judged(result.X, result.F))


def judged(X: NDArray, F: NDArray) -> tuple[float, str | None]:
    """The mean distance from DTLZ2's front of members [run, member, ...], and any fault."""
    distances, offsets = np.linalg.norm(F, axis=-1) - 1, X[..., F.shape[-1] - 1 :] - 0.5
    fault = None
    if not np.allclose(distances, (offsets**2).sum(axis=-1), atol=1e-4):  # NaN is close to nothing
        fault = "the objectives are not those of the members"
    elif (distances.mean(axis=-1) >= offsets.shape[-1] / 12).any():
        fault = "a run is no closer to the front than random points"
    return float(distances.mean()), fault
