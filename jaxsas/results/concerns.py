"""Warning about a result that is probably not what was wanted."""

import warnings
from typing import Any

import numpy as np

from jaxsas.algorithms.base import Algorithm
from jaxsas.algorithms.directed import DirectedAlgorithm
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
    """A run finished, but its result is probably not what was wanted."""


def warn_about(result: Result, problem: Problem, algorithm: Algorithm, first: Rows | None) -> None:
    """`first` is a first population. The warnings point at the caller of our caller."""
    signs = np.where(result.maximize, -1, 1)
    probe = to_population(first, signs) if first and not failed(first).all() else None
    for text in _concerns(result, algorithm, probe) + constraint_concerns(result, problem, first):
        warnings.warn(f"{result.problem}: {text}", ResultWarning, stacklevel=3)


def _concerns(result: Result, algorithm: Algorithm, probe: Population | None) -> list[str]:
    concerns = [
        f"{result.status.count(status)} of {len(result.seeds)} runs: {STATUSES[status]}"
        for status in ("failed", "infeasible")
        if status in result.status
    ]
    if "failed" in result.status and (caught := result.commonest_exceptions()):
        concerns[0] += f" Most often the function raised {caught[0][0]}"
    concerns += filter(None, [algorithm.caveat(result.F.shape[2])])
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
    elif algorithm.sensitive_to_scale and (varies := span > 1e-4 * size).sum() > 1:
        # Both must be unequal: a narrow range alone is a front that has not spread yet.
        wide, narrow = np.argmax(span), np.argmin(np.where(varies, span, np.inf))
        if span[wide] > UNEQUAL_RANGES * span[narrow] and _unequal_at_start(probe, wide, narrow):
            concerns.append(
                f"the range of {names[wide]} is {span[wide] / span[narrow]:,.0f} times that of "
                f"{names[narrow]}, a ratio that {result.algorithm} does not correct; "
                "set normalize=True"
            )
    if not concerns and (
        stalled := _stalled(result, algorithm) or _lost_end(result, algorithm, probe)
    ):
        concerns.append(stalled)
    return concerns


def _stalled(result: Result, algorithm: Algorithm) -> str | None:
    if not algorithm.needs_conflict or result.generations.min() < SETTLED_GENERATIONS:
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
    """Directions cannot follow a front for decades along an axis, but a random point may."""
    directed = isinstance(algorithm, DirectedAlgorithm) and algorithm.seeks_whole_front
    F = (result.F[0] * np.where(result.maximize, -1, 1))[result.feasible[0]]
    if probe is None or not directed or not len(F):
        return None
    start = np.asarray(probe.F, float)[probe.feasible]
    beyond = (start - F.max(axis=0)) / np.where(np.ptp(F, axis=0) > 0, np.ptp(F, axis=0), np.inf)
    far = start[(beyond.max(axis=1) > LOST_REACH) & (beyond.max(axis=1) < PENALTY_GAP)]
    best = F.min(axis=0)
    # Below this share of the range lie rounding errors and the floor under zero weights.
    resolved = best > 1e-6 * np.ptp(F, axis=0)
    lost = resolved & ((far > 0) & (LOST_GAIN * far < best)).any(axis=0)
    if not lost.any():
        return None
    return (
        f"an end of the front seems to be missing: the first population had a much better "
        f"{result.objective_names[lost.argmax()]} than the result, far beyond its range; "
        "NSGA2 keeps the ends of a front, as SASPlus does up to five objectives"
    )


def _unequal_at_start(probe: Population | None, wide: Any, narrow: Any) -> bool:
    if probe is None:
        return True
    span = np.ptp(np.asarray(probe.F, float)[~probe.failed], axis=0)
    return bool(span[wide] > UNEQUAL_RANGES / 4 * span[narrow])
