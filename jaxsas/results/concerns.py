"""Warning about a result that is probably not what was wanted."""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsas.algorithms.base import Algorithm
from jaxsas.algorithms.directed import DirectedAlgorithm
from jaxsas.algorithms.sas_plus.algorithm import SASPlus
from jaxsas.core.population import Population
from jaxsas.core.rows import Rows, failed, to_population
from jaxsas.operators.normalization import PENALTY_GAP
from jaxsas.problems.problem import Problem
from jaxsas.results.constraint_concerns import constraint_concerns
from jaxsas.results.result import STATUSES, Result

UNEQUAL_RANGES = 200
SETTLED_GENERATIONS = 50  # before this, a front of one point may just be early
LOST_GAIN, LOST_REACH = 2, 4  # a lost end is this many times better, and this many ranges away


class ResultWarning(UserWarning):
    """A run finished, but its result is probably not what was wanted.

    The causes are a run with nothing feasible; differences too small for float32; a missing end of
    the front; weights that prevent normalising; equalities or linear constraints that trap the
    search; old runs or a checkpoint that could not be checked; points with NaN from an algorithm;
    objectives that conflict too little; and ranges too unequal for the algorithm or for IGD.
    """


_held: ContextVar[list[tuple[Result, str]] | None] = ContextVar("held concerns", default=None)


@contextlib.contextmanager
def held_concerns() -> Iterator[list[tuple[Result, str]]]:
    """Collect concerns in place of warning, for a caller that has its own names for the runs."""
    held: list[tuple[Result, str]] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn_about(result: Result, problem: Problem, algorithm: Algorithm, first: Rows | None) -> None:
    """`first` is a first population. The warnings point at the caller of our caller."""
    signs = np.where(result.maximize, -1, 1)
    probe = to_population(first, signs) if first and not failed(first).all() else None
    for text in _concerns(result, algorithm, probe) + constraint_concerns(result, problem, first):
        if (held := _held.get()) is None:
            warnings.warn(f"{result.problem}: {text}", ResultWarning, stacklevel=3)
        else:
            held.append((result, text))


def _concerns(result: Result, algorithm: Algorithm, probe: Population | None) -> list[str]:
    concerns = [
        f"{result.status.count(status)} of {len(result.seeds)} runs: {STATUSES[status]}"
        for status in ("failed", "infeasible")
        if status in result.status
    ]
    if "failed" in result.status and (caught := result.commonest_exceptions()):
        concerns[0] += f" Most often the function raised {caught[0][0]}"
    concerns += filter(None, [_unmeasured_extent(algorithm)])
    populations = [
        F[ok].astype(float) for F, ok in zip(result.F, result.feasible, strict=True) if ok.any()
    ]
    if not populations:
        return concerns
    names = np.array(result.objective_names)
    size = np.median([np.abs(F).max(axis=0) for F in populations], axis=0)
    span = np.median([np.ptp(F, axis=0) for F in populations], axis=0)
    collapsed = (size > 1000) & (span < 50 * size * np.finfo(np.float32).eps)
    if result.F.dtype == np.float32 and collapsed.any():
        concerns.append(
            f"{', '.join(names[collapsed])} collapsed in float32, which cannot tell values near "
            f"{size[collapsed].max():.3g} apart; use dtype='float64' or subtract the offset"
        )
    elif algorithm.traits.sensitive_to_scale and (varies := span > 1e-4 * size).sum() > 1:
        # Both must be unequal: a narrow range alone is a front that has not spread yet.
        wide, narrow = np.argmax(span), np.argmin(np.where(varies, span, np.inf))
        if span[wide] > UNEQUAL_RANGES * span[narrow] and _unequal_at_start(probe, wide, narrow):
            concerns.append(
                f"the range of {names[wide]} is {span[wide] / span[narrow]:,.0f} times that of "
                f"{names[narrow]}, a ratio that {result.algorithm} does not correct; "
                "set normalize=True"
            )
    if not concerns and (stalled := _stalled(result, algorithm)):  # the others can look like this
        return [stalled]
    return [*concerns, *filter(None, [_lost_end(result, algorithm, probe)])]


def _unmeasured_extent(algorithm: Algorithm) -> str | None:
    """Normalising needs the whole front, which only SASPlus searches whatever its weights."""
    if not isinstance(algorithm, DirectedAlgorithm) or isinstance(algorithm, SASPlus):
        return None
    if algorithm.seeks_whole_front or algorithm.traits.sensitive_to_scale:
        return None
    return (
        f"the weights leave out an end of the front, so {algorithm.name} could not measure the "
        "front's extent, and the region that they select is approximate; add the axes as "
        "rows of weights, or use SASPlus"
    )


def _stalled(result: Result, algorithm: Algorithm) -> str | None:
    if not algorithm.traits.needs_conflict or result.generations.min() < SETTLED_GENERATIONS:
        return None
    for F, feasible in zip(
        result.F * np.where(result.maximize, -1, 1), result.feasible, strict=True
    ):
        F = F[feasible]
        if not (len(F) and (F.min(axis=0) == F).all(axis=1).any() and np.ptp(F, axis=0).any()):
            return None
    return (
        f"one point dominates all others, so the objectives seem not to conflict, and "
        f"{result.algorithm} converges slowly on such a problem; use SASPlus"
    )


def _lost_end(result: Result, algorithm: Algorithm, probe: Population | None) -> str | None:
    """Directions cannot follow a front for decades along an axis, but a random point may.

    All seeds solve the same problem, so one first population is evidence against each of them.
    """
    directed = isinstance(algorithm, DirectedAlgorithm) and algorithm.seeks_whole_front
    if probe is None or not directed or isinstance(algorithm, SASPlus):  # it pins the ends
        return None
    start = np.asarray(probe.F, float)[probe.feasible]
    members = zip(result.F * np.where(result.maximize, -1, 1), result.feasible, strict=True)
    lost = np.array([_ends_beyond(F[feasible], start) for F, feasible in members])
    if not lost.any():
        return None
    seeds = result.seeds[lost.any(axis=1)].tolist()
    return (
        f"an end of the front seems to be missing in {len(seeds)} of {len(lost)} runs of "
        f"{result.algorithm}, first in seed {seeds[0]}: a first population had a much better "
        f"{result.objective_names[lost.any(axis=0).argmax()]} than the result, far beyond its "
        "range; SASPlus and NSGA2 keep the ends of a front"
    )


def _ends_beyond(F: NDArray, start: NDArray) -> NDArray:
    """For each objective, whether a point of `start` is far from `F` and much better in it."""
    if not len(F):
        return np.zeros(F.shape[1], bool)
    best, span = F.min(axis=0), np.ptp(F, axis=0)
    beyond = ((start - F.max(axis=0)) / np.where(span > 0, span, np.inf)).max(axis=1)
    far = start[(beyond > LOST_REACH) & (beyond < PENALTY_GAP)]
    # Below this share of the range lie rounding errors and the floor under zero weights.
    return (best > 1e-6 * span) & ((far > 0) & (LOST_GAIN * far < best)).any(axis=0)


def _unequal_at_start(probe: Population | None, wide: Any, narrow: Any) -> bool:
    if probe is None:
        return True
    span = np.ptp(np.asarray(probe.F, float)[~probe.failed], axis=0)
    return bool(span[wide] > UNEQUAL_RANGES / 4 * span[narrow])
