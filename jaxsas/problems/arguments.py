"""Checking the arguments of `Problem`."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import checks
from jaxsas.problems.variables.codec import Variables


def variables(declared: Any, lower: Any, upper: Any, integer: Any, labels: Any) -> Variables | None:
    if declared is None:
        if lower is None and upper is None:
            raise TypeError("Problem needs lower and upper, or variables=; got neither")
        if isinstance(lower, Mapping) and upper is None:
            raise TypeError("lower needs upper; to declare named variables, write variables={...}")
        return None
    given = {"lower": lower, "upper": upper, "integer": integer, "variable_names": labels}
    for argument, value in given.items():
        if value is not None:
            raise ValueError(f"{argument} cannot be given with variables=, which takes its place")
    return declared if isinstance(declared, Variables) else Variables(declared)


def bounds(lower: Any, upper: Any) -> tuple[NDArray, NDArray]:
    def check(name: str, given: Any) -> NDArray:
        bound = checks.array(name, given)
        if bound.ndim != 1 or not len(bound):
            raise ValueError(f"{name} must hold one bound per variable, got {given!r}")
        checks.whole(f"the length of {name}", len(bound), 1, checks.MAX_VARIABLES)
        checks.refuse_where(name, np.array(given, object), ~np.isfinite(bound), "must be finite")
        return bound

    low, high = check("lower", lower), check("upper", upper)
    if len(low) != len(high):
        raise ValueError(
            f"lower has {len(low)} bounds and upper has {len(high)}, "
            f"so index {min(len(low), len(high))} has only one"
        )
    if (low > high).any():
        at = int(np.argmax(low > high))
        raise ValueError(f"lower[{at}] must not exceed upper[{at}], got {low[at]} > {high[at]}")
    return low, high


def booleans(name: str, given: Any) -> NDArray[np.bool_]:
    mask = np.array(given)
    if mask.ndim != 1 or mask.dtype != bool:
        raise TypeError(f"{name} must be a sequence of True and False, got {given!r}")
    return mask


def integer_mask(given: Any, lower: NDArray, upper: NDArray) -> NDArray[np.bool_]:
    if given is None:
        return np.zeros(len(lower), bool)
    mask = booleans("integer", given)
    check_length("integer", mask, len(lower), "variable")
    empty = mask & (np.ceil(lower) > np.floor(upper))
    checks.refuse_where("integer", mask, empty, "needs a whole number between its bounds")
    return mask


def check_length(name: str, values: Any, length: int, per: str) -> None:
    if values is not None and len(values) != length:
        raise ValueError(f"{name} must have one entry per {per} ({length}), got {len(values)}")


def name(name: Any, fn: Any) -> str:
    if name is None:
        of_function = getattr(fn, "__name__", "")
        return of_function if of_function.isidentifier() else "problem"
    if not isinstance(name, str) or not name:
        raise TypeError(f"name must be a non-empty string, got {name!r}")
    return name


def names(argument: str, given: Any) -> tuple[str, ...] | None:
    if given is None:
        return None
    if isinstance(given, str) or not all(isinstance(name, str) for name in given):
        raise TypeError(f"{argument} must be a sequence of strings, got {given!r}")
    if len(set(given)) != len(given):
        raise ValueError(f"{argument} must all differ, got {given!r}")
    return tuple(given)


def catch(given: Any, traceable: bool) -> tuple[type[Exception], ...]:
    kinds = tuple(given) if isinstance(given, tuple | list) else (given,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(f"catch must hold subclasses of Exception, got {given!r}")
    if kinds and traceable:
        raise ValueError("catch needs traceable=False: compiled code fails a point by giving NaN")
    return kinds


def timeout(seconds: Any, traceable: bool) -> float | None:
    if seconds is None:
        return None
    if traceable:
        raise ValueError("timeout needs traceable=False: compiled code cannot be interrupted")
    return checks.real("timeout", seconds, 1e-6)


def executor(executor: Any, traceable: bool, vectorized: bool) -> Executor | None:
    if executor is not None and not callable(getattr(executor, "map", None)):
        raise TypeError(f"executor must be a concurrent.futures executor, got {executor!r}")
    if executor is not None and (traceable or vectorized):
        raise ValueError("executor needs traceable=False and vectorized=False: it maps over points")
    return executor
