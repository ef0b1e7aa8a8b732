"""How the default fits its population and its effort to the number of evaluations."""

import math
from typing import Any

from jaxsas.algorithms.base import DEFAULT_POP_SIZE
from jaxsas.operators.screening import can_model
from jaxsas.problems.problem import Problem

SIZE_FACTOR = 3  # times the root of the budget
GENERATIONS, LARGEST = 150, 200  # a screened run that is longer than this gains from more members
SPARE_SHARE = 0.02  # of the budget, which whole generations may leave unused
SCARCE = 2500  # up to this budget, the model is fitted several times in a generation
ROUNDS, ROUNDS_IF_SCARCE = 7, 30
# Up to these budgets, a model is worth its time. A compiled function is taken to be cheap.
SCREENED_IF_COMPILED, SCREENED_IF_PYTHON = 5000, 100_000


def suited_settings(
    problem: Problem, evaluations: int, least: int, *, screen: bool
) -> dict[str, Any]:
    """The largest population, from `least` up, whose generations leave little of the budget."""
    few = evaluations <= (SCREENED_IF_COMPILED if problem.traceable else SCREENED_IF_PYTHON)
    # On a noisy problem, the model would chase lucky values.
    screened = screen and few and not problem.stochastic and can_model(problem.space(float))
    scarce = screened and evaluations <= SCARCE
    factor = SIZE_FACTOR if screened else SIZE_FACTOR / 2  # it then needs more generations
    limit = min(evaluations // GENERATIONS, LARGEST) if screened else 0
    wanted = min(round(factor * math.sqrt(evaluations)), DEFAULT_POP_SIZE, evaluations)
    most = max(wanted, limit, least)
    shapes = [
        (size, batch)
        for size in range(most, max(least, most // 2) - 1, -1)
        for batch in (range(max(size // 4, 2), max(size // 3, 2) + 1) if scarce else [size])
    ]

    def unused(shape: tuple[int, int]) -> float:
        size, batch = shape
        left = (evaluations - size) % (size // batch * batch) if size <= evaluations else math.inf
        return max(left, SPARE_SHARE * evaluations)

    size, batch = min(shapes, key=unused)
    rounds = ROUNDS_IF_SCARCE if scarce else ROUNDS
    return {
        "pop_size": size,
        "batch": batch if scarce else None,
        "screening": rounds if screened else 0,
    }
