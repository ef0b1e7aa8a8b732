"""Calling a problem's functions, traced or as ordinary Python."""

import contextlib
import copy
import inspect
import re
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike, NDArray

from jaxsas._backend.arrays import PyTree
from jaxsas.core import checks, labels, noise, rows
from jaxsas.core.rows import EXCEPTION, EXTRAS, Values
from jaxsas.core.shapes import AnyArray
from jaxsas.core.traces import Trace
from jaxsas.problems.outcome import parts_of
from jaxsas.problems.outputs import (
    ROLES,
    Argument,
    Output,
    as_output,
    as_rows,
    per_point,
    refuse_booleans,
    values_of,
    values_of_each,
)
from jaxsas.problems.timeout import within
from jaxsas.problems.variables.codec import Variables

Precision = tuple[bool, str | None]  # JAX's float64 switch, and its precision of matrix products
MESSAGE_LENGTH = 200  # every row of a table takes the room of the longest message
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


class _CaughtError(Exception):
    """Stands for an error that the user's own code raised, and that `catch` lists."""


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
    stochastic: bool = False
    common_noise: bool = False
    timeout: float | None = None
    repair: Callable[..., Any] | None = None
    catch: tuple[type[Exception], ...] = ()
    constraint_names: labels.Names = None

    def __post_init__(self) -> None:
        for role, function in self.by_role():
            if function is not None and not callable(function):
                raise TypeError(f"{role} must be a function, got {function!r}")

    def by_role(self) -> list[tuple[str, Any]]:
        return [(role, getattr(self, role)) for role in ROLES + ("repair",) * bool(self.repair)]

    def traced(self, X: Array, data: PyTree, keys: AnyArray | None = None) -> Values:
        """Evaluate JAX functions on [point, variable]. `keys` are raw, [point, 2]."""

        def call(x: Array, key: AnyArray | None) -> dict[str, Array]:
            parts = self._parts(lambda role: self.call_traced(role, x, data, key))
            return {role: self._traced_array(role, part) for role, part in parts.items()}

        def table(role: str) -> Array:
            if (output := outputs.get(role)) is None:
                return jnp.zeros((len(X), 0), X.dtype)
            if (
                jnp.issubdtype(output.dtype, jnp.floating)
                and output.dtype.itemsize < X.dtype.itemsize == 8
            ):
                raise TypeError(f"{role} must return float64 for float64 input, got {output.dtype}")
            return as_rows(role, output, len(X)).astype(X.dtype)

        keys = self._keys(keys, len(X))
        keys = None if keys is None else jax.random.wrap_key_data(keys, impl="threefry2x32")
        outputs = call(X, keys) if self.vectorized else jax.vmap(call)(X, keys)
        F, G, H = map(table, ROLES)
        self.check_constraint_count(G.shape[1])
        return Values(F, G, H, per_point(rows.under(EXTRAS, outputs), len(X)))

    def uncompiled(self, X: NDArray, data: PyTree) -> Values:
        """The values of JAX functions in the precision of X, outside any run."""
        with jax.enable_x64(X.dtype == np.float64):
            arguments = jax.device_put((X, data))
            return jax.device_get(Trace(self.traced, *arguments)(*arguments))

    def shapes(self, n_var: int, data: PyTree, dtype: DTypeLike) -> Values:
        """Check JAX functions without running them. Gives the shapes of their values."""

        def everything(X: Array, data: PyTree) -> tuple[Values, Array | None]:
            return self.traced(X, data), self.mended(X, data) if self.repair else None

        points = jax.ShapeDtypeStruct((checks.MAX_OBJECTIVES + 3, n_var), dtype)
        with _checked_indices(), jax.enable_x64(dtype == np.float64):
            first, second = Trace(everything, points, data), Trace(everything, points, data)
        if first.constants_digest != second.constants_digest:
            raise ValueError(
                "this problem's functions compute something else at each call, as they do with "
                "np.random or random, but JAX calls them once and would freeze one draw. Pass "
                "stochastic=True and draw from the key that fn then gets, or traceable=False"
            )
        if dtype == np.float64:
            _check_float64_callbacks(first)
        return first.output[0]

    def mended(self, X: Array, data: PyTree) -> Array:
        """[point, variable] after a JAX `repair`. They are not yet snapped."""

        def mend(x: Array) -> Array:
            returned = self.call_traced("repair", x, data)
            if self.variables is not None:
                return self.variables.encode_traced("the output of repair", returned, x)
            return like_point(x, jnp.asarray(returned, x.dtype))

        mended = mend(X) if self.vectorized else jax.vmap(mend)(X)
        return jnp.where(jnp.isnan(mended), X, mended)

    def called(
        self, X: NDArray, data: PyTree, executor: Executor | None, keys: AnyArray | None = None
    ) -> Values:
        """Evaluate ordinary Python once per row of X, and wait for it."""
        outputs = (executor.map if executor else map)(*self.calls(X, data, keys))
        return self.gathered(list(outputs), len(X))

    def calls(
        self, X: NDArray, data: PyTree, keys: AnyArray | None
    ) -> tuple[Callable[[Argument], Output], list[Argument]]:
        """A function and the arguments that evaluate these points. `gathered` reads its outputs."""
        if self.fn is None:
            raise TypeError("fn is None, so this problem can only be solved through AskTell")
        keys = None if (keys := self._keys(keys, len(X))) is None else np.array(keys)
        each = list(zip(X, [None] * len(X) if keys is None else keys, strict=True))
        precision = jax.enable_x64.value, jax.default_matmul_precision.value
        arguments = [(X, keys)] if self.vectorized and each else each
        return partial(self._output, data, precision), arguments

    def gathered(self, outputs: list[Output], count: int) -> Values:
        """The values of `count` points. If each gave a lone NaN, F has one column."""
        values = values_of(outputs[0], count) if self.vectorized else values_of_each(outputs)
        if np.isfinite(values.F).all(axis=1).any():
            self.check_constraint_count(values.G.shape[1])
        return values

    def check_constraint_count(self, count: int) -> None:
        if self.constraint_names and len(self.constraint_names) != count:
            raise ValueError(
                f"the constraints must have one value for each of {list(self.constraint_names)}, "
                f"got {count}"
            )

    def call_traced(self, role: str, x: Any, data: PyTree, key: AnyArray | None = None) -> Any:
        try:
            with _full_precision():
                returned = self._call(role, x, data, key)
        except Exception as error:
            _explain_tracing(role, error, self.has_integers)
            raise
        if returned is None:
            raise TypeError(f"{role} must return numbers, got None")
        return returned

    def call_python(self, role: str, x: NDArray, data: PyTree, key: AnyArray | None = None) -> Any:
        try:
            returned = self._call(role, x.copy(), data, copy.copy(key))  # it may write to them
        except Exception as error:
            if role != "repair" and isinstance(error, self.catch):
                raise _CaughtError(f"{type(error).__name__}: {error}") from None
            may_be_index = self.has_integers and isinstance(error, IndexError | TypeError)
            if may_be_index and _misuses_index(error):
                error.add_note(_INDEXING_HINT)
            raise
        if returned is None:
            wanted = "the mended point" if role == "repair" else "numbers (NaN for a failure)"
            raise TypeError(f"{role} must return {wanted}, got None")
        return returned

    def _output(self, data: PyTree, precision: Precision, argument: Argument) -> Output:
        """One call, as a worker makes it. A call that raises what `catch` lists has failed."""
        x, key = argument
        call, failure = partial(self._attempt, data, precision, x, key), {"fn": np.array(np.nan)}
        late: Output | str = failure
        output = within(self.timeout, call, late) if self.timeout else call()
        if not isinstance(output, str):
            return output
        if not self.vectorized or len(x) == 1:
            return failure | {EXCEPTION: np.array([output] if self.vectorized else output)}
        # One point must not fail the others of a vectorized call, so each is tried alone.
        alone = ((x[[i]], None if key is None else key[[i]]) for i in range(len(x)))
        each = (values_of(self._output(data, precision, single), 1) for single in alone)
        return rows.joined([{"fn": values.F} | values.details for values in each])

    def _attempt(
        self, data: PyTree, precision: Precision, x: NDArray, key: AnyArray | None
    ) -> Output | str:
        """The output, or the message of what was caught. JAX's precision is the caller's."""
        try:
            with _precision(*precision):
                return as_output(self._parts(lambda role: self.call_python(role, x, data, key)))
        except _CaughtError as error:
            return str(error).removesuffix(": ")[:MESSAGE_LENGTH]

    def _parts(self, call: Callable[[str], Any]) -> dict[str, Any]:
        parts = parts_of(call("fn"))
        parts["fn"] = labels.objectives_by_name(
            "the output of fn", parts["fn"], self.objective_names
        )
        for role in rows.CONSTRAINTS:
            if getattr(self, role) is not None:
                if role in parts:
                    raise ValueError(f"{role} must be in fn's Outcome or in {role}=, got both")
                parts[role] = call(role)
        return self.with_constraints_in_order(parts)

    def with_constraints_in_order(self, parts: dict[str, Any]) -> dict[str, Any]:
        """`parts`, with labelled constraint values matched to `constraint_names`."""
        if "constraints" not in parts:
            return parts
        ordered = labels.by_name("constraints", parts["constraints"], self.constraint_names)
        return parts | {"constraints": ordered}

    def _call(self, role: str, x: Any, data: PyTree, key: AnyArray | None) -> Any:
        function = getattr(self, role)
        x = x if self.variables is None else self.variables.decode(x)
        arguments = [given for given in (x, data, key) if given is not None]
        optional = role == "repair" if key is None else role != "fn"
        if optional and len(arguments) > 1 and not _takes(function, len(arguments)):
            arguments.pop()  # a constraint may do without the key, and a repair without the data
        return function(*arguments)

    def _keys(self, given: Any, count: int) -> Any:
        if not self.stochastic:
            return None
        if given is not None:
            return given
        return noise.keys(np.uint32(0), noise.AFTER_THE_RUN, count, self.common_noise)

    def _traced_array(self, role: str, returned: Any) -> Array:
        if role.startswith(EXTRAS):
            try:
                array = jnp.asarray(returned)
                narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4
                return array.astype(jnp.float32) if narrow else array  # NumPy has no bfloat16
            except (TypeError, ValueError):
                raise TypeError(
                    f"extras[{role.removeprefix(EXTRAS)!r}] of a JAX function must be a number "
                    f"or an array, got {type(returned).__name__}"
                ) from None
        refuse_booleans(role, returned)
        if self.vectorized and isinstance(returned, list | tuple):
            raise TypeError(f"vectorized {role} must return one array [point, value]")
        try:
            return jnp.asarray(returned)
        except (TypeError, ValueError):
            raise TypeError(f"{role} must give numbers of one shape, got {returned!r}") from None


def like_point(x: Any, mended: Any) -> Any:
    if mended.shape != x.shape:
        raise ValueError(f"repair must return the shape it got, {x.shape}, got {mended.shape}")
    return mended


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


@contextlib.contextmanager
def _precision(x64: bool, matmul: str | None) -> Iterator[None]:
    """What the caller has raised. A worker process keeps what it has raised itself."""
    with (
        jax.enable_x64(x64 or jax.enable_x64.value),
        jax.default_matmul_precision(matmul or jax.default_matmul_precision.value),
    ):
        yield


def _check_float64_callbacks(trace: Trace) -> None:
    """Callbacks run on XLA's threads, where only the setting of the whole process holds."""
    passed: list[Any] = [
        atom for step in trace.callbacks if step.outvars for atom in (*step.invars, *step.outvars)
    ]
    if any(atom.aval.dtype.itemsize == 8 for atom in passed):
        with ThreadPoolExecutor(1) as other_thread:
            if not other_thread.submit(lambda: jax.enable_x64.value).result():
                raise ValueError(
                    "dtype='float64' with a callback such as jax.pure_callback needs float64 in "
                    "the whole process: call jax.config.update('jax_enable_x64', True) first, or "
                    "pass the Python function itself with traceable=False"
                )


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
