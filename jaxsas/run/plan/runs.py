"""Turning runs into a Result."""

import itertools

import numpy as np

from jaxsas.core import labels, rows
from jaxsas.problems.objective_count import objective_count
from jaxsas.results.result import History, Result
from jaxsas.run.plan.job import Run


def begun(runs: list[Run]) -> list[Run]:
    return list(itertools.takewhile(lambda run: run.members, runs))


def record(run: Run) -> rows.Rows:
    """For the history."""
    own = {name: run.members[name] for name in ("F", "violation")}
    own["evaluations"] = np.array(run.evaluations)
    return own | rows.prefixed("diagnostics/", run.diagnostics)


def collect(runs: list[Run]) -> Result | None:
    """The result of a job's runs that have begun, if any has."""
    if not (runs := begun(runs)):
        return None
    job, problem = runs[0].job, runs[0].job.problem
    members = rows.stacked([run.members for run in runs])
    # Runs in which everything failed may not have shown how many objectives there are.
    n_obj = max(objective_count(problem) or 2, members["F"].shape[2])
    return Result(
        X=members["X"],
        F=rows.widened(members["F"], n_obj),
        violation=members["violation"],
        seeds=np.array(job.seeds[: len(runs)]),
        evaluations=np.array([run.evaluations for run in runs]),
        gradient_evaluations=np.array([job.gradients(run.generation) for run in runs]),
        failed_evaluations=np.array([run.failures for run in runs]),
        generations=np.array([run.generation for run in runs]),
        stop_reason=tuple(run.stopped or "unfinished" for run in runs),
        problem=problem.name,
        algorithm=job.algorithm.name,
        settings=dict(job.settings),
        variable_names=problem.variable_names or labels.numbered("x", problem.n_var),
        objective_names=problem.objective_names or labels.numbered("f", n_obj),
        maximize=problem.signs(n_obj) < 0,
        variables=problem.variables,
        history=_history(runs, job.history, n_obj) if job.history else None,
        details=rows.details(members),
        logs=tuple(r.log.everything() if r.log else {} for r in runs)
        if job.keep_evaluations
        else None,
    )


def _history(runs: list[Run], every: int, n_obj: int) -> History:
    last = max(run.generation for run in runs)
    generations = np.array([*range(0, last, every), last])
    padded = [(run.records + [record(run)] * len(generations))[: len(generations)] for run in runs]
    table = rows.stacked([rows.stacked(records) for records in padded])
    F, diagnostics = rows.widened(table["F"], n_obj), rows.under("diagnostics/", table)
    return History(generations, table["evaluations"], F, table["violation"], diagnostics)
