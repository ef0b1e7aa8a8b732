"""The accelerator's form of `thinning.drop_closest`, which settles many pairs in each round.

One removal at a time makes a GPU wait for the host once or twice per point. But the pairs come up
in a known order: by their distance, and then by their lower index. That is a pair's *turn*. Two
points that are each other's nearest will meet whatever happens elsewhere, and which of them goes
depends only on their next neighbours at that turn. So a round settles every such pair whose outcome
is already sure, and notes the turn. In the end the points with the earliest turns are dropped.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import count_true, indices, inverse, materialize, row_minima
from jaxsas._backend.geometry import distance_keys
from jaxsas._backend.greedy.rounds import earlier
from jaxsas._backend.keys import last_key


class Turns(NamedTuple):
    """A turn for each point: when it was dropped, or else the earliest that it could be."""

    distance: Array
    lower: Array

    def after(self, other: "Turns") -> Array:
        return earlier(*other, *self)


def drop_closest_in_rounds(points: Array, present: Array, size: Array | int) -> Array:
    """The mask `present` over points [objective, point], thinned until `size` are left."""
    index, surplus = indices(len(present)), count_true(present) - size
    never = last_key(distance_keys(points[:, :1], points[:, :1]))

    def distances_to(others: Array, points: Array, index: Array) -> Array:
        apart = index[None] != index[:, None]
        return jnp.where(others & apart, distance_keys(points, points), never)

    def to_third(
        points: Array, index: Array, left: Array, turns: Turns, nearest: Array, sure: bool
    ) -> Array:
        """The key of each point's distance to its second nearest neighbour at its turn.

        With `sure`, only neighbours that must still be there count, and otherwise all that may.
        """
        row_turn, column_turn = (
            Turns(*(a[:, None] for a in turns)),
            Turns(*(a[None] for a in turns)),
        )
        there = jnp.where(
            left[None], ~row_turn.after(column_turn) if sure else True, column_turn.after(row_turn)
        )
        third = present[None] & (index[None] != nearest[:, None])
        return row_minima(distances_to(third & there, points, index))

    def one_round(carry: tuple[Array, Turns, Array]) -> tuple[Array, Turns, Array]:
        left, turns, _ = carry
        gap, nearest = _least_and_where(distances_to(left[None], points, index))
        turns = Turns(
            jnp.where(left, gap, turns.distance),
            jnp.where(left, jnp.minimum(index, nearest), turns.lower),
        )
        # The distance to the next neighbour at the point's turn lies between these two. Without
        # `materialize`, XLA stores a matrix of one pass for the next.
        known = materialize((points, index, left, turns, nearest))
        most, known = materialize((to_third(*known, sure=True), known))
        least = to_third(*known, sure=False)
        goes = jnp.where(index < nearest, most <= least[nearest], most < least[nearest])
        goes &= left & (nearest[nearest] == index)
        goes &= (index < nearest) | ~goes[nearest]  # never both, however the passes are rounded

        # The very next pair is always sure. Saying so keeps rounding from stalling the loop.
        first = lax.argmin(jnp.where(left, turns.distance, never), 0, jnp.int32)
        goes |= (index == first) & ~goes[nearest[first]]
        left &= ~goes
        now = Turns(turns.distance[first], turns.lower[first])
        return left, turns, count_true(present & ~left & ~turns.after(now))

    def unfinished(carry: tuple[Array, Turns, Array]) -> Array:
        return (carry[2] < surplus) & (count_true(carry[0]) > 1)

    start = present, Turns(jnp.full(len(index), never), index), jnp.int32(0)
    left, turns, _ = lax.while_loop(unfinished, one_round, start)
    # Within one turn, the point of the lower index outlasts its partners.
    keys = (~present, left, *turns, turns.lower == index, index)
    return present & (inverse(lax.sort(keys, num_keys=len(keys))[-1]) >= surplus)


def _least_and_where(keys: Array) -> tuple[Array, Array]:
    """Each row's least key and its column. For separate reductions XLA may store the keys."""

    def lesser(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.minimum(one[0], other[0]), jnp.where(earlier(*one, *other), one[1], other[1])

    column = lax.broadcasted_iota(jnp.int32, keys.shape, 1)
    return lax.reduce((keys, column), (last_key(keys), jnp.int32(keys.shape[1] - 1)), lesser, (1,))
