"""Holding the values that come with `initial` against the problem as it is now."""

import copy
import dataclasses
import functools
import warnings
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas.core import rows
from jaxsas.core.population import violation_of
from jaxsas.core.rows import CONSTRAINTS, Rows
from jaxsas.core.traces import Trace
from jaxsas.core.watch import Watch
from jaxsas.problems.columns import LETTERS
from jaxsas.problems.outputs import ROLES
from jaxsas.problems.problem import Problem
from jaxsas.results.concerns import ResultWarning
from jaxsas.results.evaluated import Evaluated
from jaxsas.run.plan.old_runs import OldRuns, read_initial
from jaxsas.run.plan.warm_start import check_warm_start, has_values, points_of

PROBED_ROWS = 8
# A table's numbers are rounded: they may be off by these shares of their range and of their size.
RANGE_SLACK, SIZE_SLACK = 0.01, 0.001
PENALTY = 1e30


def with_table_read(initial: Any, problem: Problem, use_values: bool = True) -> Any:
    """`initial`, where a DataFrame or a path has become `OldRuns` or bare points."""
    read = read_initial(initial, problem)
    if not isinstance(read, OldRuns) or not read.trusted:
        return read
    if not use_values:
        return dataclasses.replace(read, trusted=False)
    return read if read is initial else _vetted(read, problem)


def _vetted(old: OldRuns, problem: Problem) -> OldRuns:
    """A table that is trusted only if it has all the problem's values, as far as that shows."""
    valued = np.flatnonzero(np.isfinite(old.F).all(axis=1))
    at = valued[np.unique(np.linspace(0, len(valued) - 1, PROBED_ROWS).astype(int))]
    declared = [role for role in CONSTRAINTS if getattr(problem, role) is not None]
    needed = {*declared, *["constraints"] * bool(problem.constraint_names)}
    watches = problem.functions.watches(problem.data) if declared and not problem.traceable else {}
    computed = {role for role in declared if _stands_alone(role, problem, watches, pure=False)}
    probe = None
    if problem.traceable:
        with jax.enable_x64(True):
            trace = Trace(problem.functions.traced, old.X[at], problem.data_as(np.float64))
        needed = trace.output.details.keys() & set(CONSTRAINTS)
        if not (problem.stochastic or trace.callbacks):  # which would make these evaluations costly
            probe = problem.functions.uncompiled(old.X[at], problem.data_as(np.float64))
    known = problem.traceable  # ordinary Python may yet show other constraints
    details = {role: own for role, own in old.details.items() if role in needed or not known}
    missing = needed - computed - details.keys()
    superseded = not missing and (known or needed or details)
    if missing and (old.violation is None or probe is not None):
        if problem.constraint_names and "constraints" in missing:
            raise ValueError(
                "initial must have a column of numbers for each of "
                f"{list(problem.constraint_names)}; or leave out its objectives, to have its "
                "points evaluated again"
            )
        columns = " and ".join(
            f"{LETTERS[role]}1, {LETTERS[role]}2, ..." for role in sorted(missing)
        )
        return old.distrusted(problem, f"initial lacks the constraints' values {columns}")
    if probe is not None:
        stated = {"F": old.F} | {role: details[role] for role in needed - computed}
        now = {"F": probe.F} | probe.details
        if not all(_agrees(own, at, now[name]) for name, own in stated.items()):
            return old.distrusted(problem, "the function does not give the values in initial")
    violation = None if superseded else old.violation
    return dataclasses.replace(
        old, details=details, violation=violation, computed=tuple(sorted(computed))
    )


def _agrees(stated: NDArray, at: NDArray, now: NDArray) -> bool:
    if stated[at].shape != now.shape:
        return False
    typical = np.where(np.abs(stated) < PENALTY, stated, 0)
    slack = RANGE_SLACK * np.ptp(typical, axis=0)
    return bool(np.isclose(now, stated[at], SIZE_SLACK, slack, equal_nan=True).all())


def rechecked(initial: Any, problem: Problem, dtype: np.dtype, watches: dict[str, Watch]) -> Any:
    """`initial` with the constraints that are functions of their own computed again."""
    if isinstance(initial, Evaluated) and len(initial):
        return _rechecked_log(initial, problem, dtype, watches)
    if isinstance(initial, OldRuns) and initial.trusted and initial.computed:
        return _rechecked_table(initial, problem, dtype)
    if not (has_values(initial) and len(initial) == 3 and problem.constrained):
        return initial
    watches = {} if problem.traceable else watches or problem.functions.watches(problem.data)
    seeds = np.shape(initial[1])[:-2]
    given = check_warm_start(initial, problem, 2**31, seeds[0] if seeds else 1).earlier
    if given is None:
        return initial
    X, stated = given["X"].reshape(-1, problem.n_var).astype(dtype), given["violation"].ravel()
    roles = [role for role in CONSTRAINTS if _stands_alone(role, problem, watches, pure=False)]
    found = np.maximum(_violation(_constraints_at(X, problem, roles), problem, X), stated)
    if np.allclose(found, stated, rtol=1e-4, atol=0):
        return initial
    return *initial[:2], found.reshape(*seeds, -1)


