"""Keeping JAX from narrowing a caller's numbers.

Outside `jax.enable_x64`, JAX rounds float64 to float32 and wraps int64 to int32 without a word.
"""

import functools
import inspect
import numbers
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from numpy.typing import DTypeLike, NDArray

from jaxsas._backend.arrays import PyTree

Function = TypeVar("Function", bound=Callable[..., Any])

# The parameters that hold members' values. Others, such as weights, take the precision of these.
COMPARED = {"F", "f", "G", "violation", "merit", "merits", "distance", "population"}
COMPARED |= {"extremes", "rows", "others"}
# These set the precision too, but values that float32 makes equal do no harm in them.
CARRIED = {"X", "parents", "vectors", "values", "value", "self", "other"}
REMEDY = "subtract an offset or change the units, or work inside jax.enable_x64(True)"


def in_given_precision(function: Function) -> Function:
    """Decorate a function to compute in 64 bits when it is called with 64-bit values.

    Results of 64 bits are then NumPy arrays. A trace has one precision throughout, so within one
    such values are refused if 32 bits would lose their order or their size.
    """
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def call(*arguments: object, **named: object) -> object:
        if jax.enable_x64.value:
            return function(*arguments, **named)
        given = dict(zip(names, arguments, strict=False)) | named
        held = (name for name in given if name in COMPARED or name in CARRIED)
        wide = [(name, array) for name in held for array in _wide_arrays(given[name])]
        if wide and not _is_tracing():
            with jax.enable_x64(True):
                return jax.tree.map(_safe_outside, function(*arguments, **named))
        for name, array in wide:
            refuse_narrowing(name, array, ordered=name in COMPARED)
        return function(*arguments, **named)

    return cast(Function, call)


def refuse_narrowing(name: str, values: PyTree, *, ordered: bool = True) -> None:
    """Refuse known values that the present precision cannot hold, or cannot tell apart.

    Only `ordered` values must stay apart, within each column and from zero.
    """
    for array in () if jax.enable_x64.value else _wide_arrays(values):
        if array.dtype.kind != "f":
            if (array.astype(np.int32) != array).any():
                raise ValueError(f"{name} holds integers that int32 would wrap; {REMEDY}")
            continue
        size, limits = np.abs(array[np.isfinite(array)]).max(initial=0), np.finfo(np.float32)
        if size > limits.max or 0 < size < limits.tiny:
            raise ValueError(f"{name} must fit in float32, got a magnitude of {size:.3g}; {REMEDY}")
        if ordered:
            line = np.sort(np.insert(array, 0, 0, axis=0), axis=0)
            single = np.where(np.abs(line) < limits.tiny, 0, line).astype(np.float32)
            if ((line[1:] > line[:-1]) & (single[1:] == single[:-1])).any():
                raise ValueError(
                    f"{name} holds different values that are equal in float32; round them "
                    f"yourself with astype(np.float32), {REMEDY}"
                )


def refuse_rounded_integers(name: str, values: PyTree, dtype: DTypeLike) -> None:
    """Refuse integers that floats of this type may not hold exactly."""
    for array in _arrays(values):
        if array.dtype.kind not in "iu" or array.dtype.itemsize < 4:
            continue
        if not isinstance(array, jax.core.Tracer):
            if _rounds(np.asarray(array), dtype):
                raise ValueError(
                    f"{name} holds integers that {np.dtype(dtype)} would round; subtract an "
                    "offset, or convert them to floats yourself"
                )
        elif not array.weak_type:  # JAX itself checks the range of a Python int
            raise TypeError(
                f"{name} must be floats when it is traced, got {array.dtype}, which JAX may have "
                "wrapped; convert it with astype(float) before jit or vmap, or call without them"
            )


def _arrays(given: PyTree) -> Iterator[jax.Array | NDArray]:
    """The arrays in a pytree, where a sequence of plain numbers counts as one."""

    def is_plain(node: object) -> bool:
        if type(node) not in (list, tuple):
            return False
        depth = list if type(node) is tuple else ()  # a tuple of lists holds several arrays
        leaves = jax.tree.leaves(node, is_leaf=lambda inner: isinstance(inner, depth))
        return all(isinstance(leaf, numbers.Real) for leaf in leaves)

    for leaf in jax.tree.leaves(given, is_leaf=is_plain):
        if isinstance(leaf, jax.Array):
            yield from () if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended) else [leaf]
        elif (array := np.asarray(leaf)).ndim:
            yield array


def _wide_arrays(given: PyTree) -> Iterator[NDArray]:
    """The known arrays that have 64 bits, or integers that float32 would round."""
    for array in _arrays(given):
        if isinstance(array, jax.core.Tracer) or array.dtype.kind not in "iuf" or not array.ndim:
            continue
        whole = array.dtype.kind != "f"
        if array.dtype.itemsize == 8 or (whole and _rounds(np.asarray(array), np.float32)):
            yield np.asarray(array)


def _rounds(integers: NDArray, dtype: DTypeLike) -> bool:
    with np.errstate(invalid="ignore"):  # the greatest integer rounds to beyond its type
        return bool((integers.astype(dtype).astype(integers.dtype) != integers).any())


def _is_tracing() -> bool:
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now != get_opaque_trace_state()


def _safe_outside(leaf: object) -> object:
    """A 64-bit JAX array as a NumPy array, since JAX would narrow it at the next operation."""
    is_wide = isinstance(leaf, jax.Array) and leaf.dtype in (np.float64, np.int64, np.uint64)
    return np.array(leaf) if is_wide else leaf
