"""Checking an indicator's points, and scoring each set of them, on the host or traced."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike, NDArray

from jaxsas._backend.arrays import PyTree
from jaxsas.core import checks, shapes
from jaxsas.core.precision import refuse_narrowing, refuse_rounded_integers
from jaxsas.core.shapes import AnyArray

T = TypeVar("T")
POINTS_PER_STEP = 4


def is_traced(*arguments: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))


def signs_of(maximize: ArrayLike | None, n_obj: int) -> NDArray:
    """-1 for each maximised objective and 1 for the others, so that F * signs is minimised."""
    if maximize is None:
        return np.ones(n_obj)
    if np.shape(maximize) != (n_obj,):
        raise ValueError(f"maximize must have one entry per objective ({n_obj}), got {maximize!r}")
    return np.where(maximize, -1.0, 1.0)


def as_sets(F: ArrayLike, n_obj: int) -> Any:
    """`F` as an array [..., point, objective]. Traced values cannot be checked to be finite."""
    points = shapes.floats("F", F) if is_traced(F) else on_host("F", F)
    if points.ndim == 1 and len(points) in (0, n_obj):
        points = points.reshape(-1, n_obj)
    if points.ndim < 2 or points.shape[-1] != n_obj:
        raise ValueError(
            f"F must have shape (points, {n_obj}) like the reference, got {points.shape}"
        )
    return checks.finite("F", points) if isinstance(points, np.ndarray) else points


def on_host(name: str, values: ArrayLike) -> NDArray:
    """The values in float64, or an error for integers that float64 would round."""
    array = checks.array(name, values)
    refuse_rounded_integers(name, np.asarray(values), np.float64)
    return array


def per_set(
    function: Callable[[NDArray], float], F: ArrayLike, signs: NDArray, empty: float
) -> NDArray | float:
    """Apply `function` to each set in F [..., point, objective], minimised and in float64.

    A set without points gives `empty`. A single set gives a float.
    """
    points = as_sets(F, len(signs)) * signs
    values = np.full(points.shape[:-2], empty)
    if points.shape[-2]:
        for at in np.ndindex(values.shape):
            values[at] = function(points[at])
    return values if values.ndim else float(values)


def per_traced_set(function: Callable[[Array], Array], F: ArrayLike, signs: NDArray) -> Array:
    """`per_set` for traced arrays. Rows that are not finite move to infinity."""
    refuse_narrowing("F", F, ordered=False)
    points = jnp.asarray(as_sets(F, len(signs)))
    dtype = points.dtype

    def of_set(f: Array) -> Array:
        f = f * signs[None].astype(dtype)
        f = jnp.where(jnp.isfinite(f).all(axis=1, keepdims=True), f, jnp.inf)
        return function(f if len(f) else jnp.full((1, len(signs)), jnp.inf, dtype))

    return jnp.vectorize(of_set, signature="(n,m)->()")(points)


def in_precision_of(F: Array, name: str, reference: AnyArray) -> Array:
    """The reference in the dtype of `F`, or an error if it does not fit."""
    with jax.enable_x64(F.dtype == np.float64):
        refuse_narrowing(name, reference, ordered=False)
    return jnp.asarray(reference, F.dtype)


def fold_points(visit: Callable[[T, Array], T], start: T, points: Array) -> T:
    """`visit(value, point)` for each point in turn.

    No matrix of pairs is ever stored, so memory stays small however many sets `vmap` adds.
    """
    return lax.scan(
        lambda value, point: (visit(value, point), None), start, points, unroll=POINTS_PER_STEP
    )[0]
