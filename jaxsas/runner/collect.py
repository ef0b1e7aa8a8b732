"""Turning runs into a Result, and warning about what the result shows."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsas.result import STATUSES, History, Result
from jaxsas.runner.engine import Engine
from jaxsas.runner.jobs import Job, Record, Run

UNEQUAL_RANGES = 200


class ResultWarning(UserWarning):
    """A run finished, but its result is probably not what was wanted."""


def collect(engine: Engine, job: Job) -> Result | None:
    """The result of the runs that have begun, if any has."""
    runs = [run for run in job.runs if run.progress.state is not None]
    if not runs:
        return None
    reports = engine.reports(job, runs)
    X, F, violation = (np.stack(arrays) for arrays in zip(*(r[0] for r in reports), strict=True))
    problem, signs = job.problem, np.asarray(job.task.signs)
    finals = [Record(F[i], violation[i], report[1]) for i, report in enumerate(reports)]
    return Result(
        X=X,
        F=user_objectives(F, violation, signs),
        violation=violation,
        seeds=np.array([run.seed for run in runs]),
        evaluations=np.array([job.evaluations(run.generation) for run in runs]),
        gradient_evaluations=np.array([job.gradients(run.generation) for run in runs]),
        failed_evaluations=np.array([run.progress.failures for run in runs]),
        generations=np.array([run.generation for run in runs]),
        stop_reason=tuple(run.stopped or "unfinished" for run in runs),
        problem=problem.name,
        algorithm=job.algorithm.name,
        settings=job.settings(),
        variable_names=problem.variable_names or tuple(f"x{i + 1}" for i in range(problem.n_var)),
        objective_names=problem.objective_names or tuple(f"f{i + 1}" for i in range(len(signs))),
        maximize=signs < 0,
        history=_history(job, runs, finals, job.history) if job.history else None,
    )


def user_objectives(F: NDArray, violation: NDArray, signs: NDArray) -> NDArray:
    return np.where(np.isinf(violation)[..., None], np.nan, F * signs)


def _history(job: Job, runs: list[Run], finals: list[Record], every: int) -> History:
    last = max(run.generation for run in runs)
    generations = [*range(0, last, every), last]
    rows = [
        (run.progress.records + (final,) * len(generations))[: len(generations)]
        for run, final in zip(runs, finals, strict=True)
    ]

    def table(pick: Any) -> NDArray:
        return np.array([[pick(record) for record in row] for row in rows])

    violation = table(lambda record: record.violation)
    return History(
        generations=np.array(generations),
        evaluations=np.array(
            [[job.evaluations(min(g, r.generation)) for g in generations] for r in runs]
        ),
        F=user_objectives(table(lambda record: record.F), violation, np.asarray(job.task.signs)),
        violation=violation,
        diagnostics={
            name: table(lambda r, n=name: r.diagnostics[n]) for name in finals[0].diagnostics
        },
    )


def warn_about(job: Job, result: Result, stacklevel: int) -> None:
    for text in _concerns(job, result):
        warnings.warn(f"{result.problem}: {text}", ResultWarning, stacklevel + 1)


def _concerns(job: Job, result: Result) -> list[str]:
    concerns = [
        f"{result.status.count(status)} of {len(result.seeds)} runs: {STATUSES[status]}"
        for status in ("failed", "infeasible")
        if status in result.status
    ]
    populations = [
        F[ok].astype(float) for F, ok in zip(result.F, result.feasible, strict=True) if ok.any()
    ]
    if not populations:
        return concerns
    names = np.array(result.objective_names)
    size = np.median([np.abs(F).max(axis=0) for F in populations], axis=0)
    span = np.median([np.ptp(F, axis=0) for F in populations], axis=0)
    collapsed = (size > 1000) & (span < 50 * size * np.finfo(np.float32).eps)
    if job.dtype == np.float32 and collapsed.any():
        concerns.append(
            f"{', '.join(names[collapsed])} collapsed in float32, which cannot tell values near "
            f"{size[collapsed].max():.3g} apart; use dtype='float64' or subtract the offset"
        )
    elif job.algorithm.sensitive_to_scale and (varies := span > 1e-4 * size).sum() > 1:
        # Both must be unequal: a narrow range alone is a front that has not spread yet.
        wide, narrow = np.argmax(span), np.argmin(np.where(varies, span, np.inf))
        if span[wide] > UNEQUAL_RANGES * span[narrow] and _unequal_at_start(job, wide, narrow):
            concerns.append(
                f"the range of {names[wide]} is {span[wide] / span[narrow]:,.0f} times that of "
                f"{names[narrow]}, a ratio that {result.algorithm} does not correct; "
                "set normalize=True"
            )
    return concerns


def _unequal_at_start(job: Job, wide: Any, narrow: Any) -> bool:
    if job.probe is None or not np.isfinite(job.probe.violation).any():
        return True
    span = np.ptp(np.asarray(job.probe.F, float)[np.isfinite(job.probe.violation)], axis=0)
    return bool(span[wide] > UNEQUAL_RANGES / 4 * span[narrow])
