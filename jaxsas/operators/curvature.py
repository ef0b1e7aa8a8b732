"""Fitting a front to the unit sphere of a p-norm, and spreading points on it (Panichella, 2019)."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._backend.arrays import mark
from jaxsas._backend.geometry import squared_ray_distance
from jaxsas._backend.greedy.spreading import greedy_gaps, p_norm
from jaxsas._backend.keys import least_index
from jaxsas.core import shapes
from jaxsas.operators.normalization import extent, intercepts, translate


def fit_front(F: ArrayLike, front: ArrayLike) -> tuple[Array, Array, Array]:
    """Normalise objectives by a front, and estimate the p for which it is the sphere |f|_p = 1.

    The front's corners are its rows nearest to each axis, and the plane through them sets the
    scale. With c its row nearest to the diagonal, p = log(m) / -log(mean(c)) for m objectives.
    A p of 0.1 or less becomes 1, and none exceeds 20.

    Args:
        front: A mask of the nondominated rows.

    Returns:
        The normalised objectives of all rows, p, and a mask of the corners.

    >>> import jax
    >>> float(jax.jit(fit_front)([[0, 4], [1, 2], [2, 0]], [True] * 3)[1])
    1.0
    """
    F = shapes.points("F", F)
    front, n_obj = shapes.mask("front", front, len(F)), F.shape[1]
    ideal = jnp.where(front[:, None], F, jnp.inf).min(axis=0)
    reach = extent(translate(F, ideal), front)

    def nearest_to(ray: Array, f: Array, among: Array) -> Array:
        return least_index(squared_ray_distance(f.T, ray), among)

    f = translate(F, ideal, reach)
    ends = jnp.stack([nearest_to(axis, f, front) for axis in jnp.eye(n_obj, dtype=f.dtype)])
    cuts, trusted = intercepts(f[ends])
    f, corners = f / jnp.where(trusted, cuts, 1)[None], mark(ends, front[ends], len(F))
    centre = nearest_to(jnp.full(n_obj, n_obj**-0.5, f.dtype), f, front & ~corners)
    p = math.log(n_obj) / -jnp.log(f[centre].mean())
    return f, jnp.where((p > 0.1) & (front & ~corners).any(), jnp.minimum(p, 20), 1), corners


def survival_scores(
    f: ArrayLike, front: ArrayLike, corners: ArrayLike, p: ArrayLike, count: int
) -> Array:
    """AGE-MOEA's scores, greater being better, for the results of `fit_front`.

    The corners score infinity. Then, until `count` rows of the front have a score, the row with
    the greatest (d1 + d2) / |f|_p gets that score, where d1 and d2 are its two least p-distances
    to the rows scored so far. The rest of the front scores 0, and every other row 1 / |f|_p.

    >>> import jax
    >>> f, corners = [[0, 1], [0.5, 0.5], [1, 0]], [True, False, True]
    >>> jax.jit(survival_scores)(f, [True] * 3, corners, 1.0, 3).round(3).tolist()
    [inf, 2.0, inf]
    """
    columns = shapes.points("f", f).T
    front = shapes.mask("front", front, columns.shape[1])
    corners = shapes.mask("corners", corners, len(front))
    p = jnp.asarray(p, columns.dtype)
    closeness = 1 / jnp.maximum(p_norm(columns, p), 1e-8)
    return jnp.where(front, greedy_gaps(columns, front, corners, closeness, p, count), closeness)
