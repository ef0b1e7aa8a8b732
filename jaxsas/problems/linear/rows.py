"""The rows of linear constraints, and reading them from `linear`."""

from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas.core import checks
from jaxsas.core.linear import ROUNDINGS
from jaxsas.core.shapes import ArrayT
from jaxsas.core.space import NUMBERS, SIMPLEX
from jaxsas.problems.variables.choice import Choice
from jaxsas.problems.variables.codec import Variables
from jaxsas.problems.variables.kinds import Binary

SINGLE_ERROR = ROUNDINGS * float(np.finfo(np.float32).eps)


class Linear(NamedTuple):
    """low <= matrix @ x <= high. A region that misses a row by its `slack` is not yet empty."""

    matrix: NDArray
    low: NDArray
    high: NDArray
    slack: NDArray
    names: NDArray

    def excess(self, X: ArrayT, xp: ModuleType = np) -> ArrayT:
        """How far each point misses each row [..., row], beyond the rounding of float32."""
        with jax.default_matmul_precision("highest"):
            sums, error = X @ self.matrix.T, 2 * SINGLE_ERROR * xp.abs(X) @ np.abs(self.matrix.T)
        low, high = (xp.broadcast_to(limit, sums.shape) for limit in (self.low, self.high))
        return xp.maximum(low - sums, sums - high) - error


class Box(NamedTuple):
    lower: NDArray
    upper: NDArray
    unit: NDArray  # the step of each discrete variable, and 0 for a continuous one


def checked_linear(given: object, n_var: int, variables: Variables | None) -> Linear | None:
    """The rows of one `LinearConstraint`, or of a list of them."""
    if given is None:
        return None
    from scipy import optimize, sparse

    parts = []
    for constraint in given if isinstance(given, list | tuple) else [given]:
        if not isinstance(constraint, optimize.LinearConstraint):
            raise TypeError(
                "linear must be a scipy.optimize.LinearConstraint(A, lb, ub) or a list of them, "
                f"got {type(constraint).__name__}"
            )
        A = checks.matrix(
            "linear.A",
            constraint.A.toarray() if sparse.issparse(constraint.A) else constraint.A,
            n_var,
        )
        parts.append(
            (
                A,
                *(
                    np.broadcast_to(end, len(A)).astype(float)
                    for end in (constraint.lb, constraint.ub)
                ),
            )
        )
    if not parts:
        return None
    A, low, high = map(np.concatenate, zip(*parts, strict=True))
    if (wrong := ~(low <= high) | (low == np.inf) | (high == -np.inf)).any():
        at = int(wrong.argmax())
        raise ValueError(
            f"linear[{at}] must have a number between its lb and ub, got {low[at]} and {high[at]}"
        )
    if variables and (wrong := (A != 0) & ~summable(variables, n_var)).any():
        row, column = np.argwhere(wrong)[0]
        raise ValueError(
            f"linear[{row}] must have 0 for {variables.names[column]!r}, since it cannot hold a "
            "Choice, a Permutation or a variable with when=; use constraints= for such a row"
        )
    return Linear(A, low, high, np.zeros(len(A)), np.array([f"linear[{i}]" for i in range(len(A))]))


def summable(variables: Variables | None, n_var: int) -> NDArray:
    """Which columns a row may hold: those that are amounts, and always free to move."""
    mask = np.ones(n_var, bool)
    for _, kind, columns in variables.leaves if variables else ():
        amount = kind.block in (NUMBERS, SIMPLEX) and not isinstance(kind, Choice)
        mask[columns] = (amount or isinstance(kind, Binary)) and not kind.when
    return mask
