"""Starting points that the user brings, with or without their values."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsas import checks
from jaxsas.problems.problem import Problem
from jaxsas.result import Result


class WarmStart(NamedTuple):
    """Arrays [seed, row, column]. F and G are None where the rows still have to be evaluated."""

    X: NDArray
    F: NDArray | None = None
    G: NDArray | None = None

    @property
    def known(self) -> int:
        return 0 if self.F is None else self.F.shape[1]


def check_warm_start(initial: Any, problem: Problem, pop_size: int, seeds: int) -> WarmStart:
    """Accept X, (X, F), (X, F, G) or a Result. X is [row, variable], or has a seed axis."""
    if initial is None:
        return WarmStart(np.zeros((seeds, 0, problem.n_var)))
    if isinstance(initial, Result):
        if len(initial.seeds) not in (1, seeds) or initial.X.shape[1] > pop_size:
            raise ValueError(
                f"initial is a result of {len(initial.seeds)} seeds and {initial.X.shape[1]} "
                f"members, and this call has {seeds} and {pop_size}; pass some of its rows, "
                f"such as initial=result.X[0, :{pop_size}]"
            )
        initial = initial.X[0] if len(initial.seeds) == 1 else initial.X
    has_values = isinstance(initial, tuple) and len(initial) in (2, 3) and np.ndim(initial[0]) >= 2
    given, *values = initial if has_values else (initial,)
    X = _points(given, problem, pop_size, seeds)
    if len(values) == 1 and (problem.constraints or problem.equalities):
        raise ValueError(
            "initial must be (X, F, G) for a constrained problem, where G holds constraint values "
            "that are feasible at <= 0; got (X, F)"
        )
    names = ("initial F", "initial G")
    arrays = [X, *(_values(name, v, X) for name, v in zip(names, values, strict=False))]
    if values and problem.n_obj not in (None, arrays[1].shape[-1]):
        raise ValueError(f"initial F must have {problem.n_obj} columns, got {arrays[1].shape[-1]}")
    return WarmStart(*(np.broadcast_to(a, (seeds, *a.shape[-2:])) for a in arrays))


def _points(given: Any, problem: Problem, pop_size: int, seeds: int) -> NDArray:
    X = np.atleast_2d(checks.array("initial", given))
    if X.shape[-1] != problem.n_var or X.shape[:-2] not in ((), (seeds,)):
        raise ValueError(
            f"initial must have shape (rows, {problem.n_var}) or ({seeds}, rows, {problem.n_var}), "
            f"got {X.shape}"
        )
    if X.shape[-2] > pop_size:
        raise ValueError(f"initial must have at most pop_size = {pop_size} rows, got {X.shape[-2]}")
    checks.finite("initial", X)
    # Compared in float32 too, so that a float32 result on a bound such as 0.3 is taken back.
    with np.errstate(over="ignore"):
        low, high, single = (a.astype(np.float32) for a in (problem.lower, problem.upper, X))
    outside = ((problem.lower > X) & (single != low)) | ((problem.upper < X) & (single != high))
    checks.refuse_where("initial", X, outside, "must be within the bounds")
    checks.refuse_where(
        "initial", X, problem.integer & (np.round(X) != X), "must be a whole number"
    )
    return X


def _values(name: str, given: Any, X: NDArray) -> NDArray:
    values = checks.array(name, given)
    if values.shape == X.shape[:-1]:
        values = values[..., None]
    if values.shape[:-1] != X.shape[:-1]:
        raise ValueError(
            f"{name} must have one row per row of X {X.shape[:-1]}, got {values.shape}"
        )
    return checks.finite(name, values)
