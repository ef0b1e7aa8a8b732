"""How the default fits its population and its effort to the number of evaluations."""

import math
from collections.abc import Sequence
from typing import Any

from jaxsas.algorithms.base import DEFAULT_POP_SIZE
from jaxsas.algorithms.sas_plus import scouting
from jaxsas.algorithms.sas_plus.screening import can_model
from jaxsas.problems.problem import Problem

SIZE_FACTOR = 3  # times the root of the budget
GENERATIONS, LARGEST = 150, 200  # a screened run that is longer than this gains from more members
SPARE_SHARE = 0.02  # of the budget, which whole generations may leave unused
SCARCE = 2500  # up to this budget, generations are short, so that the model is fitted often
ROUNDS, ROUNDS_IF_SCARCE = 7, 30
# Up to these budgets, a model is worth its time. A compiled function is taken to be cheap.
SCREENED_IF_COMPILED, SCREENED_IF_PYTHON = 5000, 100_000
SCOUTED_FROM = 200_000  # a shorter run often needs all its evaluations to converge
FEWEST_SCOUTS, MOST_SCOUTS, CHILDREN_PER_SCOUT = 20, 30, 5
SCOUTED_SHARE = 2 / 3  # of the generations; the rest are needed to join up what the scouts found


def suited_settings(
    problem: Problem, evaluations: int, least: int, batch: int | None, *, screen: bool
) -> dict[str, Any]:
    """The `pop_size`, `batch` and `screening` that suit a budget and leave little of it unused."""
    few = evaluations <= (SCREENED_IF_COMPILED if problem.traceable else SCREENED_IF_PYTHON)
    # On a noisy problem, the model would chase lucky values.
    screened = screen and few and not problem.stochastic and can_model(problem.space(float))
    scarce = screened and evaluations <= SCARCE
    factor = SIZE_FACTOR if screened else SIZE_FACTOR / 2  # it then needs more generations
    limit = min(evaluations // GENERATIONS, LARGEST) if screened else 0
    wanted = min(round(factor * math.sqrt(evaluations)), DEFAULT_POP_SIZE, evaluations)
    most = max(wanted, limit, least)

    def batches(size: int) -> Sequence[int | None]:
        return range(max(size // 4, 2), max(size // 3, 2) + 1) if scarce and not batch else [batch]

    def unused(shape: tuple[int, int | None]) -> float:
        size, children = shape
        left = (evaluations - size) % (children or size) if size <= evaluations else math.inf
        return max(left, SPARE_SHARE * evaluations)

    sizes = range(most, max(least, most // 2) - 1, -1)
    size, children = min(((size, own) for size in sizes for own in batches(size)), key=unused)
    rounds = ROUNDS_IF_SCARCE if scarce else ROUNDS
    return {"pop_size": size, "batch": children, "screening": rounds if screened else None}


def suited_scouts(problem: Problem, evaluations: int, children: int) -> int | None:
    """How many scouts a run gets, if any.

    A scout moves only to a point that dominates it, which is rare with many objectives.
    """
    space, count = problem.space(float), min(children // CHILDREN_PER_SCOUT, MOST_SCOUTS)
    plain = space.integer is None and space.kinds is None and not problem.stochastic
    suits = plain and not problem.constrained and (problem.n_obj or 2) <= 3
    if not suits or evaluations < SCOUTED_FROM or count < FEWEST_SCOUTS:
        return None
    trials = scouting.trials_per_round(count, children, problem.n_var)
    generations = SCOUTED_SHARE * evaluations / children
    return count if scouting.duration(trials, problem.n_var) <= generations else None
