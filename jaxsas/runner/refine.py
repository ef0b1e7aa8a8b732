"""Gradient refinement of a finished result."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxsas._kernels.population import Population
from jaxsas.problems.problem import Problem
from jaxsas.refinement import Refinement
from jaxsas.result import Result
from jaxsas.runner.collect import minimised, user_objectives
from jaxsas.runner.hardware import check_hardware
from jaxsas.runner.programs import refiner
from jaxsas.runner.resources import cores
from jaxsas.warm_start import check_points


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
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {problem!r}")
    if not isinstance(refinement, Refinement):
        raise TypeError(f"refinement must be a Refinement, got {type(refinement).__name__}")
    if problem.name != result.problem:
        raise ValueError(
            f"result must be of the problem {problem.name!r}, got one of {result.problem!r}; "
            "if they are the same, give them the same name"
        )
    refinement.check(problem)
    problem.check_dtype(result.X.dtype)
    check_points("result.X", result.X, problem)
    if result.F.shape[2] != problem.n_obj:
        raise ValueError(
            f"result must have the problem's {problem.n_obj} objectives, got {result.F.shape[2]}"
        )
    signs = problem.signs(result.F.shape[2]).astype(result.F.dtype)
    before = [
        minimised(*own, signs) for own in zip(result.X, result.F, result.violation, strict=True)
    ]
    descents = [
        refiner(problem, refinement, before[0], d)
        for d in check_hardware(devices).local[: len(before)]
    ]

    def descend(at: int) -> Any:
        return jax.device_get(descents[at % len(descents)](before[at]))

    with ThreadPoolExecutor(max(cores(), len(descents))) as pool:
        after, failures = zip(*pool.map(descend, range(len(before))), strict=True)
    refined = jax.tree.map(lambda *own: np.stack(own), *map(_with_ends_kept, before, after))
    gradients = refinement.gradients(result.X.shape[1])
    return dataclasses.replace(
        result,
        X=refined.X,
        F=user_objectives(refined, signs),
        violation=refined.violation,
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
