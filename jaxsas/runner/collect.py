"""Turning runs into a Result."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsas import labels
from jaxsas._kernels.population import Population, unvalued
from jaxsas.operators.settings import plain
from jaxsas.problems.objective_count import objective_count
from jaxsas.result import History, Result
from jaxsas.runner.plan import Job, Report, Run


def begun(runs: list[Run]) -> list[Run]:
    return list(itertools.takewhile(lambda run: run.report is not None, runs))


def collect(runs: list[Run]) -> Result | None:
    """The result of a job's runs that have begun, if any has."""
    if not (runs := begun(runs)):
        return None
    job, problem = runs[0].job, runs[0].job.problem
    finals = [run.report for run in runs if run.report]
    # Runs in which everything failed may not have shown how many objectives there are.
    n_obj = max(objective_count(problem) or 2, *(r.population.F.shape[1] for r in finals))
    signs = problem.signs(n_obj).astype(job.dtype)
    return Result(
        X=np.stack([final.population.X for final in finals]),
        F=np.stack([user_objectives(final.population, signs) for final in finals]),
        violation=np.stack([final.population.violation for final in finals]),
        seeds=np.array(job.seeds[: len(runs)]),
        evaluations=np.array([job.evaluations(run.generation) for run in runs]),
        gradient_evaluations=np.array([job.gradients(run.generation) for run in runs]),
        failed_evaluations=np.array([run.failures for run in runs]),
        generations=np.array([run.generation for run in runs]),
        stop_reason=tuple(run.stopped or "unfinished" for run in runs),
        problem=problem.name,
        algorithm=job.algorithm.name,
        settings=plain_settings(job),
        variable_names=problem.variable_names or labels.numbered("x", problem.n_var),
        objective_names=problem.objective_names or labels.numbered("f", n_obj),
        maximize=signs < 0,
        variables=problem.variables,
        history=_history(runs, finals, signs, job.history) if job.history else None,
    )


def plain_settings(job: Job) -> dict[str, Any]:
    """The algorithm's settings as plain data, with arrays reduced to a digest."""
    algorithm = job.algorithm
    settings = {k: v for k, v in plain(algorithm).items() if k not in algorithm.unused_settings}
    settings["pop_size"] = algorithm.size
    if job.refinement is not None:
        settings["refinement"] = job.refinement.describe()
    return settings


def user_objectives(population: Population, signs: NDArray) -> NDArray:
    failed = population.failed[..., None]
    return np.where(
        failed, np.nan, (population.F[..., :1] if failed.all() else population.F) * signs
    )


def minimised(X: Any, F: NDArray, violation: NDArray, signs: NDArray) -> Population:
    """The inverse of `user_objectives`."""
    stand_in = np.where(np.isinf(violation), 0, unvalued(F)).astype(F.dtype)[..., None]
    return Population(X, np.where(np.isnan(F), stand_in, F * signs.astype(F.dtype)), violation)  # type: ignore[arg-type]


def _history(runs: list[Run], finals: list[Report], signs: NDArray, every: int) -> History:
    last = max(run.generation for run in runs)
    generations = [*range(0, last, every), last]
    rows = [
        (run.records + [final] * len(generations))[: len(generations)]
        for run, final in zip(runs, finals, strict=True)
    ]

    def table(pick: Any) -> NDArray:
        return np.array([[pick(record) for record in row] for row in rows])

    return History(
        generations=np.array(generations),
        evaluations=np.array(
            [[r.job.evaluations(min(g, r.generation)) for g in generations] for r in runs]
        ),
        F=table(lambda record: user_objectives(record.population, signs)),
        violation=table(lambda record: record.population.violation),
        diagnostics={
            name: table(
                lambda record, name=name, blank=0 * value: record.diagnostics.get(name, blank)
            )
            for name, value in max(finals, key=lambda r: len(r.diagnostics)).diagnostics.items()
        },
    )
