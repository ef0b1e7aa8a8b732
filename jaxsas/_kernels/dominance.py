"""Pareto dominance between columns [objective, solution]."""

import functools
import operator

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._kernels import loops, tiles
from jaxsas._kernels.geometry import largest
from jaxsas._kernels.ordering import count_true, magnitude_key
from jaxsas._kernels.pairs import least_keys

NO_RANK = 2**31 - 1
BOXES = 16


def beaten(points: Array, rivals: Array, active: Array) -> Array:
    """Whether any active rival dominates each point."""
    everyone = jnp.ones(points.shape[1], bool)
    return _beaten(_marked(points, everyone), everyone, _marked(rivals, active), active)


def nondominated(f: Array, among: Array) -> Array:
    f = _marked(f, among)
    return among & ~_beaten(f, among, f, among)


def _marked(f: Array, among: Array) -> Array:
    f = jnp.where(f == 0, 0, f)  # -0.0 would set a sign bit
    return lax.optimization_barrier(jnp.where(among[None], f, jnp.inf))


def _beaten(points: Array, wanted: Array, rivals: Array, active: Array) -> Array:
    def shortfall(points: Array, low: Array, _: Array) -> Array:
        return largest(corner - p for p, corner in zip(points, low, strict=True))

    def settled(least: Array, _: Array, outside: Array) -> Array:
        return (least < -1) | (outside > 0)

    def at_once() -> Array:
        return least_keys(_dominance_keys, points, rivals, wanted, shortfall, settled) < -1

    def box_by_box() -> Array:
        """With many objectives tiles bound little, but a few large boxes spare most pairs."""
        boxes = tiles.cut(rivals, active, -(-len(active) // BOXES))

        def visit(lost: Array, members: Array) -> tuple[Array, None]:
            own = lax.optimization_barrier(tiles.pick(rivals, members, jnp.inf))
            exposed = wanted & ~lost & (shortfall(points, own.min(axis=1), own) <= 0)
            return lost | exposed & (least_keys(_dominance_keys, points, own, exposed) < -1), None

        return lax.scan(visit, jnp.zeros_like(wanted), boxes)[0]

    if len(points) <= 3 or len(wanted) * len(active) <= BOXES * loops.BLOCK_ENTRIES:
        return at_once()
    return lax.platform_dependent(cpu=box_by_box, default=at_once)


def _dominance_keys(points: Array, rivals: Array) -> Array:
    """[point, rival], below -1 just where the rival dominates.

    The bits of the differences are OR-ed together. As an integer, the result is positive just
    when no difference has its sign bit set and at least one is not zero.
    """
    bits = (magnitude_key(p[:, None] - r[None, :]) for p, r in zip(points, rivals, strict=True))
    return ~functools.reduce(operator.or_, bits)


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
