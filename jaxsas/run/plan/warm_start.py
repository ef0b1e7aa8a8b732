"""Starting points that the user brings, with or without their values."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import checks, labels
from jaxsas.core import rows as tables
from jaxsas.core.rows import CONSTRAINTS, Rows
from jaxsas.core.space import Space
from jaxsas.problems.points import check_points
from jaxsas.problems.problem import Problem
from jaxsas.results.evaluated import Evaluated
from jaxsas.results.result import Result
from jaxsas.run.plan.old_runs import OldRuns

NEEDS_G = (
    "initial must be (X, F, G) for a constrained problem, where G holds constraint values that are "
    "feasible at <= 0; got (X, F)"
)


class TooManyRowsError(ValueError):
    """`initial` holds more bare points than the population has places."""

    rows = property(lambda self: self.args[0])

    def __str__(self) -> str:
        return (
            f"initial must have at most pop_size = {self.args[1]} rows, got {self.rows}; with "
            "their values, as (X, F), it may have more, and the best are taken"
        )


class WarmStart(NamedTuple):
    """Arrays [seed, row, column]. F and G are None where the rows still have to be evaluated."""

    X: NDArray
    F: NDArray | None = None
    G: NDArray | None = None
    earlier: Rows | None = None  # every row with values, of which those above are the best
    started: NDArray | None = None  # [seed, row]: where in `earlier` those above are
    table: OldRuns | None = None  # if `earlier` was read from one

    @property
    def known(self) -> int:
        return 0 if self.F is None else self.F.shape[1]

    @property
    def left_over(self) -> int:
        """How many of the rows with values do not start."""
        return 0 if self.earlier is None else self.earlier["X"].shape[1] - self.known

    @property
    def n_obj(self) -> int | None:
        return None if self.F is None else self.F.shape[2]

    def points(self, position: int, space: Space) -> NDArray:
        """The rows that lead one seed's first population."""
        return np.clip(self.X[position].astype(space.lower.dtype), space.lower, space.upper)

    def rows(self, position: int, space: Space) -> list[Rows]:
        """The same rows with their values, if these are known."""
        if self.F is None:
            return []
        own = {"F": self.F[position], "violation": _violation(self.G, self.F)[position]}
        return [{"X": self.points(position, space)} | _in_precision(own, space.lower.dtype)]

    def everything(self, position: int, problem: Problem, dtype: np.dtype) -> list[Rows]:
        """All of one seed's rows whose values are known, if any, as its log holds them."""
        if self.earlier is None:
            return []
        own, space = (
            _in_precision(tables.picked(self.earlier, position), dtype),
            problem.space(dtype),
        )
        return [own | {"X": np.clip(own["X"], space.lower, space.upper)}]

    def rest(self, position: int, problem: Problem, dtype: np.dtype) -> Rows:
        """The rows that are left over for one seed, the best first."""
        assert self.started is not None
        [own] = self.everything(position, problem, dtype)
        order = np.argsort(
            tables.ranks(own["F"] * problem.signs(own["F"].shape[1]), own["violation"]),
            kind="stable",
        )
        return tables.picked(own, order[~np.isin(order, self.started[position])])

    def check_constraints(self, fresh: Rows) -> None:
        """Ordinary Python shows only in its first Outcome that it has constraints."""
        if self.F is not None and self.G is None and fresh.keys() & set(tables.CONSTRAINTS):
            raise ValueError(NEEDS_G)
        if self.table is None or self.table.violation is not None or not fresh:
            return
        for role in () if tables.failed(fresh).all() else CONSTRAINTS:
            then, now = (
                own[role].shape[1] if role in own else 0 for own in (self.table.details, fresh)
            )
            if then != now and role not in self.table.computed:
                names = "those of constraint_names=, or g1" if role == "constraints" else "h1"
                raise ValueError(
                    f"initial has {then} columns of {role}, but an evaluation gave {now}; the "
                    f"table needs one for each, named {names} and so on"
                )


def most_bare_points(usual: int) -> int:
    """How far a population of the usual size may grow to hold points without values."""
    return 2 * usual


