"""Checking the points that a user brings for a problem."""

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import checks
from jaxsas.problems.problem import Problem


def check_points(name: str, given: object, problem: Problem) -> NDArray:
    """The given points as rows [..., row, variable], or an error for one that is not valid."""
    X = np.atleast_2d(problem.rows(name, given))
    if X.shape[-1] != problem.n_var:
        raise ValueError(f"{name} must have shape (rows, {problem.n_var}), got {X.shape}")
    if problem.variables is not None:
        problem.variables.check(name, X)
        return _within_linear(name, problem.exact(X), problem)
    checks.finite(name, X)
    # Compared in float32 too, so that a float32 result on a bound such as 0.3 is taken back.
    with np.errstate(over="ignore"):
        low, high, single = (a.astype(np.float32) for a in (problem.lower, problem.upper, X))
    outside = ((problem.lower > X) & (single != low)) | ((problem.upper < X) & (single != high))
    checks.refuse_where(name, X, outside, "must be within the bounds")
    checks.refuse_where(name, X, problem.integer & (np.round(X) != X), "must be a whole number")
    return _within_linear(name, X, problem)


def _within_linear(name: str, X: NDArray, problem: Problem) -> NDArray:
    """Refuse points that break `linear`. Without a repair, no violation would record that."""
    if problem.linear is None or problem.functions.repair is not None:
        return X
    if (outside := problem.linear.excess(X) > problem.tolerance).any():
        *at, row = (int(i) for i in np.argwhere(outside)[0])
        matrix, low, high = (array[row] for array in problem.linear[:3])
        cause = (
            f"must meet linear[{row}], whose limits are [{low:.12g}, {high:.12g}], within "
            f"tolerance={problem.tolerance:g}; got {matrix @ X[tuple(at)]:.12g}"
        )
        error = checks.EntryError(f"{name}{at} {cause}")
        error.index, error.cause = (*at, int(np.argmax(matrix != 0))), f"and the others {cause}"
        raise error
    return X
