"""How the default fits its population and its effort to the number of evaluations."""

import math
from collections.abc import Sequence
from typing import Any

from jaxsas.algorithms.base import DEFAULT_POP_SIZE
from jaxsas.algorithms.sas_plus.screening import can_model
from jaxsas.problems.problem import Problem

SIZE_FACTOR = 3  # times the root of the budget; without a surrogate, half of that
SPARE_SHARE = 0.02  # of the budget, which whole generations may leave unused
SCARCE = 2500  # up to this budget, generations are short, so that the model is fitted often
ROUNDS, ROUNDS_IF_SCARCE = 7, 30
# Up to these budgets, a model is worth its time. A compiled function is taken to be cheap.
SCREENED_IF_COMPILED, SCREENED_IF_PYTHON = 5000, 100_000
# A run that has so many generations spends the rest on more children, up to so many.
AMPLE, AMPLE_IF_SCREENED = (750, 600), (150, 200)


def suited_settings(
    problem: Problem, evaluations: int, least: int, batch: int | None, *, screen: bool, larger: bool
) -> dict[str, Any]:
    """The `pop_size`, `batch` and `screening` that suit a budget and leave little of it unused.

    They do not depend on the number of objectives, which ordinary Python shows only once called.
    """
    few = evaluations <= (SCREENED_IF_COMPILED if problem.traceable else SCREENED_IF_PYTHON)
    # On a noisy problem, the model would chase lucky values.
    screened = screen and few and not problem.stochastic and can_model(problem.space(float))
    scarce = screened and evaluations <= SCARCE
    wanted = round(math.sqrt(evaluations) * (SIZE_FACTOR if screened else SIZE_FACTOR / 2))
    most = max(min(wanted, DEFAULT_POP_SIZE, evaluations), least)

    # A larger population loses fewer regions of the front. Whole hundreds share compiled code.
    generations, largest = AMPLE_IF_SCREENED if screened else AMPLE
    ample = min(evaluations // generations, largest) // DEFAULT_POP_SIZE * DEFAULT_POP_SIZE
    if larger and not problem.stochastic and ample > most:
        batch = batch or ample

    def batches(size: int) -> Sequence[int | None]:
        return range(max(size // 4, 2), max(size // 3, 2) + 1) if scarce and not batch else [batch]

    def unused(shape: tuple[int, int | None]) -> float:
        size, children = shape
        left = (evaluations - size) % (children or size) if size <= evaluations else math.inf
        return max(left, SPARE_SHARE * evaluations)

    sizes = range(most, max(least, most // 2) - 1, -1)
    size, children = min(((size, count) for size in sizes for count in batches(size)), key=unused)
    rounds = ROUNDS_IF_SCARCE if scarce else ROUNDS
    return {"pop_size": size, "batch": children, "screening": rounds if screened else None}