def members_wanted(initial: Any, problem: Problem, usual: int, seeds: int, budget: Any) -> int:
    """How large a population `initial` asks for, where the size may follow the budget.

    Bare points all have to start. Rows with values can be thinned, which leaves a budget to search.
    """
    try:
        start = check_warm_start(initial, problem, usual, seeds)
    except TooManyRowsError as error:
        return min(error.rows, most_bare_points(usual))
    rows, ranked = start.X.shape[1], start.known or isinstance(initial, Result)
    return min(rows, budget // 4) if ranked and budget else rows


def check_warm_start(initial: Any, problem: Problem, pop_size: int, seeds: int) -> WarmStart:
    """Accept X, (X, F), (X, F, G), a Result, its `evaluated` or a table. X may have a seed axis."""
    if initial is None:
        return WarmStart(np.zeros((seeds, 0, problem.n_var)))
    if isinstance(initial, Evaluated):
        return _from_evaluated(initial, problem, pop_size, seeds)
    if isinstance(initial, Result):
        if len(initial.seeds) not in (1, seeds):
            raise ValueError(
                f"initial is a result of {len(initial.seeds)} seeds, and this call has {seeds}; "
                "pass some of its rows, such as initial=result.X[0]"
            )
        X, signs = points_of(initial, problem), np.where(initial.maximize, -1, 1)
        X = _chosen(X, _best(initial.F * signs, initial.violation, pop_size))
        initial = X[0] if len(initial.seeds) == 1 else X
    if isinstance(initial, OldRuns):
        if initial.trusted:
            earlier = initial.as_rows(problem)
            return _from_rows(earlier, problem, pop_size, seeds)._replace(table=initial)
        initial = _best_points(initial, problem, pop_size)
    given, *values = initial if has_values(initial) else (initial,)
    X = check_points("initial", given, problem)
    if X.shape[:-2] not in ((), (seeds,)):
        raise ValueError(f"initial must have shape ({seeds}, rows, {problem.n_var}), got {X.shape}")
    if not values:
        if X.shape[-2] > pop_size:
            raise TooManyRowsError(X.shape[-2], pop_size)
        return WarmStart(_for_each(seeds, X))
    if len(values) == 1 and problem.constrained:
        raise ValueError(NEEDS_G)
    F = _values("initial F", problem.objectives_by_name("initial F", values[0]), X)
    if problem.n_obj not in (None, F.shape[-1]):
        raise ValueError(f"initial F must have {problem.n_obj} columns, got {F.shape[-1]}")
    problem.check_objective_count(F.shape[-1])
    G = labels.by_name("initial G", values[1], problem.constraint_names) if values[1:] else None
    G = _for_each(seeds, _values("initial G", G, X)) if values[1:] else None
    X, F = _for_each(seeds, X), _for_each(seeds, F)
    if (missed := _violation(problem.beyond_linear(X), F)).any():
        G = np.maximum(_violation(G, F), missed)[..., None]  # G may have counted it already
    earlier = {"X": X, "F": F, "violation": _violation(G, F)} | ({} if G is None else {"given": G})
    best = _best(F * problem.signs(F.shape[2]), earlier["violation"], pop_size)
    arrays = (None if own is None else _chosen(own, best) for own in (X, F, G))
    return WarmStart(*arrays, earlier if X.size else None, best)  # type: ignore[call-arg, arg-type]


def has_values(initial: Any) -> bool:
    """Whether `initial` is (X, F) or (X, F, G)."""
    return isinstance(initial, tuple) and len(initial) in (2, 3) and _is_table(initial[0])


def check_result(result: Any, problem: Any) -> None:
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
    then, now = (own.variables and own.variables.describe() for own in (result, problem))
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


def _from_evaluated(log: Evaluated, problem: Problem, pop_size: int, seeds: int) -> WarmStart:
    result = log.as_result
    if np.isnan(log.F[:, 0]).all():
        return check_warm_start(None, problem, pop_size, seeds)
    X = points_of(result, problem)[0]
    matched = X[None].astype(log.X.dtype)
    check_result(dataclasses.replace(result, X=matched, variables=problem.variables), problem)
    by_name = dict(zip(result.objective_names, log.F.T, strict=True))
    F = log.F if (F := problem.objectives_by_name("initial F", by_name)) is by_name else F
    earlier = {"X": X, "F": F, "violation": log.violation} | log.details
    return _from_rows(earlier, problem, pop_size, seeds)


def _from_rows(earlier: Rows, problem: Problem, pop_size: int, seeds: int) -> WarmStart:
    """Failed rows are remembered too, but do not start."""
    valued = np.flatnonzero(~tables.failed(earlier))
    given = tuple(earlier[name][valued] for name in ("X", "F", "violation"))
    start = check_warm_start(given, problem, pop_size, seeds)
    shared = {name: np.broadcast_to(own, (seeds, *own.shape)) for name, own in earlier.items()}
    return start._replace(earlier=shared, started=valued[start.started])


def _for_each(seeds: int, table: NDArray) -> NDArray:
    return np.broadcast_to(table, (seeds, *table.shape[-2:]))


def _violation(G: NDArray | None, F: NDArray) -> NDArray:
    return np.zeros(F.shape[:-1]) if G is None else np.maximum(G, 0).sum(axis=-1)


def _in_precision(given: Rows, dtype: np.dtype) -> Rows:
    limit, violation = np.finfo(dtype).max, given["violation"]
    checks.refuse_where("initial F", given["F"], np.abs(given["F"]) > limit, f"must fit in {dtype}")
    given = given | {
        "violation": np.where(violation == np.inf, np.inf, np.minimum(violation, limit))
    }
    with np.errstate(over="ignore"):
        return {n: a if n.startswith(tables.EXTRAS) else a.astype(dtype) for n, a in given.items()}


def points_of(result: Result, problem: Problem) -> NDArray:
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


def _best_points(old: OldRuns, problem: Problem, count: int) -> NDArray:
    violation = 0 * old.F[:, 0] if old.violation is None else old.violation
    return old.X[tables.best(old.F * problem.signs(old.F.shape[1]), violation, count)]


def _best(F: NDArray, violation: NDArray, count: int) -> NDArray:
    return np.stack([tables.best(f, own, count) for f, own in zip(F, violation, strict=True)])


def _chosen(table: NDArray, best: NDArray) -> NDArray:
    return table if best.shape == table.shape[:2] else np.take_along_axis(table, best[..., None], 1)


def _values(name: str, given: Any, X: NDArray) -> NDArray:
    values = checks.array(name, given)
    if values.shape == X.shape[:-1]:
        values = values[..., None]
    if values.shape[:-1] != X.shape[:-1]:
        raise ValueError(
            f"{name} must have one row per row of X {X.shape[:-1]}, got {values.shape}"
        )
    return checks.finite(name, values)
