"""How the default fits its population and its effort to the number of evaluations."""

import math
from collections.abc import Sequence
from typing import Any

from jaxsas.algorithms.base import DEFAULT_POP_SIZE
from jaxsas.algorithms.sas_plus.screening import can_model
from jaxsas.problems.problem import Problem

SIZE_FACTOR = 3  # times the root of the budget
GENERATIONS, LARGEST = 150, 200  # a screened run that is longer than this gains from more members
SPARE_SHARE = 0.02  # of the budget, which whole generations may leave unused
SCARCE = 2500  # up to this budget, generations are short, so that the model is fitted often
ROUNDS, ROUNDS_IF_SCARCE = 7, 30
# Up to these budgets, a model is worth its time. A compiled function is taken to be cheap.
SCREENED_IF_COMPILED, SCREENED_IF_PYTHON = 5000, 100_000
GENERATIONS_PER_DIMENSION = 1000  # a long run keeps this many, divided by the front's dimension
LARGEST_BATCH = 600


def suited_settings(
    problem: Problem, evaluations: int, least: int, batch: int | None, *, screen: bool, larger: bool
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
    size, children = min(((size, count) for size in sizes for count in batches(size)), key=unused)
    if larger and not screened and not problem.stochastic and size == DEFAULT_POP_SIZE:
        children = children or _long_run_batch(problem.n_obj or 2, evaluations)
    rounds = ROUNDS_IF_SCARCE if scarce else ROUNDS
    return {"pop_size": size, "batch": children, "screening": rounds if screened else None}


def _long_run_batch(n_obj: int, evaluations: int) -> int | None:
    """More children, and so more members, where the budget leaves enough generations for them.

    A larger population loses fewer regions of the front. A surface needs twice as many members
    as a curve, and beyond that no affordable number covers the front.
    """
    hundreds = (n_obj - 1) * evaluations // GENERATIONS_PER_DIMENSION // DEFAULT_POP_SIZE
    if n_obj > 3 or hundreds < 2:
        return None
    return min(hundreds * DEFAULT_POP_SIZE, LARGEST_BATCH)
