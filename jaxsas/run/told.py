"""Checking what a user tells `AskTell`, and finding the pending points that it settles."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import labels, rows
from jaxsas.core.rows import Rows, Values
from jaxsas.problems.outcome import Outcome, parts_of
from jaxsas.problems.outputs import as_output, as_table, refuse_booleans, values_of, values_of_each
from jaxsas.problems.points import check_points
from jaxsas.problems.problem import Problem
from jaxsas.run.plan.table import places_of_points

ROUNDING = 0.01  # of a continuous variable's range: so near, a told point is a pending one


def points(problem: Problem, X: Any, dtype: np.dtype) -> NDArray:
    """The user's points [point, variable], as a run holds them."""
    if isinstance(X, list | tuple) and not X:
        return np.zeros((0, problem.n_var), dtype)
    X = check_points("X", X, problem)
    if X.ndim != 2:
        raise ValueError(f"X must have shape (points, {problem.n_var}), got {X.shape}")
    space = problem.space(dtype)
    return np.clip(X.astype(dtype), space.lower, space.upper)


def check_as_asked(problem: Problem, asked: NDArray, handed: list[Any], values: Any) -> None:
    """Whether values without X can be those of `asked`. `handed` is what the user got of it."""
    exact = problem.exact(asked)
    if any(not np.array_equal(problem.rows("X", copy), exact) for copy in handed):
        raise ValueError(
            "what ask gave was changed in place, so these values may belong to other "
            "points; pass the points that you evaluated, as in tell(F, X=X)"
        )
    if any(labels.rows_are_shuffled(given) for given in values):
        raise ValueError(
            "the rows of the table are not in the asked order; use sort_index(), or pass "
            "their points as X="
        )


def pending_places(problem: Problem, X: NDArray, pending: Rows) -> NDArray:
    """Which pending points these are: equal ones, or else the nearest within rounding."""
    places = places_of_points(problem, X, pending)
    found = np.zeros(len(pending["X"]), bool)
    found[places[places >= 0]] = True
    for x in _on_their_scales(problem, X[places < 0]):
        gaps = np.abs(_on_their_scales(problem, pending["X"]) - x)
        if len(
            near := np.flatnonzero(~found & (gaps <= ROUNDING * problem.continuous).all(axis=1))
        ):
            found[near[gaps[near].max(axis=1).argmin()]] = True
    return np.flatnonzero(found)


def _on_their_scales(problem: Problem, X: NDArray) -> NDArray:
    """Each variable as a share of its range, by its logarithm if it is declared so."""
    log = problem.variables.per_column("log") if problem.variables else False
    values, lower, upper = (
        np.log(numbers, out=numbers.astype(float), where=log)
        for numbers in (problem.exact(X), problem.lower, problem.upper)
    )
    return (values - lower) / np.where(upper > lower, upper - lower, 1)


def _is_lone(problem: Problem, F: Any) -> bool:
    """Whether these are one point's values, without the axis of the points."""
    objectives = problem.objectives_by_name("F", F.objectives if isinstance(F, Outcome) else F)
    try:
        shape = np.array(objectives, float).shape
    except (TypeError, ValueError):  # such as a list of Outcomes
        return False
    return len(shape) < 2 and shape != (1,)


def values(
    problem: Problem, F: Any, more: dict[str, Any], count: int, n_obj: int | None, with_X: bool
) -> Values:
    """The values of so many points. `more` holds the other arguments that an `Outcome` has."""
    if with_X and count == 1 and _is_lone(problem, F):
        F, more = ([F], more) if isinstance(F, Outcome) else ([Outcome(F, **more)], {})

    def parts(given: Outcome) -> dict[str, Any]:
        found = parts_of(given)
        if isinstance(each := found.get("constraints"), list | tuple):
            names = problem.constraint_names
            found["constraints"] = [labels.by_name("constraints", row, names) for row in each]
        found = problem.functions.with_constraints_in_order(found)
        if isinstance(found["fn"], list | tuple):
            found["fn"] = [problem.objectives_by_name("F", row) for row in found["fn"]]
        return found | {"fn": problem.objectives_by_name("F", found["fn"])}

    listed = isinstance(F, list | tuple) and any(isinstance(row, Outcome) for row in F)
    if (listed or isinstance(F, Outcome)) and any(part is not None for part in more.values()):
        raise TypeError("with Outcomes, constraints, equalities and extras must be inside them")
    if listed:
        found = values_of_each([as_output(parts(row)) for row in F])
    else:
        together = parts(F if isinstance(F, Outcome) else Outcome(F, **more))
        for role in rows.CONSTRAINTS:
            refuse_booleans(role, together.get(role))
        together["fn"] = _objectives(together["fn"], count, n_obj)
        found = values_of(together, count)
    found = found._replace(F=_objectives(found.F, count, n_obj))
    if not np.isfinite(found.F).all(axis=1).any():  # what failed need not have constraints
        return found
    for role in rows.CONSTRAINTS:
        if getattr(problem, role) is not None and role not in found.details:
            raise ValueError(f"tell needs {role}= for this problem, got None")
    if problem.constrained and not found.G.size + found.H.size:
        raise ValueError("tell needs the constraints of this problem's Outcome, got None")
    problem.functions.check_constraint_count(found.G.shape[1])
    return found


def _objectives(F: Any, count: int, n_obj: int | None) -> NDArray:
    try:
        table = as_table("fn", F, count)
        if table.shape[1] in (1, n_obj or table.shape[1]):
            return table
        cause = f"got {table.shape}"
    except ValueError as error:
        cause = f"but {error}".replace("fn", "F")
    raise ValueError(
        f"F must have shape ({count}, {n_obj or 'two or more objectives'}), one row per "
        f"point, {cause}"
    )
