"""Weight vectors as scalar subproblems."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxsas._backend.arrays import largest, take, total
from jaxsas._backend.geometry import Columns, unit_vectors
from jaxsas._backend.lists.neighbors import (
    is_quicker_on_host,
    neighbor_table,
    neighbor_table_on_host,
)
from jaxsas._backend.lists.pool import Subproblems
from jaxsas._backend.pairs.nearest import best_by_g, best_by_pbi
from jaxsas.core import checks, shapes
from jaxsas.core.shapes import AnyArray

WEIGHT_FLOOR = 1e-6


def _tchebycheff(f: Columns, c: Columns, penalty: ArrayLike) -> Array:
    return largest(jnp.abs(fk) * ck for fk, ck in zip(f, c, strict=True))


def _weighted_sum(f: Columns, c: Columns, penalty: ArrayLike) -> Array:
    return total(fk * ck for fk, ck in zip(f, c, strict=True))


def _pbi(f: Columns, c: Columns, penalty: ArrayLike) -> Array:
    along = _weighted_sum(f, c, penalty)
    across = jnp.sqrt(total((fk - along * ck) ** 2 for fk, ck in zip(f, c, strict=True)))
    return along + penalty * across


class _Decomposition(NamedTuple):
    coefficients: Callable[[Array], Array]
    value: Callable[[Columns, Columns, ArrayLike], Array]


# The search for a subproblem's best member needs g >= 0, and never to fall as an objective grows.
DECOMPOSITIONS = {
    "tchebycheff": _Decomposition(lambda w: 1 / w, _tchebycheff),
    "tchebycheff_multiply": _Decomposition(lambda w: w, _tchebycheff),
    "pbi": _Decomposition(unit_vectors, _pbi),
    "weighted_sum": _Decomposition(lambda w: w, _weighted_sum),
}


def coefficients_of(weights: Array, decomposition: str) -> Array:
    """What `scalarize_columns` needs of weights [objective, subproblem], computed once."""
    return DECOMPOSITIONS[decomposition].coefficients(jnp.maximum(weights, WEIGHT_FLOOR))


def scalarize_columns(
    f: Columns, coefficients: Columns, decomposition: str, penalty: ArrayLike
) -> Array:
    """g for objectives measured from the ideal point. Both lead with the objective axis."""
    return DECOMPOSITIONS[decomposition].value(f, coefficients, penalty)


def scalarizer(decomposition: str, penalty: ArrayLike) -> Callable[[Columns, Columns], Array]:
    """`scalarize_columns` as a function of the objectives and the coefficients alone."""
    return lambda f, coefficients: scalarize_columns(f, coefficients, decomposition, penalty)


def scalarize(
    f: ArrayLike,
    weights: ArrayLike | Subproblems,
    decomposition: str = "tchebycheff",
    penalty: ArrayLike = 5.0,
) -> Array:
    """The value g of objectives `f` under weights w (Zhang and Li, 2007).

    "tchebycheff" is max |f| / w, "tchebycheff_multiply" is max |f| w, and "weighted_sum" is
    sum f w. "pbi" is the length of f along w, plus `penalty` times its distance from that ray.
    A zero weight counts as 1e-6.

    Args:
        f: Objectives measured from the ideal point, [..., objective].
        weights: [..., objective], broadcast against `f`, so `f[:, None]` with `weights[None]`
            gives all pairs. `setup.subproblems` stands for the algorithm's own weights, prepared
            for its own decomposition.

    >>> scalarize([[1.0, 2.0], [3.0, 1.0]], [0.5, 0.5]).tolist()
    [4.0, 6.0]
    """
    checks.choice("decomposition", decomposition, DECOMPOSITIONS)
    f = shapes.floats("f", f)
    if isinstance(weights, Subproblems):
        coefficients = weights.coefficients
    else:
        columns = jnp.moveaxis(jnp.atleast_1d(jnp.asarray(weights, f.dtype)), -1, 0)
        coefficients = coefficients_of(columns, decomposition)
    shape = (*coefficients.shape[1:], len(coefficients))
    pairs = zip(f.shape[::-1], shape[::-1], strict=False)
    if f.shape[-1:] != shape[-1:] or any(a != b and 1 not in (a, b) for a, b in pairs):
        raise ValueError(
            f"f and weights must end in one axis of objectives, and broadcast before it, got "
            f"{f.shape} and {shape}; f[:, None] with weights[None] gives all pairs"
        )
    rank = max(f.ndim, len(shape))
    columns, coefficients = (
        a.reshape(len(a), *[1] * (rank - a.ndim), *a.shape[1:])
        for a in (jnp.moveaxis(f, -1, 0), coefficients)
    )
    return scalarize_columns(columns, coefficients, decomposition, penalty)


def inner_coefficients(columns: Array, decomposition: str, margin: ArrayLike) -> Array:
    """The coefficients of weights [objective, N] moved by `margin` towards the centre."""
    return coefficients_of((1 - margin) * columns + margin / len(columns), decomposition)


def cell_values(
    f: Array,
    cell: Array,
    subproblems: Subproblems,
    decomposition: str,
    penalty: ArrayLike,
    margin: ArrayLike,
) -> Array:
    """g of each row under its own cell's weights, drawn in from the boundary by `margin`."""
    coefficients = take(inner_coefficients(subproblems.weights, decomposition, margin).T, cell)
    return scalarize_columns(f.T, coefficients.T, decomposition, penalty)


def subproblems_of(weights: AnyArray, decomposition: str, places: int) -> Subproblems:
    """The subproblems of weights [N, objective], each with its `places` nearest neighbours.

    The weights may be traced. Small NumPy ones are prepared on the host, which compiles nothing.
    """
    if not is_quicker_on_host(weights):
        return _traced_subproblems(weights, decomposition, places)

    def unit(columns: NDArray) -> NDArray:
        scaled = columns / columns.max(axis=0)
        return scaled / np.sqrt((scaled**2).sum(axis=0))

    columns, form = np.asarray(weights).T, DECOMPOSITIONS[decomposition].coefficients
    floored: Any = np.maximum(columns, WEIGHT_FLOOR)
    coefficients = unit(floored) if form is unit_vectors else form(floored)
    tables = (columns, unit(columns), coefficients, neighbor_table_on_host(columns, places))
    return Subproblems(*jax.device_put([np.ascontiguousarray(table) for table in tables]))


@jax.jit(static_argnums=(1, 2))
def _traced_subproblems(weights: Array, decomposition: str, places: int) -> Subproblems:
    columns = weights.T
    coefficients = coefficients_of(columns, decomposition)
    return Subproblems(
        columns, unit_vectors(columns), coefficients, neighbor_table(columns, places)
    )


def best_rows(
    f: Array, among: Array, coefficients: Array, decomposition: str, penalty: ArrayLike
) -> Array:
    """Each subproblem's marked row of least g."""
    if decomposition == "pbi":
        return best_by_pbi(f.T, among, coefficients, penalty)
    return best_by_g(f.T, among, coefficients, scalarizer(decomposition, penalty))
