"""Learning how many objectives a problem has before a run, to check what must match it."""

import copy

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
    whole, rng = problem.integer, np.random.default_rng(0)
    lower = np.where(whole, np.ceil(problem.lower), problem.lower)
    upper = np.where(whole, np.floor(problem.upper), problem.upper)
    for _ in range(ATTEMPTS):
        x = rng.uniform(lower, upper)
        try:
            f = problem.evaluate(np.where(whole, x.round(), x))
        except ValueError:  # the run itself reports a function that is wrong everywhere
            continue
        if np.size(f) > 1:
            declared = copy.copy(problem)
            declared.objective_names = tuple(f"f{i + 1}" for i in range(len(f)))
            return declared
    return problem
