"""Gradient refinement of a finished result."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsas.algorithms.nsga2 import NSGA2
from jaxsas.parts.population import Population
from jaxsas.problems.problem import Problem
from jaxsas.refinement import Refinement
from jaxsas.result import Result
from jaxsas.runner.backends import choose_backend
from jaxsas.runner.collect import user_objectives
from jaxsas.runner.engine import Engine
from jaxsas.runner.jobs import Job


def refine(
    problem: Problem, result: Result, refinement: Refinement, *, devices: Any = None
) -> Result:
    """A copy of `result` with every member of every seed refined once, and the cost added.

    The member that is best in an objective is left as it was, if that best would be lost.

    >>> import jaxsas, optax
    >>> problem = jaxsas.get_problem("dtlz2")
    >>> rough = jaxsas.minimize(problem, jaxsas.NSGA2(20), evaluations=100)
    >>> refine(problem, rough, Refinement(optax.adam(0.02), steps=9)).gradient_evaluations.tolist()
    [200]
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, got {result!r}")
    if refinement is None:
        raise TypeError("refinement must be a Refinement, got None")
    if isinstance(problem, Problem) and problem.name != result.problem:
        raise ValueError(
            f"result must be of the problem {problem.name!r}, got one of {result.problem!r}; "
            "if they are the same, give them the same name"
        )
    size = result.X.shape[1]
    # The algorithm takes no step here; a job needs one for its population size.
    job = Job.check(
        problem,
        NSGA2(size),
        result.seeds.tolist(),
        None,
        result.X,
        result.X.dtype,
        None,
        refinement,
    )
    engine = Engine(choose_backend(devices, None))
    engine.prepare([job])
    signs = np.asarray(job.task.signs)
    if result.F.shape[2] != len(signs):
        raise ValueError(
            f"result must have the problem's {len(signs)} objectives, got {result.F.shape[2]}"
        )
    arrays = zip(result.X, np.nan_to_num(result.F) * signs, result.violation, strict=True)
    before = [Population(*own) for own in arrays]
    after, failures = zip(*engine.map(job, "refine", [(own,) for own in before]), strict=True)
    refined = map(_with_ends_kept, before, after)
    X, F, violation = (np.stack(own) for own in zip(*refined, strict=True))
    gradients = refinement.gradients(size)
    return dataclasses.replace(
        result,
        X=X,
        F=user_objectives(F, violation, signs),
        violation=violation,
        evaluations=result.evaluations + gradients * refinement.gradient_cost,
        gradient_evaluations=result.gradient_evaluations + gradients,
        failed_evaluations=result.failed_evaluations + np.array(failures),
        settings={**result.settings, "final_refinement": refinement.describe()},
    )


def _with_ends_kept(before: Population, after: Population) -> Population:
    """A step may trade one objective for another, and no selection follows to undo that."""
    old, new = (np.where(p.violation[:, None] == 0, p.F, np.inf) for p in (before, after))
    restored = np.zeros(len(old), bool)
    for _ in range(old.shape[1]):  # restoring one member can lose another objective's best
        lost = np.where(restored[:, None], old, new).min(axis=0) > old.min(axis=0)
        restored[old.argmin(axis=0)[lost]] = True
    return jax.tree.map(lambda a, b: np.where(restored, a.T, b.T).T, before, after)
