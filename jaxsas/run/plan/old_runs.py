"""A table of earlier evaluations, as a DataFrame or a file, matched to a problem by name."""

import dataclasses
import itertools
import math
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import checks
from jaxsas.core.rows import CONSTRAINTS, Rows, Values
from jaxsas.problems.columns import LETTERS, Columns
from jaxsas.problems.objective_count import objective_count
from jaxsas.problems.points import check_points
from jaxsas.problems.problem import Problem
from jaxsas.results.concerns import ResultWarning
from jaxsas.results.files.atomic import as_path
from jaxsas.results.files.number_cells import marks_failure
from jaxsas.results.files.number_table import places_of, read_table
from jaxsas.results.files.table_text import cleaned

Places = dict[str, list[int]]  # where a table has "F", "violation" and each kind of constraint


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
    if isinstance(initial, str | os.PathLike):
        X, header, values = _from_file(initial, problem)
    elif hasattr(initial, "columns"):
        X, header, values = _from_frame(initial, problem)
    else:
        return initial
    if "F" not in values:
        _warn_of_unread_objectives(header, problem)
        return X
    # A column without any number, such as one of "yes" and "no", is as good as missing.
    filled = {name: own for name, own in values.items() if not np.isnan(own).all(axis=0).any()}
    details = {role: filled[role] for role in CONSTRAINTS if role in filled}
    violation = filled["violation"][:, 0] if "violation" in filled else None
    old = OldRuns(X, values["F"], details, violation)
    if not np.isfinite(old.F).all(axis=1).any():
        return old.distrusted(problem, "no row of initial has all its objectives")
    return old


def _from_file(given: Any, problem: Problem) -> tuple[NDArray, list[str], Rows]:
    path, names, named = as_path("initial", given), problem.variable_labels, problem.variables

    def further(header: list[str]) -> list[int]:
        return list(itertools.chain(*_columns(header, problem).values()))

    options = named.options() if named else None
    table = read_table(path, problem.n_var, names, options, further, gaps=named is not None)
    try:
        X = check_points("initial", table.values, problem)
    except checks.EntryError as error:
        row, column = error.index
        cause = "is empty" if np.isnan(table.values[row, column]) else error.cause
        raise ValueError(f"{path}, line {table.lines[row]}: {names[column]} {cause}") from None
    found = _columns(table.header, problem).items()
    return X, table.header, {n: np.column_stack([table.further[i] for i in at]) for n, at in found}


def _from_frame(frame: Any, problem: Problem) -> tuple[NDArray, list[str], Rows]:
    frame = frame.dropna(how="all") if hasattr(frame, "dropna") else frame
    keys = list(frame.columns)
    header, names = [cleaned(str(key)) for key in keys], problem.variable_labels
    found = _columns(header, problem).items()
    values = {n: np.column_stack([_numbers(frame, keys[i]) for i in at]) for n, at in found}
    if all(len(at) == 1 for at in places_of(header, names)):
        matched = zip(names, places_of(header, names), strict=True)
        frame = {name: frame[keys[at]] for name, [at] in matched}
    return check_points("initial", frame, problem), header, values


def _numbers(frame: Any, key: Any) -> NDArray:
    def number(row: int, cell: Any) -> float:
        if isinstance(cell, bool | np.bool_):
            raise TypeError(f"initial[{key!r}] must hold numbers, got True or False")
        try:
            return float(cell)
        except (TypeError, ValueError):
            if marks_failure(str(cell)):
                return math.nan
            raise ValueError(
                f"initial[{key!r}] must hold numbers, or nothing where an evaluation failed, got "
                f"{cell!r} in row {row}, counting from 0"
            ) from None

    return np.array(list(itertools.starmap(number, enumerate(frame[key]))), float)


def _columns(header: list[str], problem: Problem) -> Places:
    """The values that a header names in full. Without all the objectives, there are none."""
    free = list(header)

    def leading(names: Iterable[str]) -> list[int]:
        """Where the names are, up to the first that the header lacks."""
        found = []
        for name in names:
            [places] = places_of(free, [name])
            if len(places) > 1:
                raise ValueError(f"initial must have one column {name!r}, got {len(places)}")
            if not places:
                break
            found += places
        return found

    def named(names: Sequence[str] | None) -> list[int]:
        found = leading(names or ())
        return found if len(found) == len(names or ()) else []

    def claimed(places: list[int]) -> list[int]:
        """Case is ignored, so a variable H1 would otherwise serve as the equality h1 too."""
        for at in places:
            free[at] = ""
        return places

    variables, declared = problem.variable_labels, problem.constraint_names
    claimed([own[0] for own in places_of(header, variables) if len(own) == 1])
    F = named(problem.objective_names)
    if not F and not leading(["f0"]):  # another numbering
        F = leading(f"f{i}" for i in itertools.count(1))
    if len(claimed(F)) != (objective_count(problem) or max(len(F), 2)):
        return {}
    names = Columns(variables, problem.objective_names or (), declared)
    G = claimed(named(declared))
    found = {role: leading(names.numbered(role, i) for i in itertools.count()) for role in LETTERS}
    if declared and (G or len(found["constraints"]) != len(declared)):
        found["constraints"] = G
    found["violation"] = named([names.violation])
    return {"F": F} | {name: at for name, at in found.items() if at}


def _warn_of_unread_objectives(header: list[str], problem: Problem) -> None:
    """Further columns may be objectives under other names, and Python may be costly to repeat."""
    names = problem.objective_names
    several = sum(map(bool, header)) >= problem.n_var + 2
    if not problem.traceable and (several or any(places_of(header, names or ()))):
        wanted = list(names) if names else "f1, f2, ..., or those of objective_names=,"
        _warn_of_cost(problem, f"initial does not have exactly the objectives {wanted} as columns")


def _warn_of_cost(problem: Problem, cause: str) -> None:
    text = f"{problem.name}: {cause}, so its points will be evaluated again"
    warnings.warn(text, ResultWarning, stacklevel=2)
