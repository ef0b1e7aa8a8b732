"""Going over a finished result again: by gradient steps, or by averaging out its noise."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas.core import checks, noise, rows
from jaxsas.core.population import Population
from jaxsas.core.rows import Rows
from jaxsas.problems.problem import Problem
from jaxsas.results.result import Result
from jaxsas.run.plan.hardware import check_hardware
from jaxsas.run.plan.initial import check_result
from jaxsas.run.plan.refinement import Refinement, with_front_kept
from jaxsas.run.plan.resources import cores
from jaxsas.run.programs.compiler import Placement, compile_for
from jaxsas.run.programs.placed import Workshop, with_functions

NO_LIMIT = 2**62  # of memory: a seed is the least that can be revisited at once
POINTS_AT_ONCE = 1024  # enough to fill an executor, and few enough for a simulation's memory


def refine(
    problem: Problem,
    result: Result,
    refinement: Refinement,
    *,
    devices: Sequence[jax.Device] | None = None,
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
    workshop = Workshop(check_hardware(devices, None, NO_LIMIT))
    dtype, size, local = result.X.dtype, result.X.shape[1], workshop.hardware.local
    functions, instance = workshop.tracer.problem(problem, dtype, size)
    members = {"X": result.X, "F": result.F, "violation": result.violation}

    def population(at: int) -> Population:
        return rows.to_population(rows.picked(members, at), instance.signs)

    programs = [
        compile_for(
            functools.partial(functions.descend, refinement),
            (instance, population(0)),
            with_functions(Placement(device, dtype, workshop.hardware.kernels, size), [functions]),
        )
        for device in local[: len(result.seeds)]
    ]

    def refined(at: int) -> Rows:
        evaluate = functools.partial(
            workshop.values, problem, keys=None, device=local[at % len(local)]
        )
        before = population(at)
        if not functions.calls_back:  # which would make these evaluations costly
            now = problem.assessed(result.X[at], evaluate(result.X[at]))
            if rows.differing(rows.picked(members, at), now, compiled=True).any():
                raise ValueError(
                    f"result holds values that problem {problem.name!r} no longer gives; pass it "
                    "to minimize as initial=, which evaluates its points again"
                )
        after, failures = jax.device_get(programs[at % len(local)](instance, before))
        kept = rows.from_population(with_front_kept(before, after), instance.signs)
        details = evaluate(kept["X"]).details if problem.has_details else {}
        return kept | details | {"failures": failures}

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
    evaluations are added to the count, and a member fails if any of its own does. With
    `common_noise`, all the members of a seed get the same fresh keys.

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
    size = result.X.shape[1]
    repeats = checks.whole("repeats", repeats, 1, checks.MAX_EVALUATIONS // size)
    hosted_size = None if problem.traceable else 1
    workshop = Workshop(check_hardware(None, None, NO_LIMIT, hosted_size, alone=True))
    # A JAX function is compiled for one shape, that of the run.
    together = 1 if problem.traceable else max(1, POINTS_AT_ONCE // size)

    def averaged(X: NDArray, seed: int, used: int) -> Rows:
        blocks = []
        for done in range(0, repeats, together):
            points = np.tile(X, (min(together, repeats - done), 1))
            # `used` keeps the keys fresh if this is called again.
            first = (int(noise.AFTER_THE_RUN) + used + done * size) % 2**32
            keys = noise.host_keys(seed, first, len(points)) if problem.stochastic else None
            if keys is not None and problem.common_noise:  # one key for each repeat
                keys = keys[::size].repeat(size, axis=0)
            values = workshop.values(problem, points, keys)
            blocks.append({"F": values.F} | values.details)
        made = rows.joined(blocks)
        draws = {name: a.reshape(repeats, size, *a.shape[1:]) for name, a in made.items()}
        failures = np.array(np.sum(~np.isfinite(made["F"]).all(axis=1)))
        return problem.assessed(X, rows.averaged(draws)) | {"failures": failures}

    each = map(averaged, result.X, result.seeds.tolist(), result.evaluations.tolist())
    return _with_members(result, rows.stacked(list(each)), repeats * size)


def _with_members(result: Result, members: Rows, cost: int) -> Result:
    return dataclasses.replace(
        result,
        X=members["X"],
        F=rows.widened(members["F"], result.F.shape[2]),
        violation=members["violation"],
        details=rows.details(members),
        evaluations=result.evaluations + cost,
        failed_evaluations=result.failed_evaluations + members["failures"],
    )
