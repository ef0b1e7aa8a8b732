"""pymoo problems as arguments for `Problem`. pymoo itself is never imported."""

import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray


class _Evaluator:
    """pymoo computes objectives and constraints together, so one call serves all three."""

    def __init__(self, problem: Any) -> None:
        self.problem = problem
        self._last = threading.local()

    def objectives(self, X: NDArray) -> NDArray:
        self._last.values = self.problem.evaluate(X, return_as_dictionary=True)
        return self._last.values["F"]

    def front(self) -> NDArray | None:
        try:
            return self.problem.pareto_front()
        except Exception:  # some need reference directions, and some a download
            return None

    def inequalities(self, X: NDArray) -> NDArray:
        return self._last.values["G"]

    def equalities(self, X: NDArray) -> NDArray:
        return self._last.values["H"]


def arguments_for(problem: Any) -> dict[str, Any]:
    if not all(hasattr(problem, name) for name in ("evaluate", "xl", "xu", "n_ieq_constr")):
        raise TypeError(f"from_pymoo needs a pymoo problem, got {problem!r}")
    if getattr(problem, "vars", None):
        raise ValueError(
            "from_pymoo needs array bounds xl and xu, got a mixed-variable problem; "
            "write it as a Problem with integer="
        )
    evaluator = _Evaluator(problem)
    whole = problem.vtype in (int, bool, np.int32, np.int64, np.bool_)
    return {
        "fn": evaluator.objectives,
        "lower": problem.xl,
        "upper": problem.xu,
        "constraints": evaluator.inequalities if problem.n_ieq_constr else None,
        "equalities": evaluator.equalities if problem.n_eq_constr else None,
        "integer": np.full(problem.n_var, whole),
        "traceable": False,
        "vectorized": True,
        "name": problem.name(),
        "objective_names": [f"f{i + 1}" for i in range(problem.n_obj)],
        "front": evaluator.front,
    }
