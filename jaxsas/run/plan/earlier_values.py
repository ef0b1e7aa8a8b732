"""Holding the values that come with `initial` against the problem as it is now."""

import copy
import dataclasses
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import rows
from jaxsas.core.population import violation_of
from jaxsas.core.rows import CONSTRAINTS, Rows
from jaxsas.problems.problem import Problem
from jaxsas.results.concerns import ResultWarning
from jaxsas.results.evaluated import Evaluated
from jaxsas.run.plan.warm_start import check_warm_start, has_values, points_of


def marks_of(problem: Problem) -> tuple[str, ...]:
    """The fingerprint of `fn` if it has one, and the roles of the constraints that stand apart."""
    digest = problem.functions.fingerprint(problem.data, "fn").digest
    return *([digest] if digest else []), *_separate_roles(problem)


def rechecked(initial: Any, problem: Problem, dtype: np.dtype) -> Any:
    """`initial` with the constraints that are functions of their own computed again."""
    if isinstance(initial, Evaluated) and len(initial):
        check_warm_start(initial, problem, len(initial), 1)  # that its points suit the problem
        return _rechecked_log(initial, problem, dtype)
    if has_values(initial) and len(initial) == 3 and _separate_roles(problem):
        seeds = len(initial[0]) if np.ndim(initial[1]) == 3 else 1
        given = check_warm_start(initial, problem, 2**31, seeds).earlier
        if given is not None:
            X, stated = given["X"].reshape(-1, problem.n_var), given["violation"].ravel()
            found = _violation(_constraints_at(X.astype(dtype), problem), problem, len(X))
            if not np.allclose(np.maximum(found, stated), stated, rtol=1e-4, atol=0):
                shape = (seeds, -1) if np.ndim(initial[1]) == 3 else (-1,)
                return *initial[:2], np.maximum(found, stated).reshape(shape)
    return initial


def _rechecked_log(log: Evaluated, problem: Problem, dtype: np.dtype) -> Evaluated:
    X, then = points_of(log.as_result, problem)[0].astype(dtype), log.as_result.functions
    details = {name: own for name, own in log.details.items() if name not in then}
    details |= _constraints_at(X, problem)
    if (
        problem.fn is not None
        and problem.functions.fingerprint(problem.data, "fn").digest not in then
    ):
        details = _with_fn_checked(log, X, details, problem)
    unknown = np.isnan(log.F[:, 0]) & (log.violation == np.inf)
    violation = np.where(unknown, np.inf, _violation(details, problem, len(X)))
    same = np.allclose(violation, log.violation, rtol=1e-4, atol=0)
    other = copy.copy(log)
    other.details, other.violation = details, log.violation if same else violation
    return other


def _with_fn_checked(log: Evaluated, X: NDArray, details: Rows, problem: Problem) -> Rows:
    """`fn` may have changed. A JAX function is tried again, but Python may be costly or noisy."""
    if not problem.traceable or problem.stochastic:
        warnings.warn(
            f"{problem.name}: the values in initial may come from another function, and cannot be "
            "checked. Pass initial=earlier.X to evaluate the points again, or (X, F) or (X, F, G) "
            "if the values still hold",
            ResultWarning,
            stacklevel=6,
        )
        return details
    now = rows.assessed(
        X, problem.functions.uncompiled(X, problem.data_as(X.dtype)), problem.tolerance
    )
    by_name = dict(zip(log.as_result.objective_names, log.F.T, strict=True))
    F = log.F if (F := problem.objectives_by_name("initial F", by_name)) is by_name else F
    coarser = min(X.dtype, log.F.dtype, key=lambda own: own.itemsize)
    if rows.differing({"F": np.asarray(F, coarser)}, now, compiled=True).any():
        raise ValueError(
            f"initial holds objectives that problem {problem.name!r} no longer gives; pass "
            "initial=earlier.X, or the result itself, to evaluate its points again"
        )
    return rows.details(now)


def _separate_roles(problem: Problem) -> list[str]:
    """A method of the same object as `fn` may share its costly call, as with pymoo's problems."""
    owner = getattr(problem.fn, "__self__", problem)
    functions = {role: getattr(problem, role) for role in CONSTRAINTS}
    called = problem.fn is not None  # through AskTell none is
    return [
        r for r, f in functions.items() if called and f and getattr(f, "__self__", 0) is not owner
    ]


def _constraints_at(X: NDArray, problem: Problem) -> Rows:
    if not (roles := _separate_roles(problem)):
        return {}
    no_objectives = np.zeros((len(X), 2) if problem.functions.vectorized else 2)
    others: dict[str, Any] = {role: None for role in CONSTRAINTS if role not in roles}
    alone = dataclasses.replace(problem.functions, fn=lambda *_: no_objectives, **others)
    if problem.traceable:
        return alone.uncompiled(X, problem.data_as(X.dtype)).details
    return alone.called(problem.exact(X), problem.data, None).details


def _violation(details: Rows, problem: Problem, count: int) -> NDArray:
    G, H = (details.get(role, np.zeros((count, 0))) for role in CONSTRAINTS)
    excess = np.concatenate([G, np.abs(H) - problem.tolerance], axis=1)
    return violation_of(np.zeros((count, 1), np.float32), excess, np)
