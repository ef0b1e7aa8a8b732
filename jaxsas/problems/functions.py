"""Calling a problem's functions, traced or as ordinary Python, and checking what they return."""

import contextlib
import re
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike, NDArray

from jaxsas import checks, labels, tracing
from jaxsas.variables.codec import Variables

ROLES = ("fn", "constraints", "equalities")
_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_TRACING_HINT = "If it is ordinary Python (NumPy, float(), if), pass traceable=False to Problem."
_INDEXING_HINT = (
    "An integer variable arrives as a float: index with jnp.asarray(table)[x[i].astype(int)], "
    "or in ordinary Python with table[int(x[i])]."
)


class Values(NamedTuple):
    """Objectives, inequality constraints and equality constraints, each [point, value]."""

    F: Any
    G: Any
    H: Any


@dataclass(frozen=True, eq=False)
class Functions:
    """A problem's functions, and how to call them."""

    fn: Callable[..., Any] | None
    constraints: Callable[..., Any] | None
    equalities: Callable[..., Any] | None
    vectorized: bool
    objective_names: labels.Names = None
    has_integers: bool = False
    variables: Variables | None = None  # if set, the functions get dicts in place of rows

    def __post_init__(self) -> None:
        for role, function in self.by_role():
            if function is not None and not callable(function):
                raise TypeError(f"{role} must be a function, got {function!r}")

    def by_role(self) -> list[tuple[str, Any]]:
        return [(role, getattr(self, role)) for role in ROLES]

    def traced(self, X: Array, data: Any) -> Values:
        """Evaluate JAX functions on [point, variable]."""

        def values(role: str, function: Any) -> Array:
            if function is None:
                return jnp.zeros((len(X), 0), X.dtype)

            def call(x: Array) -> Array:
                try:
                    with _full_precision():
                        returned = self._call(role, x, data)
                except Exception as error:
                    _explain_tracing(role, error, self.has_integers)
                    raise
                if returned is None:
                    raise TypeError(f"{role} must return numbers, got None")
                refuse_booleans(role, returned)
                if self.vectorized and isinstance(returned, list | tuple):
                    raise TypeError(f"vectorized {role} must return one array [point, value]")
                return jnp.asarray(returned)

            output = call(X) if self.vectorized else jax.vmap(call)(X)
            if (
                jnp.issubdtype(output.dtype, jnp.floating)
                and output.dtype.itemsize < X.dtype.itemsize == 8
            ):
                raise TypeError(f"{role} must return float64 for float64 input, got {output.dtype}")
            return as_rows(role, output, len(X)).astype(X.dtype)

        return Values(*(values(role, function) for role, function in self.by_role()))

    def trace(self, n_var: int, data: Any, dtype: DTypeLike) -> int:
        """Check JAX functions without running them, and count the objectives."""
        points = jax.ShapeDtypeStruct((checks.MAX_OBJECTIVES + 3, n_var), dtype)
        with _checked_indices(), jax.enable_x64(dtype == np.float64):
            first, second = (
                jax.make_jaxpr(lambda X, d: self.traced(X, d))(points, data) for _ in range(2)
            )
        if tracing.constants_digest(first) != tracing.constants_digest(second):
            raise ValueError(
                "this problem's functions compute something else at each call, as they do with "
                "np.random or random, but JAX calls them once and would freeze one draw. Pass "
                "traceable=False for fresh noise, or draw the numbers beforehand and pass data="
            )
        return first.out_avals[0].shape[1]

    def called(self, X: NDArray, data: Any, executor: Executor | None) -> Values:
        """Evaluate ordinary Python once per row of X. A lone NaN is a failure.

        If every row of F is a lone NaN, F has one column.
        """
        return self.gathered(list(self.submitted(X, data, executor)), len(X))

    def submitted(self, X: NDArray, data: Any, executor: Executor | None) -> Iterator[Any]:
        """The outputs of each call, in order. An executor has all the points on return."""
        if self.fn is None:
            raise TypeError("fn is None, so this problem can only be solved through AskTell")
        calls = [X] if self.vectorized else X
        return (executor.map if executor else map)(partial(self._call_all, data), calls)

    def gathered(self, outputs: list[Any], count: int) -> Values:
        """The values of `count` points, from what `submitted` gave for them."""

        def table(role: str, own: tuple[NDArray, ...]) -> NDArray:
            if getattr(self, role) is None:
                return np.zeros((count, 0))
            return as_table(role, own[0] if self.vectorized else own, count)

        return Values(*map(table, ROLES, zip(*outputs, strict=True)))

    def _call_all(self, data: Any, x: NDArray) -> list[NDArray]:
        def output(role: str, function: Any) -> NDArray:
            if function is None:
                return np.zeros(0)
            try:
                returned = self._call(role, x.copy(), data)  # it may write to its argument
            except (IndexError, TypeError) as error:
                if self.has_integers and _misuses_index(error):
                    error.add_note(_INDEXING_HINT)
                raise
            if returned is None:
                raise TypeError(f"{role} must return numbers (NaN for a failure), got None")
            refuse_booleans(role, returned)
            return checks.array(f"the output of {role}", returned)

        return [output(role, function) for role, function in self.by_role()]

    def _call(self, role: str, x: Any, data: Any) -> Any:
        function = getattr(self, role)
        x = x if self.variables is None else self.variables.decode(x)
        returned = function(x) if data is None else function(x, data)
        if role != "fn":
            return returned
        return labels.objectives_by_name("the output of fn", returned, self.objective_names)


