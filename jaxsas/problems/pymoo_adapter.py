"""pymoo problems as arguments for `Problem`. pymoo itself is never imported."""

import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray


class _Evaluator:
    """pymoo computes objectives and constraints together, so one call serves all three."""

    def __init__(self, problem: Any, vtype: type) -> None:
        self.problem, self.vtype = problem, vtype
        self._last = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.problem, self.vtype)  # a thread's own values cannot be pickled

    def objectives(self, X: NDArray) -> NDArray:
        """Of [point, variable], or of the one point that an executor's worker gets."""
        rows = np.atleast_2d(X if self.vtype is float else X.round().astype(self.vtype))
        values = self.problem.evaluate(rows, return_as_dictionary=True)
        self._last.values = values if X.ndim == 2 else {k: v[0] for k, v in values.items()}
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


def _variable_type(problem: Any) -> type:
    """bool, int or float, whichever way NumPy spells it."""
    try:
        kind = np.dtype(problem.vtype).kind
    except TypeError:
        return float
    return {"b": bool, "i": int, "u": int}.get(kind, float)


def arguments_for(problem: Any, options: dict[str, Any]) -> dict[str, Any]:
    """`options` are the caller's own arguments for `Problem`, and take precedence."""
    if not all(hasattr(problem, name) for name in ("evaluate", "xl", "xu", "n_ieq_constr")):
        raise TypeError(f"from_pymoo needs a pymoo problem, got {problem!r}")
    if getattr(problem, "vars", None):
        raise ValueError(
            "from_pymoo needs array bounds xl and xu, got a mixed-variable problem; "
            "write it as a Problem with integer="
        )
    vtype = _variable_type(problem)
    integer = options.get("integer", np.full(problem.n_var, vtype is not float))
    evaluator = _Evaluator(problem, vtype if np.all(integer) else float)
    bits = vtype is bool
    return {
        "fn": evaluator.objectives,
        "lower": np.zeros(problem.n_var) if bits and problem.xl is None else problem.xl,
        "upper": np.ones(problem.n_var) if bits and problem.xu is None else problem.xu,
        "constraints": evaluator.inequalities if problem.n_ieq_constr else None,
        "equalities": evaluator.equalities if problem.n_eq_constr else None,
        "integer": integer,
        "traceable": False,
        "vectorized": options.get("executor") is None,
        "name": problem.name(),
        "objective_names": [f"f{i + 1}" for i in range(problem.n_obj)],
        "front": evaluator.front,
        **options,
    }
