"""Measures of how much each member adds to a set, and thinning a set one member at a time."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsas._backend.arrays import count_true, indices
from jaxsas._backend.greedy.crowding import prune_by_crowding
from jaxsas._backend.greedy.thinning import drop_closest
from jaxsas._backend.keys import least_index
from jaxsas._backend.pairs import contributions
from jaxsas._backend.pairs.kth_nearest import kth_squared_distance
from jaxsas._backend.pairs.pareto import unbeaten
from jaxsas.core import checks, shapes
from jaxsas.core.precision import refuse_narrowing


def neighbor_distance(F: ArrayLike, k: int = 1, among: ArrayLike | None = None) -> Array:
    """The Euclidean distance from each row to its k-th nearest other row, or infinity.

    Args:
        among: A mask of the rows that count as neighbours. By default all finite rows.

    >>> import jax
    >>> jax.jit(neighbor_distance)([[0, 0], [3, 4], [3, 5]]).tolist()
    [5.0, 1.0, 1.0]
    """
    F, k = shapes.points("F", F), checks.whole("k", k, 1)
    return jnp.sqrt(kth_squared_distance(F.T, shapes.among(among, F), k))


def hypervolume_contributions(
    F: ArrayLike, reference: ArrayLike, among: ArrayLike | None = None
) -> Array:
    """HV(S) - HV(S without the row), where S is the nondominated rows (Beume et al., 2007).

    It is exact, and takes two or three objectives. Time and memory grow with the square of the
    number of rows. A dominated or repeated row contributes 0.

    Args:
        among: A mask of the rows that take part, which must be finite. By default all finite rows.

    >>> import jax
    >>> jax.jit(hypervolume_contributions)([[1, 3], [2, 1]], reference=[4, 4]).tolist()
    [1.0, 4.0]
    """
    F = shapes.points("F", F)
    if F.shape[1] not in (2, 3):
        raise ValueError(f"F must have two or three objectives, got {F.shape[1]}")
    reference = shapes.vector("reference", reference, F.shape[1], F.dtype)
    room = reference[:, None] - F.T
    front = unbeaten(F.T, shapes.among(among, F)) & (room > 0).all(axis=0)
    if len(room) == 2:
        return contributions.in_plane(F.T, reference, front)
    return contributions.in_space(room, front)


def drop_least(worth: Callable[[Array], Array], among: ArrayLike, size: ArrayLike) -> Array:
    """Unmark the row of least worth, and measure again, until at most `size` rows are marked.

    Args:
        worth: A function from the mask of the remaining rows to a number for every row. NaN is
            the least, and of equal rows the first goes.

    >>> drop_least(lambda left: jnp.array([3.0, 1.0, 2.0]), [True, True, True], 2).tolist()
    [True, False, True]
    """
    among = shapes.mask("among", among, len(shapes.vector("among", among)))

    def drop(left: Array) -> Array:
        refuse_narrowing("worth(mask)", given := worth(left))
        values = shapes.vector("worth(mask)", given, len(left))
        if jnp.issubdtype(values.dtype, jnp.floating):
            values = jnp.where(jnp.isnan(values), -jnp.inf, values)
        worst = least_index(values, left)
        return left & (indices(len(left)) != worst)

    limit = jnp.maximum(jnp.asarray(size, jnp.int32), 0)
    return lax.while_loop(lambda left: count_true(left) > limit, drop, among)


def drop_crowded(F: ArrayLike, among: ArrayLike, size: ArrayLike) -> Array:
    """Unmark the row of least crowding distance until `size` are left (Kukkonen and Deb, 2006).

    The distances of its neighbours are brought up to date after each removal, which spreads a
    front more evenly than NSGA-II's single ranking does.

    >>> import jax
    >>> jax.jit(drop_crowded)([[0, 9], [4, 5], [5, 3], [9, 0]], [True] * 4, 3).tolist()
    [True, True, False, True]
    """
    F = shapes.points("F", F)
    among = shapes.mask("among", among, len(F))
    return prune_by_crowding(F.T, among, jnp.asarray(size, jnp.int32))


def drop_nearest(F: ArrayLike, among: ArrayLike, size: int) -> Array:
    """Unmark one row of the closest pair until `size` are left (Zitzler et al., 2001).

    Of the two, the one with the nearer second neighbour goes. A tie in that goes by the index.

    >>> import jax
    >>> jax.jit(drop_nearest)([[0, 0], [4, 0], [5, 0], [7, 0]], [True] * 4, 3).tolist()
    [True, True, False, True]
    """
    F = shapes.points("F", F)
    return drop_closest(F.T, shapes.mask("among", among, len(F)), size)