def _full_precision() -> contextlib.AbstractContextManager[Any]:
    """Left to itself, a GPU multiplies float32 matrices to about three digits."""
    return jax.default_matmul_precision(
        jax.config.values["jax_default_matmul_precision"] or "highest"
    )


def _misuses_index(error: Exception) -> bool:
    """NumPy, JAX and Python report a float index as a plain TypeError or IndexError."""
    return bool(re.search(r"(?i)integer.*(index|indices)|(index|indices).*integer", str(error)))


def _explain_tracing(role: str, error: Exception, has_integers: bool) -> None:
    untraceable = (
        isinstance(error, _NOT_TRACEABLE)
        or isinstance(error.__cause__, _NOT_TRACEABLE)
        or "JAX arrays are immutable" in str(error)
    )
    if has_integers and _misuses_index(error):
        raise TypeError(f"JAX cannot index with this value in {role}. {_INDEXING_HINT}") from error
    if untraceable:
        indexing = f" {_INDEXING_HINT}" * has_integers
        raise TypeError(f"JAX cannot trace this problem.{indexing} {_TRACING_HINT}") from error
    hint = "" if isinstance(error, IndexError) else f" {_TRACING_HINT}"
    error.add_note(f"This happened while JAX traced {role}.{hint}")


@contextlib.contextmanager
def _checked_indices() -> Iterator[None]:
    """Left to itself, JAX reads `x[2]` of two variables as `x[1]`."""
    setting = "jax_check_static_indices"
    before = jax.config.values[setting]
    jax.config.update(setting, True)
    try:
        yield
    finally:
        jax.config.update(setting, before)


def refuse_booleans(role: str, values: Any) -> None:
    """`x[0] >= 1` gives True where it holds, which as a number means violated."""
    if role == "fn":
        return
    for value in jax.tree.leaves(values):
        if isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_:
            feasible = "at 0" if role == "equalities" else "at <= 0"
            raise TypeError(
                f"{role} must give numbers that are feasible {feasible}, such as 1 - x[0], "
                "got True or False"
            )


def as_table(role: str, output: Any, count: int) -> NDArray:
    """[point, value] from an array or from rows, where a lone NaN stands for a row or for all."""
    if isinstance(output, list | tuple) and len(output):
        output = _stack(role, [checks.array(f"the output of {role}", row) for row in output])
    output = checks.array(f"the output of {role}", output)
    if output.shape in ((), (count,)) and not np.isfinite(output).any():
        return np.broadcast_to(output, (count,))[:, None]
    return as_rows(role, output, count)


def _stack(role: str, outputs: list[NDArray]) -> NDArray:
    shape = next((row.shape for row in outputs if row.ndim), ())
    rows = [
        np.full(shape, row) if not row.ndim and not np.isfinite(row) else row for row in outputs
    ]
    for at, row in enumerate(rows):
        if row.shape != rows[0].shape:
            raise ValueError(
                f"{role} must always return the same shape, got {rows[0].shape} "
                f"for point 0 and {row.shape} for point {at}"
            )
    return np.stack(rows)


def as_rows(role: str, output: Any, count: int) -> Any:
    """Check one output against [point, value]. A single constraint may be a scalar."""
    if output.ndim == 0 or len(output) != count:
        raise ValueError(f"{role} must give one row per point ({count}), got shape {output.shape}")
    if role != "fn" and output.ndim == 1:
        return output[:, None]
    if output.ndim != 2 or (role == "fn" and output.shape[1] < 2):
        what = "two or more objectives" if role == "fn" else "constraint values"
        raise ValueError(f"{role} must give a vector of {what}, got shape {output.shape[1:]}")
    if role == "fn":
        checks.whole("the number of objectives from fn", output.shape[1], 2, checks.MAX_OBJECTIVES)
    return output
