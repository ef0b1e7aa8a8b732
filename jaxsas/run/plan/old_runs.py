"""A table of earlier evaluations, as a DataFrame or a file, matched to a problem by name."""

import dataclasses
import os
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsas.core.rows import CONSTRAINTS, Rows, Values
from jaxsas.problems.problem import Problem
from jaxsas.results.concerns import ResultWarning
from jaxsas.results.tables.runs import RunsTable, read_runs


@dataclass(frozen=True)
class OldRuns:
    """The rows of a table that holds objectives. F is NaN where an evaluation failed."""

    X: NDArray
    F: NDArray
    details: Rows = field(default_factory=dict)  # its constraints and equalities
    violation: NDArray | None = None  # if it has such a column
    computed: tuple[str, ...] = ()  # the kinds of constraint that will be computed again
    trusted: bool = True  # if not, the values only say which points are worth evaluating again

    def as_rows(self, problem: Problem) -> Rows:
        G, H = (self.details.get(role, self.F[:, :0]) for role in CONSTRAINTS)
        own = problem.assessed(self.X, Values(self.F, G, H, {}))
        if self.violation is None:
            return own
        stated = np.nan_to_num(self.violation, nan=np.finfo(float).max)
        return own | {"violation": np.maximum(own["violation"], stated)}

    def distrusted(self, problem: Problem, cause: str) -> "OldRuns":
        _warn_of_cost(problem, cause)
        return dataclasses.replace(self, trusted=False)


def read_initial(initial: Any, problem: Problem) -> Any:
    """`OldRuns` for a table with objectives, and the points for one without. Else `initial`."""
    if not (isinstance(initial, str | os.PathLike) or hasattr(initial, "columns")):
        return initial
    table = read_runs(initial, problem)
    X, values = table.X, table.values
    if "F" not in values:
        _warn_of_unread_objectives(table, problem)
        return X
    # A column without any number is as good as missing.
    filled = {name: own for name, own in values.items() if not np.isnan(own).all(axis=0).any()}
    details = {role: filled[role] for role in CONSTRAINTS if role in filled}
    violation = filled["violation"][:, 0] if "violation" in filled else None
    old = OldRuns(X, values["F"], details, violation)
    if not np.isfinite(old.F).all(axis=1).any():
        return old.distrusted(problem, "no row of initial has all its objectives")
    return old


def _warn_of_unread_objectives(table: RunsTable, problem: Problem) -> None:
    """Further columns may be objectives under other names, and Python may be costly to repeat."""
    names = problem.objective_names
    if not problem.traceable and table.may_hold_objectives:
        wanted = list(names) if names else "f1, f2, ..., or those of objective_names=,"
        _warn_of_cost(problem, f"initial does not have exactly the objectives {wanted} as columns")


def _warn_of_cost(problem: Problem, cause: str) -> None:
    text = f"{problem.name}: {cause}, so its points will be evaluated again"
    warnings.warn(text, ResultWarning, stacklevel=2)
