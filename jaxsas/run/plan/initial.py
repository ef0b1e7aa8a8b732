"""`initial`: whatever its form, it becomes a table of rows at the door.

The values that a user gives are trusted. Only a constraint that is a function of its own is
computed again, so that a limit can be added or moved.
"""

import dataclasses
import functools
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import checks, labels, rows
from jaxsas.core.rows import CONSTRAINTS, Rows, Values
from jaxsas.core.traces import Trace
from jaxsas.problems.columns import LETTERS
from jaxsas.problems.points import check_points
from jaxsas.problems.problem import Problem
from jaxsas.results.concerns import ResultWarning
from jaxsas.results.evaluated import Evaluated
from jaxsas.results.result import Result
from jaxsas.results.tables.runs import read_runs

NEEDS_G = (
    "initial must be (X, F, G) for a constrained problem, where G holds constraint values that are "
    "feasible at <= 0; got (X, F)"
)
GROWTH = 2  # a population may grow by this factor to hold points without values


class Start(NamedTuple):
    """What one run gets of `initial`."""

    bare: NDArray  # points that lead its first population, and have to be evaluated
    given: Rows  # all the rows with values, failed ones included
    starting: NDArray  # which of those are in its first population


@dataclass(frozen=True)
class Initial:
    """One table for all the seeds, or one for each.

    A table has "X". With values it also has "F", "violation" and whichever details are known. The G
    of (X, F, G) is its column "given". Values that are not `trusted` only say which rows are best.
    """

    tables: tuple[Rows, ...]
    trusted: bool = False
    stated: bool = False  # whether "violation" may hold more than the details explain

    @property
    def n_obj(self) -> int | None:
        return self.tables[0]["F"].shape[1] if self.trusted else None

    @property
    def bare_count(self) -> int:
        """How many points it has if they are without values, and so must all start."""
        return 0 if "F" in self.tables[0] else len(self.tables[0]["X"])

    def known(self, size: int) -> int:
        """How many members of a first population of that size need no evaluation."""
        return min(size, int((~rows.failed(self.tables[0])).sum())) if self.trusted else 0

    def left_over(self, size: int) -> int:
        return len(self.tables[0]["X"]) - self.known(size) if self.trusted else 0

    def members_wanted(self, usual: int, budget: int | None) -> int:
        """How large a population it asks for, where the size may follow the budget.

        Rows with values can be thinned, which leaves a budget to search.
        """
        if "F" not in self.tables[0]:
            return min(self.bare_count, GROWTH * usual)
        count = self.known(usual) if self.trusted else min(len(self.tables[0]["X"]), usual)
        return min(count, budget // 4) if budget else count

    def start(self, table: Rows, problem: Problem, size: int) -> Start:
        """The best rows of one of its tables start."""
        if "F" not in table:
            return Start(table["X"], {}, np.zeros(0, int))
        among = np.flatnonzero(~rows.failed(table) | (not self.trusted))
        F = table["F"][among] * problem.signs(table["F"].shape[1])
        best = among[rows.best(F, table["violation"][among], size)]
        if self.trusted:
            return Start(table["X"][:0], table, best)
        return Start(table["X"][best], {}, best[:0])

    def digest(self, seed_count: int) -> str:
        """Of what the first so many seeds get."""
        names = rows.MEMBER_COLUMNS if self.trusted else ("X",)
        return checks.digest(*(table[n] for table in self.tables[:seed_count] for n in names))

    def check_against(self, fresh: Rows, problem: Problem) -> None:
        """Ordinary Python shows only in its first Outcome that it has constraints."""
        for role in CONSTRAINTS if self.trusted and not self.stated else ():
            then, now = (t[role].shape[1] if role in t else 0 for t in (self.tables[0], fresh))
            if then != now and getattr(problem, role) is None and not rows.failed(fresh).all():
                names = "those of constraint_names=, or g1" if role == "constraints" else "h1"
                raise ValueError(
                    f"initial has {then} columns of {role}, but an evaluation gave {now}; it must "
                    f"be (X, F, G), or a table with a column for each, named {names} and so on"
                )


def read_initial(given: Any, problem: Problem, seed_count: int, dtype: np.dtype) -> Initial:
    """From X, (X, F), (X, F, G), a Result, its `evaluated`, a DataFrame or the path of a table."""
    if isinstance(given, Initial):
        return given
    if given is None:
        initial = Initial(({"X": np.zeros((0, problem.n_var))},))
    elif isinstance(given, Evaluated):
        initial = _from_evaluated(given, problem, dtype)
    elif isinstance(given, Result):
        initial = _from_result(given, problem, seed_count)
    elif isinstance(given, str | os.PathLike) or hasattr(given, "columns"):
        initial = _from_table(given, problem)
    else:
        initial = _from_arrays(given, problem, seed_count)
    if (n_obj := initial.n_obj) is not None:
        if problem.n_obj not in (None, n_obj):
            raise ValueError(f"initial F must have {problem.n_obj} columns, got {n_obj}")
        problem.check_objective_count(n_obj)
    tables = (_in_precision(t, problem, dtype, initial.trusted) for t in initial.tables)
    return dataclasses.replace(initial, tables=tuple(tables))


def with_constraints_computed(initial: Initial, problem: Problem) -> Initial:
    """With the values of `constraints=` and `equalities=`, and the violations that follow."""
    if not initial.trusted:
        return initial

    def judged(table: Rows) -> Rows:
        table = table | _computed(table, problem, initial.stated)
        G, H = (table.get(role, table["F"][:, :0]) for role in CONSTRAINTS)
        violation = problem.assessed(table["X"], Values(table["F"], G, H, {}))["violation"]
        stated = table["violation"] if initial.stated else 0
        return table | {"violation": np.maximum(violation, stated)}

    return dataclasses.replace(initial, tables=tuple(map(judged, initial.tables)))


def check_result(result: object, problem: object) -> None:
    """Whether a result's values can be those of this problem."""
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, got {result!r}")
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {problem!r}")
    if problem.name != result.problem:
        raise ValueError(
            f"result must be of the problem {problem.name!r}, got one of {result.problem!r}; "
            "if they are the same, give them the same name"
        )
    if None not in (result.version, problem.version) and result.version != problem.version:
        raise ValueError(
            f"result holds values of version {result.version!r}, not of {problem.version!r}; pass "
            "it to minimize as initial=, which evaluates its points again"
        )
    then, now = (named and named.describe() for named in (result.variables, problem.variables))
    if then != now:
        raise ValueError(
            "result must have the problem's variables, declared alike and in the same order; "
            "otherwise pass it to minimize as initial="
        )
    problem.check_dtype(result.X.dtype)
    check_points("result.X", result.X, problem)
    if problem.n_obj not in (None, result.F.shape[2]):
        raise ValueError(
            f"result must have the problem's {problem.n_obj} objectives, got {result.F.shape[2]}"
        )


def _from_arrays(given: Any, problem: Problem, seed_count: int) -> Initial:
    """X, (X, F) or (X, F, G), each perhaps with a seed axis."""
    valued = isinstance(given, tuple) and len(given) in (2, 3) and _holds_points(given[0])
    X, *values = given if valued else (given,)
    columns = {"X": (X := check_points("initial", X, problem))}
    if X.shape[:-2] not in ((), (seed_count,)):
        expected = f"({seed_count}, rows, {problem.n_var})"
        raise ValueError(f"initial must have shape {expected}, got {X.shape}")
    if len(values) == 1 and problem.constrained:
        raise ValueError(NEEDS_G)
    if values:
        columns["F"] = _values("initial F", problem.objectives_by_name("initial F", values[0]), X)
        columns["violation"] = np.zeros(X.shape[:-1])
    if stated := len(values) == 2:
        G = labels.by_name("initial G", values[1], problem.constraint_names)
        columns["given"] = _values("initial G", G, X)
        columns["violation"] = np.maximum(columns["given"], 0).sum(axis=-1)
    tables = [rows.picked(columns, at) for at in np.ndindex(X.shape[:-2])]
    return Initial(tuple(tables), bool(values and X.size), stated)


def _from_result(result: Result, problem: Problem, seed_count: int) -> Initial:
    """Its members are evaluated again, since it may be the result of another problem."""
    if len(result.seeds) not in (1, seed_count):
        raise ValueError(
            f"initial is a result of {len(result.seeds)} seeds, and this call has {seed_count}; "
            "pass some of its rows, such as initial=result.X[0]"
        )
    X = check_points("initial", _points_of(result, problem), problem)
    F = result.F * np.where(result.maximize, -1, 1)
    if F.shape[2] == len(signs := problem.signs(F.shape[2])):
        F = F * signs
    else:  # any sign will do, since the problem has other objectives
        F = np.zeros((*F.shape[:2], len(signs)))
    columns = {"X": X, "F": F, "violation": result.violation}
    return Initial(tuple(rows.picked(columns, at) for at in range(len(X))))


def _from_evaluated(earlier: Evaluated, problem: Problem, dtype: np.dtype) -> Initial:
    result = earlier.as_result
    if np.isnan(earlier.F[:, 0]).all():
        return Initial(({"X": np.zeros((0, problem.n_var))},))
    X = _points_of(result, problem)[0]
    matched = X[None].astype(earlier.X.dtype)
    check_result(dataclasses.replace(result, X=matched, variables=problem.variables), problem)
    by_name = dict(zip(result.objective_names, earlier.F.T, strict=True))
    F = earlier.F if (F := problem.objectives_by_name("initial F", by_name)) is by_name else F
    dropped = [role for role in result.constraint_functions if getattr(problem, role) is None]
    details = {name: column for name, column in earlier.details.items() if name not in dropped}
    if problem.traceable and not problem.stochastic:
        details = _checked_details(X.astype(dtype), np.asarray(F), problem) or details
    table = {"X": X, "F": np.asarray(F), "violation": earlier.violation} | details
    return Initial((table,), trusted=True)


def _checked_details(X: NDArray, F: NDArray, problem: Problem) -> Rows:
    """A JAX function costs little, so it must still give the objectives that we stored."""
    data = problem.data_as(X.dtype)
    if Trace(problem.functions.traced, X.astype(np.float32), problem.data_as("f4")).callbacks:
        return {}
    now = problem.assessed(X, problem.functions.uncompiled(X, data))
    coarser = min(X.dtype, F.dtype, key=lambda dtype: dtype.itemsize)
    if rows.differing({"F": F.astype(coarser)}, now, compiled=True).any():
        raise ValueError(
            f"initial holds objectives that problem {problem.name!r} no longer gives; pass "
            "initial=earlier.X, or the result itself, to evaluate its points again"
        )
    return rows.details(now)


def _from_table(given: Any, problem: Problem) -> Initial:
    """A DataFrame or a file. Its values are trusted if it has all that the problem gives."""
    table = read_runs(given, problem)
    if "F" not in table.values:
        if not problem.traceable and table.may_hold_objectives:
            names = problem.objective_names
            wanted = list(names) if names else "f1, f2, ..., or those of objective_names=,"
            _warn_of_cost(
                problem, f"initial does not have exactly the objectives {wanted} as columns"
            )
        return Initial(({"X": table.X},))
    # A column without any number is as good as missing.
    filled = {name: c for name, c in table.values.items() if not np.isnan(c).all(axis=0).any()}
    widths = _constraint_widths(problem)
    known = problem.traceable  # ordinary Python may yet show other constraints
    details = {
        role: filled[role]
        for role in CONSTRAINTS
        if role in filled and (not known or filled[role].shape[1] == widths.get(role))
    }
    missing = [r for r in widths if r not in details and getattr(problem, r) is None]
    stated = "violation" in filled and bool(missing or not (known or widths or details))
    F = table.values["F"]
    G, H = (details.get(role, F[:, :0]) for role in CONSTRAINTS)
    columns = problem.assessed(table.X, Values(F, G, H, {}))
    if stated:
        total = np.nan_to_num(filled["violation"][:, 0], nan=np.finfo(float).max)
        columns["violation"] = np.maximum(columns["violation"], total)
    if rows.failed(columns).all():
        _warn_of_cost(problem, "no row of initial has all its objectives")
    elif stated or not missing:
        return Initial((columns,), True, stated)
    elif problem.constraint_names and "constraints" in missing:
        raise ValueError(
            "initial must have a column of numbers for each of "
            f"{list(problem.constraint_names)}; or leave out its objectives, to have its "
            "points evaluated again"
        )
    else:
        lacking = " and ".join(f"{LETTERS[role]}1, {LETTERS[role]}2, ..." for role in missing)
        _warn_of_cost(problem, f"initial lacks the constraints' values {lacking}")
    return Initial((columns,))


def _constraint_widths(problem: Problem) -> dict[str, int | None]:
    """The kinds of constraint that the problem is known to have, and how many if that is known."""
    if problem.traceable:
        details = problem.functions.shapes(problem.n_var, problem.data_as("f4"), "f4").details
        return {role: details[role].shape[1] for role in CONSTRAINTS if role in details}
    declared = [role for role in CONSTRAINTS if getattr(problem, role) is not None]
    return dict.fromkeys(declared + ["constraints"] * bool(problem.constraint_names))


def _computed(table: Rows, problem: Problem, stated: bool) -> Rows:
    """The values of the constraints that are functions of their own, but not at failed points."""
    valued, found = ~rows.failed(table), {}
    for role in (role for role in CONSTRAINTS if getattr(problem, role) is not None):
        before = table.get(role, table["violation"] if stated else None)
        try:
            values = _alone(role, table["X"][valued], problem)
            if before is not None and _is_constant(values) and not _is_constant(before[valued]):
                raise ValueError("it gives the same value at every point")
        except Exception as error:  # as it does if it reads what the last call of `fn` left
            if before is None:
                error.add_note(f"jaxsas: {role} was called without fn, for the rows of initial.")
                raise
            text = f"{role} cannot be computed without fn ({error}), so initial's are trusted"
            warnings.warn(f"{problem.name}: {text}", ResultWarning, stacklevel=2)
            continue
        found[role] = np.full((len(valued), values.shape[1]), np.nan, table["X"].dtype)
        if role in table and table[role].shape == found[role].shape:
            found[role][:] = table[role]
        found[role][valued] = values
    return found


def _alone(role: str, X: NDArray, problem: Problem) -> NDArray:
    no_objectives = np.zeros((len(X), 2) if problem.functions.vectorized else 2)
    others: dict[str, Any] = {other: None for other in CONSTRAINTS if other != role}
    others |= {"catch": ()} | ({} if role == "constraints" else {"constraint_names": None})
    fn = functools.partial(_first, no_objectives)  # in a form that a process pool can be sent
    alone = dataclasses.replace(problem.functions, fn=fn, **others)
    if problem.traceable:
        return alone.uncompiled(X, problem.data_as(X.dtype)).details[role]
    return alone.called(problem.exact(X), problem.data, problem.executor).details[role]


def _first(value: NDArray, *_: object) -> NDArray:
    return value


def _is_constant(values: NDArray) -> bool:
    return bool((values == values[:1]).all())


def _warn_of_cost(problem: Problem, cause: str) -> None:
    text = f"{problem.name}: {cause}, so its points will be evaluated again"
    warnings.warn(text, ResultWarning, stacklevel=2)


def _in_precision(table: Rows, problem: Problem, dtype: np.dtype, trusted: bool) -> Rows:
    space, limit = problem.space(dtype), np.finfo(dtype).max
    if trusted:
        F, violation = table["F"], table["violation"]
        checks.refuse_where("initial F", F, np.abs(F) > limit, f"must fit in {dtype}")
        violation = np.where(violation == np.inf, np.inf, np.minimum(violation, limit))
        with np.errstate(over="ignore"):
            table = {
                name: column if name.startswith(rows.EXTRAS) else column.astype(dtype)
                for name, column in (table | {"violation": violation}).items()
            }
    return table | {"X": np.clip(table["X"].astype(dtype), space.lower, space.upper)}


def _points_of(result: Result, problem: Problem) -> NDArray:
    """Matched by name, since the problem may declare its variables or options in another order."""
    X = result.X.reshape(-1, result.X.shape[2])
    columns = dict(zip(result.variable_names, result.variable_columns(X), strict=True))
    if problem.variables is not None:
        return problem.rows("initial", columns).reshape(*result.X.shape[:2], -1)
    ordered = problem.variables_by_name("initial", columns)
    return np.reshape(ordered, result.X.shape) if np.shape(ordered) == X.shape else result.X


def _holds_points(given: Any) -> bool:
    """Whether it holds several points, and is not one."""
    if isinstance(given, list | tuple):
        return bool(given) and (isinstance(given[0], Mapping) or np.ndim(given[0]) > 0)
    return np.ndim(given) >= 2


def _values(name: str, given: object, X: NDArray) -> NDArray:
    values = checks.array(name, given)
    if values.shape == X.shape[:-1]:
        values = values[..., None]
    if values.shape[:-1] != X.shape[:-1]:
        raise ValueError(
            f"{name} must have one row per row of X {X.shape[:-1]}, got {values.shape}"
        )
    return checks.finite(name, values)
