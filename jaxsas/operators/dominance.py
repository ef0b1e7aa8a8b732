"""Pareto dominance, nondominated sorting and the crowding distance."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsas._backend.arrays import count_true, indices, inverse, take
from jaxsas._backend.blocks import reduce_blocks
from jaxsas._backend.cells import Cells
from jaxsas._backend.keys import UNRANKED, ranks
from jaxsas._backend.pairs.pareto import beaten, peel_fronts, unbeaten
from jaxsas.core import checks, shapes


def dominates(F: ArrayLike, violation: ArrayLike | None = None) -> Array:
    """A matrix whose entry [i, j] says whether row i dominates row j.

    Row i does if it is nowhere greater and somewhere less. Given the violations, the lesser
    violation dominates, and the objectives decide between equal ones (Deb, 2000).

    >>> dominates([[0, 1], [1, 1]]).tolist()
    [[False, True], [False, False]]
    """
    members = _with_violation(F, violation)
    return _dominates(members, members)


def strength_fitness(F: ArrayLike, violation: ArrayLike | None = None) -> Array:
    """The summed strength of the rows that dominate each row (Zitzler et al., 2001).

    A row's strength is the number of rows that it dominates, as in `dominates`. The result is 0
    just for the nondominated rows.

    >>> import jax
    >>> jax.jit(strength_fitness)([[0, 0], [1, 1], [2, 2]]).tolist()
    [0.0, 2.0, 3.0]
    """
    members = _with_violation(F, violation)
    size, dtype = members.shape[1], members.dtype
    strength = reduce_blocks(lambda block: count_true(_dominates(block, members)), members, size)

    def suffered(block: Array) -> Array:  # negating the values turns dominance around
        return jnp.where(_dominates(-block, -members), strength[None].astype(dtype), 0).sum(axis=1)

    return reduce_blocks(suffered, members, size)


def _with_violation(F: ArrayLike, violation: ArrayLike | None) -> Array:
    """Columns that hold the violation and then the objectives. A row with NaN loses to all."""
    F = shapes.points("F", F)
    violation = jnp.zeros(len(F), F.dtype) if violation is None else violation
    violation = shapes.vector("violation", shapes.floats("violation", violation), len(F))
    known = jnp.isfinite(F).all(axis=1) & ~jnp.isnan(violation)
    return jnp.where(known[None], jnp.concatenate([violation[None], F.T]), jnp.inf)


def _dominates(rows: Array, columns: Array) -> Array:
    (violation, *left), (rival_violation, *right) = rows[:, :, None], columns[:, None, :]
    no_worse, better = violation == rival_violation, jnp.bool_(False)
    for a, b in zip(left, right, strict=True):
        no_worse, better = no_worse & (a <= b), better | (a < b)
    return (violation < rival_violation) | (no_worse & better)


def nondominated(F: ArrayLike, among: ArrayLike | None = None) -> Array:
    """A mask of the rows that no other dominates, by being nowhere greater and somewhere less.

    Args:
        among: A mask of the rows that take part. By default all finite rows.

    >>> nondominated([[0, 1], [1, 0], [1, 1]]).tolist()
    [True, True, False]
    """
    F = shapes.points("F", F)
    return unbeaten(F.T, shapes.among(among, F))


def dominated_by(F: Array, rivals: Array, among: Array) -> Array:
    """A mask of the rows of `F` that some marked row of `rivals` dominates."""
    return beaten(F.T, rivals.T, among)


def pareto_ranks(F: ArrayLike, among: ArrayLike | None = None, count: int | None = None) -> Array:
    """Nondominated sorting (Goldberg, 1989): each row's front number, counting from 1.

    Front k is what is nondominated once the fronts before it are taken away. Rows without a
    front get 2**31 - 1.

    Args:
        among: A mask of the rows that take part. By default all finite rows.
        count: Stop with the front that brings the ranked rows to this many. By default all.

    >>> pareto_ranks([[0, 1], [1, 0], [1, 1]]).tolist()
    [1, 1, 2]
    """
    F = shapes.points("F", F)
    count = len(F) if count is None else checks.whole("count", count, 1)
    return peel_fronts(F.T, shapes.among(among, F), count)


def split_fronts(rank: ArrayLike) -> tuple[Array, Array]:
    """Masks of the fronts before the last, which survive whole, and of the last, to be thinned.

    >>> rank = pareto_ranks([[0, 0], [1, 2], [2, 1], [3, 3]], count=2)
    >>> [mask.tolist() for mask in split_fronts(rank)]
    [[True, False, False, False], [False, True, True, False]]
    """
    rank = shapes.vector("rank", rank)
    last = jnp.where(rank == UNRANKED, 0, rank).max()
    return rank < last, rank == last


def crowding_distance(F: ArrayLike, rank: ArrayLike) -> Array:
    """The crowding distance of each row within its front (Deb et al., 2002).

    It is the sum over the objectives of (next - previous) / (greatest - least), where next and
    previous are the row's neighbours in that objective. The ends of a front get infinity, and
    the rows without a front count as one more front.

    Args:
        rank: Front numbers from `pareto_ranks`.

    >>> import jax
    >>> jax.jit(crowding_distance)([[0, 4], [1, 1], [4, 0]], [1, 1, 1]).tolist()
    [inf, 2.0, inf]
    """
    F = shapes.points("F", F)
    rank = shapes.vector("rank", rank, len(F), "int32")
    size = len(rank)
    front = jnp.where(rank == UNRANKED, 0, rank)
    slot = indices(size)

    def add_objective(total: Array, values: Array) -> tuple[Array, None]:
        by_value = inverse(ranks(values))
        fronts = Cells.group(take(front, by_value), jnp.ones(size, bool), size + 1)
        order = take(by_value, fronts.members)
        line, line_front = take(values, order), take(front, order)
        first = take(fronts.start, line_front)
        last = first + take(fronts.sizes, line_front) - 1
        span = take(line, last) - take(line, first)
        gap = (jnp.roll(line, -1) - jnp.roll(line, 1)) / jnp.where(span > 0, span, 1)
        gap = jnp.where((slot == first) | (slot == last), jnp.inf, gap)
        return total + take(gap, inverse(order)), None

    return lax.scan(add_objective, jnp.zeros(size, F.dtype), F.T)[0]
