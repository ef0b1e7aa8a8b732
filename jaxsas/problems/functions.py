"""Calling a problem's functions, traced or as ordinary Python, and checking what they return."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike, NDArray

from jaxsas import checks

ROLES = ("fn", "constraints", "equalities")
_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_TRACING_HINT = "If it is ordinary Python (NumPy, float(), if), pass traceable=False to Problem."


class Values(NamedTuple):
    """Objectives, inequality constraints and equality constraints, each [point, value]."""

    F: Any
    G: Any
    H: Any


@dataclass(frozen=True, eq=False)
class Functions:
    """Equal when they hold the very same functions, which makes them a key for compiled code."""

    fn: Callable[..., Any] | None
    constraints: Callable[..., Any] | None
    equalities: Callable[..., Any] | None
    vectorized: bool
    computation: str = ""  # see `as_of_now`

    def __post_init__(self) -> None:
        for role, function in self.by_role():
            if function is not None and not callable(function):
                raise TypeError(f"{role} must be a function, got {function!r}")

    def by_role(self) -> list[tuple[str, Any]]:
        return [(role, getattr(self, role)) for role in ROLES]

    def _identity(self) -> tuple[Any, ...]:
        # A bound method is a new object at each access, so look through it.
        parts = [
            (getattr(f, "__self__", None), getattr(f, "__func__", f)) for _, f in self.by_role()
        ]
        ids = ((id(owner), id(function)) for owner, function in parts)
        return (*ids, self.vectorized, self.computation)

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Functions) and self._identity() == other._identity()

    def traced(self, X: Array, data: Any) -> Values:
        """Evaluate JAX functions on [point, variable]."""

        def values(role: str, function: Any) -> Array:
            if function is None:
                return jnp.zeros((len(X), 0), X.dtype)

            def call(x: Array) -> Array:
                try:
                    returned = _call(function, x, data)
                except Exception as error:
                    _explain_tracing(role, error)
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
        with _checked_indices():
            return jax.eval_shape(lambda X, d: self.traced(X, d), points, data).F.shape[1]

    def as_of_now(self, n_var: int, data: Any, dtype: DTypeLike) -> "Functions":
        """Equal to another only if they also compute the same.

        Compiled code holds the globals that a function read, so it is stale once they change.
        """
        points = jax.ShapeDtypeStruct((2, n_var), dtype)
        with jax.enable_x64(dtype == np.float64):
            text = jax.jit(lambda X, d: self.traced(X, d)).lower(points, data).as_text()
        return replace(self, computation=hashlib.sha256(text.encode()).hexdigest())

    def called(
        self, X: NDArray, data: Any, executor: Executor | None, n_obj: int | None = None
    ) -> Values:
        """Evaluate ordinary Python once per row of X. A lone NaN is a failure."""
        if self.fn is None:
            raise TypeError("fn is None, so this problem can only be solved through AskTell")
        if self.vectorized:
            outputs = self._call_all(data, X)
        else:
            each = (executor.map if executor else map)(partial(self._call_all, data), X)
            outputs = [
                _stack(role, rows, n_obj if role == "fn" else None)
                for role, rows in zip(ROLES, zip(*each, strict=True), strict=True)
            ]
        return Values(
            *(
                np.zeros((len(X), 0)) if function is None else as_rows(role, output, len(X))
                for (role, function), output in zip(self.by_role(), outputs, strict=True)
            )
        )

    def _call_all(self, data: Any, x: NDArray) -> list[NDArray]:
        def output(role: str, function: Any) -> NDArray:
            if function is None:
                return np.zeros(0)
            returned = _call(function, x.copy(), data)  # a function may write to its argument
            if returned is None:
                raise TypeError(f"{role} must return numbers (NaN for a failure), got None")
            refuse_booleans(role, returned)
            return checks.array(f"the output of {role}", returned)

        return [output(role, function) for role, function in self.by_role()]


def _call(function: Callable[..., Any], x: Any, data: Any) -> Any:
    return function(x) if data is None else function(x, data)


def _explain_tracing(role: str, error: Exception) -> None:
    if (
        isinstance(error, _NOT_TRACEABLE)
        or isinstance(error.__cause__, _NOT_TRACEABLE)
        or "JAX arrays are immutable" in str(error)
    ):
        raise TypeError(f"JAX cannot trace this problem. {_TRACING_HINT}") from error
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


def _stack(role: str, outputs: tuple[NDArray, ...], width: int | None) -> NDArray:
    shape = next((row.shape for row in outputs if row.ndim), (width,) if width else ())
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