def _rechecked_table(old: OldRuns, problem: Problem, dtype: np.dtype) -> OldRuns:
    """Points that failed are left alone, since a constraint may fail there too."""
    valued, details = np.isfinite(old.F).all(axis=1), dict(old.details)
    for role, found in _constraints_at(
        old.X[valued].astype(dtype), problem, [*old.computed]
    ).items():
        details[role] = np.full((len(valued), found.shape[1]), np.nan)
        details[role][valued] = found
    return dataclasses.replace(old, details=details)


def _rechecked_log(
    log: Evaluated, problem: Problem, dtype: np.dtype, watches: dict[str, Watch]
) -> Evaluated:
    """What a function gave is kept if it is unchanged, and else computed again if that is cheap."""
    X, then = points_of(log.as_result, problem)[0].astype(dtype), log.as_result.functions
    changed = [r for r in ROLES if r in watches and not watches[r].matches(then.get(r, {}))]
    dropped = then.keys() - watches.keys()
    details = {name: own for name, own in log.details.items() if name not in dropped}
    if "fn" in changed and problem.traceable and not problem.stochastic:
        details = _with_objectives_checked(log, X, problem)
    elif changed:
        pure = "fn" not in changed and then.get("fn", {}).get("pure", False)
        roles = [role for role in changed if _stands_alone(role, problem, watches, pure=pure)]
        details |= _constraints_at(X, problem, roles)
        if unchecked := [role for role in changed if role not in roles]:
            warnings.warn(
                f"{problem.name}: the values in initial may come from another function than "
                f"{' and '.join(unchecked)}, and cannot be checked. Pass initial=earlier.X to "
                "evaluate the points again, or (X, F) or (X, F, G) if the values still hold",
                ResultWarning,
                stacklevel=2,
            )
    unknown = np.isnan(log.F[:, 0]) & (log.violation == np.inf)
    violation = np.where(unknown, np.inf, _violation(details, problem, X))
    same = np.allclose(violation, log.violation, rtol=1e-4, atol=0)
    other = copy.copy(log)
    other.details, other.violation = details, log.violation if same else violation
    return other


def _with_objectives_checked(log: Evaluated, X: NDArray, problem: Problem) -> Rows:
    """A JAX problem's details at the points of a log, whose objectives it must still give."""
    values = problem.functions.uncompiled(X, problem.data_as(X.dtype))
    now = problem.assessed(X, values)
    by_name = dict(zip(log.as_result.objective_names, log.F.T, strict=True))
    F = log.F if (F := problem.objectives_by_name("initial F", by_name)) is by_name else F
    coarser = min(X.dtype, log.F.dtype, key=lambda own: own.itemsize)
    if rows.differing({"F": np.asarray(F, coarser)}, now, compiled=True).any():
        raise ValueError(
            f"initial holds objectives that problem {problem.name!r} no longer gives; pass "
            "initial=earlier.X, or the result itself, to evaluate its points again"
        )
    return rows.details(now)


def _stands_alone(role: str, problem: Problem, watches: dict[str, Watch], *, pure: bool) -> bool:
    """Whether a constraint can be called without `fn`, whose last call it might otherwise read."""
    if role == "fn" or getattr(problem, role) is None:
        return False
    if problem.traceable or problem.fn is None or pure:
        return True
    return not watches[role].first.may_share_state(watches["fn"].first)


def _constraints_at(X: NDArray, problem: Problem, roles: list[str]) -> Rows:
    if not roles:
        return {}
    no_objectives = np.zeros((len(X), 2) if problem.functions.vectorized else 2)
    others: dict[str, Any] = {role: None for role in CONSTRAINTS if role not in roles}
    others |= {"catch": ()} | ({} if "constraints" in roles else {"constraint_names": None})
    alone = dataclasses.replace(
        problem.functions, fn=functools.partial(_first, no_objectives), **others
    )
    if problem.traceable:
        return alone.uncompiled(X, problem.data_as(X.dtype)).details
    return alone.called(problem.exact(X), problem.data, problem.executor).details


def _first(value: Any, *_: Any) -> Any:
    return value  # in place of `fn`, in a form that a process pool can be sent


def _violation(details: Rows, problem: Problem, X: NDArray) -> NDArray:
    G, H = (details.get(role, np.zeros((len(X), 0))) for role in CONSTRAINTS)
    excess = np.concatenate([G, np.abs(H) - problem.tolerance, problem.beyond_linear(X)], axis=1)
    return violation_of(np.zeros((len(X), 1), np.float32), excess, np)
