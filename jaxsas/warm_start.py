"""Starting points that the user brings, with or without their values."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import moocore
import numpy as np
from numpy.typing import NDArray

from jaxsas import checks
from jaxsas._kernels.population import Population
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

    @property
    def n_obj(self) -> int | None:
        return None if self.F is None else self.F.shape[2]

    def population(self, position: int, X: NDArray, problem: Problem) -> Population | None:
        """One seed's rows whose values are known. They lead `X`, its first population."""
        if self.F is None:
            return None
        F = self.F[position] * problem.signs(self.F.shape[2])
        G = np.zeros((len(F), 0)) if self.G is None else self.G[position]
        limit = np.finfo(X.dtype).max
        checks.refuse_where("initial F", F, np.abs(F) > limit, f"must fit in {X.dtype}")
        violation = np.minimum(np.maximum(G, 0).sum(axis=1), limit)
        return Population(X[: len(F)], F.astype(X.dtype), violation.astype(X.dtype))  # type: ignore[arg-type]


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
        X = _points_of(initial, problem)
        initial = X[0] if len(initial.seeds) == 1 else X
    if hasattr(initial, "columns") and len(initial) > pop_size:
        initial = _best_rows(initial, problem, pop_size)
    has_values = isinstance(initial, tuple) and len(initial) in (2, 3) and _is_table(initial[0])
    given, *values = initial if has_values else (initial,)
    X = check_points("initial", given, problem)
    if X.shape[:-2] not in ((), (seeds,)):
        raise ValueError(f"initial must have shape ({seeds}, rows, {problem.n_var}), got {X.shape}")
    if X.shape[-2] > pop_size:
        raise ValueError(f"initial must have at most pop_size = {pop_size} rows, got {X.shape[-2]}")
    values[:1] = [problem.objectives_by_name("initial F", F) for F in values[:1]]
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


def _points_of(result: Result, problem: Problem) -> NDArray:
    """Matched by name, since the problem may declare its variables or options in another order."""
    rows = result.X.reshape(-1, result.X.shape[2])
    columns = dict(zip(result.variable_names, result.variable_columns(rows), strict=True))
    if problem.variables is not None:
        return problem.rows("initial", columns).reshape(*result.X.shape[:2], -1)
    ordered = problem.variables_by_name("initial", columns)
    return np.reshape(ordered, result.X.shape) if np.shape(ordered) == rows.shape else result.X


def _is_table(given: Any) -> bool:
    """Whether it holds several points, and is not one."""
    if isinstance(given, list | tuple):
        return bool(given) and (isinstance(given[0], Mapping) or np.ndim(given[0]) > 0)
    return np.ndim(given) >= 2


def _best_rows(table: Any, problem: Problem, count: int) -> Any:
    """Of a table that holds objectives too, such as several seeds' fronts: the best, thinned."""
    objectives = problem.objectives_by_name("initial", table)
    if objectives is table:
        return table
    F = checks.array("initial", objectives) * problem.signs(objectives.shape[1])
    F = np.nan_to_num(F, nan=np.finfo(float).max)
    violation = checks.array("initial", table["violation"]) if "violation" in table else 0 * F[:, 0]
    feasible = violation <= 0
    rank = len(F) + np.unique(violation, return_inverse=True)[1]
    if feasible.any():
        rank[feasible] = moocore.pareto_rank(F[feasible])
    order = np.lexsort((F[:, 0], rank))
    kept, last = (order[test(rank[order], rank[order[count - 1]])] for test in (np.less, np.equal))
    spaced = np.linspace(0, len(last) - 1, count - len(kept)).round().astype(int)
    return table.iloc[np.concatenate([kept, last[spaced]])]


def check_points(name: str, given: Any, problem: Problem) -> NDArray:
    """Rows that the problem may be asked to evaluate, [..., row, variable]."""
    X = np.atleast_2d(problem.rows(name, given))
    if X.shape[-1] != problem.n_var:
        raise ValueError(f"{name} must have shape (rows, {problem.n_var}), got {X.shape}")
    if problem.variables is not None:
        problem.variables.check(name, X)
        return problem.exact(X)
    checks.finite(name, X)
    # Compared in float32 too, so that a float32 result on a bound such as 0.3 is taken back.
    with np.errstate(over="ignore"):
        low, high, single = (a.astype(np.float32) for a in (problem.lower, problem.upper, X))
    outside = ((problem.lower > X) & (single != low)) | ((problem.upper < X) & (single != high))
    checks.refuse_where(name, X, outside, "must be within the bounds")
    checks.refuse_where(name, X, problem.integer & (np.round(X) != X), "must be a whole number")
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
