"""Weight vectors as directions, and each solution's cell: the direction nearest to it."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._backend.arrays import take
from jaxsas._backend.blocks import when_comparing
from jaxsas._backend.geometry import squared_ray_distance, unit_vectors
from jaxsas._backend.lists.pool import Subproblems
from jaxsas._backend.pairs.kth_nearest import kth_squared_distance
from jaxsas._backend.pairs.nearest import nearest
from jaxsas.core import shapes


def associate(f: ArrayLike, weights: ArrayLike | Subproblems) -> Array:
    """Each row's cell: the index of the weight vector at the least angle, the lower on ties.

    Args:
        f: Objectives measured from the ideal point.
        weights: [N, objective], or `setup.subproblems`.

    >>> import jax
    >>> jax.jit(associate)([[1.0, 9.0], [5.0, 4.0]], [[1, 0], [0.5, 0.5], [0, 1]]).tolist()
    [2, 1]
    """
    f = shapes.points("f", f)
    return nearest(unit_vectors(f.T), _directions(weights, f))


def ray_distance(f: ArrayLike, weights: ArrayLike | Subproblems, cell: ArrayLike) -> Array:
    """The distance from each row to the ray of its cell: |f - (f . u) u| for a unit vector u.

    >>> ray_distance([[3.0, 4.0]], [[1, 0], [0, 1]], cell=[1]).tolist()
    [3.0]
    """
    f = shapes.points("f", f)
    directions = take(_directions(weights, f).T, shapes.vector("cell", cell, len(f)))
    return jnp.sqrt(squared_ray_distance(f.T, directions.T))


def angle_to_cell(f: ArrayLike, weights: ArrayLike | Subproblems, cell: ArrayLike) -> Array:
    """The angle in radians between each row and the weight vector of its cell.

    It is 2 arcsin(|u - v| / 2) for unit vectors, which resolves small angles in float32.

    >>> import jax
    >>> round(float(jax.jit(angle_to_cell)([[1.0, 1.0]], [[1, 0]], cell=[0])[0]), 3)
    0.785
    """
    f = shapes.points("f", f)
    directions = take(_directions(weights, f).T, shapes.vector("cell", cell, len(f)))
    return _angle(((unit_vectors(f.T) - directions.T) ** 2).sum(axis=0))


def least_angles(vectors: ArrayLike) -> Array:
    """The angle in radians from each row to the nearest other row.

    >>> import jax
    >>> [round(angle, 3) for angle in jax.jit(least_angles)([[1, 0], [1, 1]]).tolist()]
    [0.785, 0.785]
    """
    unit = unit_vectors(shapes.points("vectors", vectors).T)
    return _angle(kth_squared_distance(unit, jnp.ones(unit.shape[1], bool), 1))


def penalized_distance(f: ArrayLike, vectors: ArrayLike, penalty: ArrayLike) -> tuple[Array, Array]:
    """Each row's angle-penalised distance (Cheng et al., 2016), and its cell.

    It is (1 + penalty a / g) |f|, where a is the angle to the vector of the row's cell, and g is
    the angle from that vector to the nearest other.

    >>> distance, cell = penalized_distance([[0.0, 2.0]], [[1, 0], [0, 1]], penalty=2)
    >>> distance.tolist(), cell.tolist()
    ([2.0], [1])
    """
    f = shapes.points("f", f)
    vectors = jnp.asarray(vectors, f.dtype)
    cell = associate(f, vectors)
    angle = angle_to_cell(f, vectors, cell) / take(least_angles(vectors), cell)
    return (1 + penalty * angle) * jnp.linalg.norm(f, axis=1), cell


def _angle(squared_chord: Array) -> Array:
    return 2 * jnp.arcsin(jnp.minimum(jnp.sqrt(squared_chord) / 2, 1))


def reassociate(f: Array, subproblems: Subproblems, known: Array, moved: Array) -> Array:
    """`associate` for parents followed by children.

    The parents keep their `known` cells, unless the frame of reference has `moved`.
    """
    # Selection needs the same unit vectors, so XLA computes them once.
    parents, children = jnp.split(unit_vectors(f.T), [len(known)], axis=1)

    def cells_now(_: Array) -> Array:
        return nearest(parents, subproblems.directions)

    known = when_comparing(len(known) * subproblems.size, moved, cells_now, known)
    return jnp.concatenate([known, nearest(children, subproblems.directions)])


def _directions(weights: ArrayLike | Subproblems, f: Array) -> Array:
    if isinstance(weights, Subproblems):
        shapes.points("f", f, len(weights.directions))
        return weights.directions
    return unit_vectors(shapes.points("weights", jnp.asarray(weights, f.dtype), f.shape[1]).T)
