"""Going over a finished result again: by gradient steps, or by averaging out its noise."""

import dataclasses
import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxsas._backend.forms import current_kernels
from jaxsas.core import checks, rows
from jaxsas.core.population import Population
from jaxsas.problems.problem import Problem
from jaxsas.results.result import Result
from jaxsas.run.averaging import averaged
from jaxsas.run.plan.hardware import check_hardware
from jaxsas.run.plan.refinement import Refinement, with_front_kept
from jaxsas.run.plan.resources import cores
from jaxsas.run.plan.warm_start import check_result
from jaxsas.run.programs.compiler import Placement, compile_for
from jaxsas.run.programs.placed import values_at
from jaxsas.run.programs.step import descent
from jaxsas.run.programs.tracing import trace_problem

NO_LIMIT = 2**62  # of memory: a seed is the least that can be refined at once


def refine(
    problem: Problem, result: Result, refinement: Refinement, *, devices: Any = None
) -> Result:
    """A copy of `result` with every member of every seed refined once, and the cost added.

    The front never gets worse: a member of it is left as it was, unless it or another ends up
    at least as good in every objective.

    >>> import jaxsas, optax
    >>> problem = jaxsas.get_problem("dtlz2")
    >>> rough = jaxsas.minimize(problem, jaxsas.NSGA2(20), evaluations=100)
    >>> refine(problem, rough, Refinement(optax.adam(0.02), steps=9)).gradient_evaluations.tolist()
    [200]
    """
    check_result(result, problem)
    if not isinstance(refinement, Refinement):
        raise TypeError(f"refinement must be a Refinement, got {type(refinement).__name__}")
    refinement.check(problem)
    hardware, dtype, size = (
        check_hardware(devices, None, NO_LIMIT),
        result.X.dtype,
        result.X.shape[1],
    )
    functions, instance = trace_problem(problem, dtype, hardware.kernels, {})
    members = {"X": result.X, "F": result.F, "violation": result.violation}
    descend, local = functools.partial(descent, refinement, functions), hardware.local

    def population(at: int) -> Population:
        return rows.to_population(rows.picked(members, at), instance.signs)

    placement = Placement(
        None, dtype, hardware.kernels, size, long_sums=functions.has_long_sums(size)
    )
    programs = [
        compile_for(descend, (instance, population(0)), placement._replace(device=device))
        for device in local[: len(result.seeds)]
    ]

    def refined(at: int) -> rows.Rows:
        evaluate = functools.partial(values_at, functions, instance.data, local[at % len(local)])
        before = population(at)
        if not functions.calls_back(size):  # which would make these evaluations costly
            now = problem.assessed(result.X[at], evaluate(result.X[at]))
            if rows.differing(rows.picked(members, at), now, compiled=True).any():
                raise ValueError(
                    f"result holds values that problem {problem.name!r} no longer gives; pass it "
                    "to minimize as initial=, which evaluates its points again"
                )
        after, failures = programs[at % len(local)](instance, before)
        own = rows.from_population(with_front_kept(before, jax.device_get(after)), instance.signs)
        details = evaluate(own["X"]).details if problem.has_details else {}
        return own | details | {"failures": failures}

    with ThreadPoolExecutor(max(cores(), len(local))) as pool:
        after = rows.stacked(list(pool.map(refined, range(len(result.seeds)))))
    gradients = refinement.gradients(result.X.shape[1])
    return dataclasses.replace(
        _with_members(result, after, gradients * refinement.gradient_cost),
        gradient_evaluations=result.gradient_evaluations + gradients,
        settings={**result.settings, "final_refinement": refinement.describe()},
    )


def reevaluate(problem: Problem, result: Result, repeats: int = 32) -> Result:
    """A copy of `result` with each member's values averaged over fresh evaluations.

    A run reports the means of only a few draws, and more of them give a sharper front. The
    evaluations are added to the count, and a member fails if any of its own does.

    >>> import jax, jaxsas
    >>> def noisy(x, key):
    ...     return jax.numpy.array([x[0], 1 - x[0]]) + 0.1 * jax.random.normal(key, (2,))
    >>> problem = jaxsas.Problem(noisy, [0], [1], stochastic=True)
    >>> found = jaxsas.minimize(problem, jaxsas.NSGA2(20), evaluations=2000)
    >>> sharper = reevaluate(problem, found, 400)
    >>> [bool(result.F.sum(axis=2).std() < 0.015) for result in (found, sharper)]
    [False, True]
    """
    check_result(result, problem)
    size, dtype = result.X.shape[1], result.X.dtype
    repeats = checks.whole("repeats", repeats, 1, checks.MAX_EVALUATIONS // size)
    evaluate = problem.called
    if problem.traceable:
        functions, instance = trace_problem(problem, dtype, current_kernels(), {})
        evaluate = functools.partial(values_at, functions, instance.data, jax.local_devices()[0])
    after = averaged(evaluate, problem, result, repeats)
    return _with_members(result, after, repeats * size)


def _with_members(result: Result, members: rows.Rows, cost: int) -> Result:
    return dataclasses.replace(
        result,
        X=members["X"],
        F=rows.widened(members["F"], result.F.shape[2]),
        violation=members["violation"],
        details=rows.details(members),
        evaluations=result.evaluations + cost,
        failed_evaluations=result.failed_evaluations + members["failures"],
    )
