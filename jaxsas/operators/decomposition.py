"""Weight vectors as scalar subproblems and as directions in objective space."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas import checks
from jaxsas._kernels import decomposition as kernel
from jaxsas._kernels.decomposition import DECOMPOSITIONS, WEIGHT_FLOOR, Subproblems
from jaxsas._kernels.density import kth_squared_distance
from jaxsas._kernels.geometry import nearest, squared_ray_distance, unit_vectors
from jaxsas._kernels.loops import when
from jaxsas._kernels.ordering import take
from jaxsas._kernels.weights import reaches_every_axis, weight_vectors
from jaxsas.operators import arguments

__all__ = ["DECOMPOSITIONS", "WEIGHT_FLOOR", "Subproblems", "reaches_every_axis", "weight_vectors"]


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
    f = arguments.floats(f)
    if isinstance(weights, Subproblems):
        coefficients = weights.coefficients
    else:
        columns = jnp.moveaxis(jnp.atleast_1d(jnp.asarray(weights, f.dtype)), -1, 0)
        coefficients = kernel.coefficients_of(columns, decomposition)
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
    return kernel.scalarize(columns, coefficients, decomposition, penalty)


def associate(f: ArrayLike, weights: ArrayLike | Subproblems) -> Array:
    """Each row's cell: the index of the weight vector at the least angle, the lower on ties.

    Args:
        f: Objectives measured from the ideal point.
        weights: [N, objective], or `setup.subproblems`.

    >>> import jax
    >>> jax.jit(associate)([[1.0, 9.0], [5.0, 4.0]], [[1, 0], [0.5, 0.5], [0, 1]]).tolist()
    [2, 1]
    """
    f = arguments.points("f", f)
    return nearest(unit_vectors(f.T), _directions(weights, f))


def ray_distance(f: ArrayLike, weights: ArrayLike | Subproblems, cell: ArrayLike) -> Array:
    """The distance from each row to the ray of its cell: |f - (f . u) u| for a unit vector u.

    >>> ray_distance([[3.0, 4.0]], [[1, 0], [0, 1]], cell=[1]).tolist()
    [3.0]
    """
    f = arguments.points("f", f)
    own = take(_directions(weights, f).T, arguments.vector("cell", cell, len(f)))
    return jnp.sqrt(squared_ray_distance(f.T, own.T))


def angle_to_cell(f: ArrayLike, weights: ArrayLike | Subproblems, cell: ArrayLike) -> Array:
    """The angle in radians between each row and the weight vector of its cell.

    It is 2 arcsin(|u - v| / 2) for unit vectors, which resolves small angles in float32.

    >>> import jax
    >>> round(float(jax.jit(angle_to_cell)([[1.0, 1.0]], [[1, 0]], cell=[0])[0]), 3)
    0.785
    """
    f = arguments.points("f", f)
    own = take(_directions(weights, f).T, arguments.vector("cell", cell, len(f)))
    return _angle(((unit_vectors(f.T) - own.T) ** 2).sum(axis=0))


def least_angles(vectors: ArrayLike) -> Array:
    """The angle in radians from each row to the nearest other row.

    >>> import jax
    >>> [round(angle, 3) for angle in jax.jit(least_angles)([[1, 0], [1, 1]]).tolist()]
    [0.785, 0.785]
    """
    unit = unit_vectors(arguments.points("vectors", vectors).T)
    return _angle(kth_squared_distance(unit, jnp.ones(unit.shape[1], bool), 1))


def _angle(squared_chord: Array) -> Array:
    return 2 * jnp.arcsin(jnp.minimum(jnp.sqrt(squared_chord) / 2, 1))


def reassociate(
    pools: Sequence[Array], subproblems: Subproblems, known: Array, moved: Array, kernels: str
) -> list[Array]:
    """`associate` for pools of N parents each, all followed by the same children.

    The parents keep their `known` cells, [pool, N], unless the frame of reference has `moved`.
    """
    size, columns = known.shape[1], [f.T for f in pools]
    if len(pools) == 1:  # selection needs the same unit vectors, so XLA computes them once
        parents, children = jnp.split(unit_vectors(columns[0]), [size], axis=1)
    else:
        parents = jnp.concatenate([own[:, :size] for own in columns], axis=1)
        children = unit_vectors(columns[0][:, size:])

    def cells_now(_: Array) -> Array:
        unit = parents if len(pools) == 1 else unit_vectors(parents)
        return nearest(unit, subproblems.directions).reshape(-1, size)

    known = when(moved, cells_now, known, kernels)
    born = nearest(children, subproblems.directions)
    return [jnp.concatenate([own, born]) for own in known]


def cell_values(
    f: Array,
    cell: Array,
    subproblems: Subproblems,
    decomposition: str,
    penalty: ArrayLike,
    margin: ArrayLike,
) -> Array:
    """g of each row under its own cell's weights, drawn in from the boundary by `margin`."""
    own = take(inner_coefficients(subproblems.weights, decomposition, margin).T, cell)
    return kernel.scalarize(f.T, own.T, decomposition, penalty)


def inner_coefficients(columns: Array, decomposition: str, margin: ArrayLike) -> Array:
    """For the kernels: weights [objective, N] moved by `margin` towards the centre."""
    return kernel.coefficients_of((1 - margin) * columns + margin / len(columns), decomposition)


def _directions(weights: ArrayLike | Subproblems, f: Array) -> Array:
    if isinstance(weights, Subproblems):
        arguments.points("f", f, len(weights.directions))
        return weights.directions
    return unit_vectors(arguments.points("weights", weights, f.shape[1]).astype(f.dtype).T)
