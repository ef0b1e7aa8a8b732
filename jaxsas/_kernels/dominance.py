"""Pareto dominance between columns [objective, solution]."""

import functools
import operator

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._kernels.loops import reduce_blocks
from jaxsas._kernels.ordering import count_true, magnitude_key

NO_RANK = 2**31 - 1


def beaten(points: Array, rivals: Array, active: Array) -> Array:
    """Whether any active rival dominates each point.

    The bits of the differences are OR-ed together. As an integer, the result is positive just
    when no difference has its sign bit set and at least one is not zero.
    """
    points = jnp.where(points == 0, 0, points)  # -0.0 would set a sign bit
    points, rivals = lax.optimization_barrier((points, jnp.where(active[None], rivals, jnp.inf)))

    def strongest(block: Array) -> Array:
        bits = (magnitude_key(p[:, None] - r[None, :]) for p, r in zip(block, rivals, strict=True))
        return lax.optimization_barrier(functools.reduce(operator.or_, bits).max(axis=1))

    return reduce_blocks(strongest, points, rivals.shape[1]) > 0


def nondominated(f: Array, among: Array) -> Array:
    return among & ~beaten(f, f, among)


def pareto_ranks(f: Array, among: Array, wanted: int) -> Array:
    """Nondominated sorting from rank 1, stopping with the front that reaches `wanted`."""

    def unfinished(carry: tuple[Array, Array]) -> Array:
        rank = carry[0]
        return (count_true(rank != NO_RANK) < wanted) & (among & (rank == NO_RANK)).any()

    def next_front(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rank, number = carry
        return jnp.where(nondominated(f, among & (rank == NO_RANK)), number, rank), number + 1

    start = (jnp.full(len(among), NO_RANK, jnp.int32), jnp.int32(1))
    return lax.while_loop(unfinished, next_front, start)[0]


def last_rank(rank: Array) -> Array:
    return jnp.where(rank == NO_RANK, 0, rank).max()
