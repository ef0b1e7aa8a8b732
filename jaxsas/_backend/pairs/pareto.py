"""Pareto dominance and nondominated sorting.

Finding a point's dominator is a search for the least key, so it has the forms of `nearest`. On a
CPU, with four or more objectives and thousands of points, the rivals are searched box by box.
"""

import functools
import operator

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import count_true, largest, materialize, take_columns
from jaxsas._backend.forms import Form, form_for
from jaxsas._backend.keys import UNRANKED, magnitude_key
from jaxsas._backend.pairs import tiles
from jaxsas._backend.pairs.nearest import least_keys

BOXES = 16


def beaten(points: Array, rivals: Array, active: Array, *, or_equalled: bool = False) -> Array:
    """Whether any active rival dominates each point, or if `or_equalled` is nowhere worse."""
    everyone, bar = jnp.ones(points.shape[1], bool), 0 if or_equalled else -1
    return _beaten(_marked(points, everyone), everyone, _marked(rivals, active), active, bar)


def unbeaten(f: Array, among: Array) -> Array:
    """A mask of the marked columns that no marked column dominates."""
    f = _marked(f, among)
    return among & ~_beaten(f, among, f, among)


def _marked(f: Array, among: Array) -> Array:
    """Marked columns become finite, and the others infinite.

    No difference that counts is then NaN: the sign of inf - inf differs between processors.
    """
    most = jnp.finfo(f.dtype).max
    f = jnp.where(f == 0, 0, jnp.clip(f, -most, most))  # -0.0 would set a sign bit
    return materialize(jnp.where(among[None], jnp.where(jnp.isnan(f), most, f), jnp.inf))


def _beaten(points: Array, wanted: Array, rivals: Array, active: Array, bar: int = -1) -> Array:
    def shortfall(points: Array, low: Array, _: Array) -> Array:
        """Positive if nothing in the box with this lower corner can dominate the point."""
        return largest(corner - p for p, corner in zip(points, low, strict=True))

    def settled(least: Array, _: Array, outside: Array) -> Array:
        return (least < bar) | (outside > 0)

    def at_once() -> Array:
        return least_keys(_dominance_keys, points, rivals, wanted, shortfall, settled) < bar

    def box_by_box() -> Array:
        """Search a few large boxes of rivals in turn. With many objectives, tiles bound little."""
        boxes = tiles.cut(rivals, active, -(-len(active) // BOXES))

        def visit(lost: Array, members: Array) -> tuple[Array, None]:
            box = materialize(take_columns(rivals, members, jnp.inf))
            exposed = wanted & ~lost & (shortfall(points, box.min(axis=1), box) <= 0)
            return lost | exposed & (least_keys(_dominance_keys, points, box, exposed) < bar), None

        return lax.scan(visit, jnp.zeros_like(wanted), boxes)[0]

    boxed = len(points) > 3 and form_for(len(wanted) * len(active) // BOXES) is Form.LARGE
    return box_by_box() if boxed else at_once()


def _dominance_keys(points: Array, rivals: Array) -> Array:
    """[point, rival], below -1 just where the rival dominates.

    The bits of the differences are OR-ed together. As an integer, the result is positive just
    when no difference has its sign bit set and at least one is not zero.
    """
    bits = (magnitude_key(p[:, None] - r[None, :]) for p, r in zip(points, rivals, strict=True))
    return ~functools.reduce(operator.or_, bits)


def peel_fronts(f: Array, among: Array, wanted: int) -> Array:
    """Nondominated sorting from rank 1, stopping with the front that reaches `wanted`."""

    def unfinished(carry: tuple[Array, Array]) -> Array:
        rank = carry[0]
        return (count_true(rank != UNRANKED) < wanted) & (among & (rank == UNRANKED)).any()

    def next_front(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rank, number = carry
        return jnp.where(unbeaten(f, among & (rank == UNRANKED)), number, rank), number + 1

    start = (jnp.full(len(among), UNRANKED, jnp.int32), jnp.int32(1))
    return lax.while_loop(unfinished, next_front, start)[0]
