"""Learning how many objectives a problem has before a run, to check what must match it."""

import copy

import jax
import numpy as np

from jaxsas.problems.problem import Problem

ATTEMPTS = 4  # a failed evaluation may be a lone NaN, which shows no count


def objective_count(problem: Problem) -> int | None:
    """What the problem declares, without evaluating it."""
    declared = problem.objective_names if problem.maximize is None else problem.maximize
    return problem.n_obj or (None if declared is None else len(declared))


def counted(problem: Problem) -> Problem:
    """The problem, or a copy that declares its objectives at the cost of one evaluation."""
    if objective_count(problem) or problem.fn is None:
        return problem
    with jax.enable_x64(True):
        shares = np.random.default_rng(0).random((ATTEMPTS, problem.n_var))
        points = np.asarray(problem.space(np.float64).at(jax.numpy.asarray(shares)))
    for x in points:
        try:
            f = problem.evaluate(x)
        except ValueError:  # the run itself reports a function that is wrong everywhere
            continue
        if np.size(f) > 1:
            declared = copy.copy(problem)
            declared.objective_names = tuple(f"f{i + 1}" for i in range(len(f)))
            return declared
    return problem
