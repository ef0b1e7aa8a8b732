"""Pareto dominance between columns [objective, solution]."""

import functools
import operator

import jax.numpy as jnp
from jax import Array, lax

from jaxsas.parts.loops import map_blocks
from jaxsas.parts.ordering import count_true

NO_RANK = 2**31 - 1


def dominated_by(points: Array, rivals: Array) -> Array:
    """[point, rival]: whether the rival is nowhere worse and somewhere better."""
    pairs = [(p[:, None], r[None, :]) for p, r in zip(points, rivals, strict=True)]
    no_worse = functools.reduce(operator.and_, (r <= p for p, r in pairs))
    return no_worse & functools.reduce(operator.or_, (r < p for p, r in pairs))


def beaten(points: Array, rivals: Array, active: Array) -> Array:
    """Whether any active rival dominates each point."""
    rivals = lax.optimization_barrier(jnp.where(active[None], rivals, jnp.inf))
    return map_blocks(
        lambda block: count_true(dominated_by(block, rivals)) > 0, points, rivals.shape[1]
    )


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
