"""Telling whether a problem is the one that a file was written for."""

import functools
import hashlib
import types
from typing import Any

import jax
import numpy as np

from jaxsas._kernels.population import Population
from jaxsas.checks import digest
from jaxsas.operators.settings import classes
from jaxsas.runner.collect import plain_settings
from jaxsas.runner.plan import Job

DIGESTS = (
    "bounds",
    "integer",
    "variables",
    "data",
    "weights",
    "seeds",
    "initial",
    "algorithm code",
    "optimizer",
)


def describe(job: Job) -> dict[str, Any]:
    """Everything but the functions and the budget that decides a job's runs, as plain data."""
    problem = job.problem
    data = [
        a
        for a in jax.tree.leaves(problem.data)
        if isinstance(a, int | float | np.ndarray) and np.asarray(a).dtype.kind in "biuf"
    ]
    description = {
        "problem": problem.name,
        "bounds": digest(problem.lower, problem.upper),
        "integer": digest(problem.integer),
        "maximize": [] if problem.maximize is None else np.flatnonzero(problem.maximize).tolist(),
        "constraints": [problem.constraints is not None, problem.equalities is not None],
        "tolerance": problem.tolerance,
        "data": digest(*data),
        "algorithm": job.algorithm.label,
        **plain_settings(job),
        "seeds": digest(job.seeds),
        "initial": digest(*(a for a in job.warm_start if a is not None)),
        "dtype": job.dtype.name,
        "history": job.history,
    }
    if problem.variables is not None:
        description["variables"] = _hash(problem.variables.describe())
    if job.refinement is not None:
        description["optimizer"] = job.refinement.trajectory()
    if own := [
        kind
        for part in classes(job.algorithm)
        for kind in part.__mro__[:-1]
        if not kind.__module__.startswith("jaxsas.")
    ]:
        description["algorithm code"] = _hash([_methods(kind, 1) for kind in own])
    return description


def code_digest(job: Job) -> str:
    """Changes when the functions' code does, or a number that they refer to."""
    functions = [function for _, function in job.problem.functions.by_role()]
    if job.problem.variables is not None:  # options may be functions too
        functions += [getattr(leaf.kind, "options", ()) for leaf in job.problem.variables.leaves]
    return _hash(_content((*functions, job.problem.data), 3))


def _hash(content: Any) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


def _methods(kind: type, depth: int) -> list[Any]:
    """What a class's author wrote, without what `dataclass` generates."""
    written = {
        name: value for name, value in vars(kind).items() if name == "__call__" or "__" not in name
    }
    return [_content(v, depth) for v in written.values() if isinstance(v, types.FunctionType)]


def _content(value: Any, depth: int) -> Any:
    if isinstance(value, bool | int | float | str | bytes | None):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return digest(value)
    if isinstance(value, tuple):
        return [_content(item, depth) for item in value]
    if isinstance(value, list):  # floats are parameters; the rest may be a log of calls
        return [item for item in value if isinstance(item, float)]
    if isinstance(value, dict):
        return [item for item in value.values() if isinstance(item, int | float | str)]
    if isinstance(value, types.CodeType):
        return _content((value.co_code, value.co_names, value.co_consts), depth)
    if depth == 0 or isinstance(value, types.ModuleType):
        return None
    if isinstance(value, types.FunctionType):
        enclosed = tuple(
            cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()
        )
        named = tuple(value.__globals__.get(name) for name in value.__code__.co_names)
        modules = [module for module in named if isinstance(module, types.ModuleType)]
        settings = [
            vars(module).get(name) for module in modules for name in value.__code__.co_names
        ]
        named += tuple(setting for setting in settings if isinstance(setting, int | float))
        return _content(
            (value.__code__, value.__defaults__, value.__kwdefaults__, enclosed, named), depth - 1
        )
    if isinstance(value, types.MethodType):
        return _content((value.__func__, value.__self__), depth)
    if isinstance(value, functools.partial):
        return _content((value.func, value.args, tuple(value.keywords.items())), depth)
    attributes = tuple(getattr(value, "__dict__", {}).items())
    return type(value).__qualname__, _methods(type(value), 1), _content(attributes, depth - 1)


def same_values(probe: Population, now: Population) -> bool:
    """Whether a problem still gives the stored values at the stored points."""
    if probe.failed.all() and now.failed.all():
        return True
    if now.F.shape != probe.F.shape:
        return False
    # Format 1 may hold an infinite violation where a failed point now has a finite one.
    probe, now = (
        p._replace(violation=p.violation + np.where(p.failed, np.inf, 0)) for p in (probe, now)
    )
    tables = (np.column_stack([p.F, p.violation]).astype(float) for p in (probe, now))
    old, new = (np.where(table < 1e30, table, -1) for table in tables)  # failures must match too
    rounding = 64 * np.finfo(probe.F.dtype).eps * np.abs(old)  # other hardware rounds differently
    return bool((np.abs(new - old) <= 1e-4 * np.ptp(old, axis=0) + rounding).all())
