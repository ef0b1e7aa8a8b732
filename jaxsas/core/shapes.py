"""Checks of the shapes that operators are given. They cost nothing once traced."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import NDArray

from jaxsas.core.precision import refuse_narrowing, refuse_rounded_integers

AnyArray = Array | NDArray  # for code that serves both JAX in a run and NumPy on the host
ArrayT = TypeVar("ArrayT", Array, NDArray)  # the same, where the result is of the argument's kind


def points(name: str, values: object, columns: int | None = None) -> Array:
    """A matrix of floats with a row per member."""
    array = floats(name, values)
    if array.ndim != 2 or not array.size or columns not in (None, array.shape[1]):
        raise ValueError(
            f"{name} must have shape (members, {columns or 'columns'}), got {array.shape}; "
            "use jax.vmap for several runs"
        )
    return array


def floats(name: str, values: object) -> Array:
    """The values as floats, or an error for integers that would not stay the same."""
    array = jnp.asarray(values)
    refuse_rounded_integers(name, values, float_type(array))
    return array.astype(float_type(array))


def float_type(array: Array) -> np.dtype:
    """float64 for what has 64 bits, and for integers wherever JAX allows it. Else float32."""
    wide = array.dtype == jnp.float64 or jnp.issubdtype(array.dtype, jnp.integer)
    return jax.dtypes.canonicalize_dtype(jnp.float64 if wide else jnp.float32)


def vector(
    name: str, values: object, length: int | None = None, dtype: DTypeLike | None = None
) -> Array:
    """An array with one axis, of this `length` and `dtype` if they are given."""
    array = jnp.asarray(values, dtype)
    if array.dtype == jnp.int32:
        refuse_narrowing(name, values)
    if array.ndim != 1 or length not in (None, len(array)):
        raise ValueError(f"{name} must have shape ({length or 'members'},), got {array.shape}")
    return array


def mask(name: str, values: object, length: int) -> Array:
    """An array of `length` booleans."""
    array = jnp.asarray(values)
    if array.shape != (length,) or array.dtype != bool:
        raise ValueError(
            f"{name} must be {length} booleans, one per row of F, got {array.dtype}{array.shape}"
        )
    return array


def among(values: object, F: Array) -> Array:
    """The rows that take part: by default those that are finite."""
    return jnp.isfinite(F).all(axis=1) if values is None else mask("among", values, len(F))
