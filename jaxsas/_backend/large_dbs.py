"""DBS on a CPU for a large population and any L.

Each list is sieved out of the solutions, and only then ranked. With few objectives and a short
L it is sought among a shortlist first.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend import sieve, tiles
from jaxsas._backend.arrays import (
    WORD,
    as_words,
    bit_counts,
    count_true,
    indices,
    relaid,
    take,
    take_columns,
    take_down,
    when,
)
from jaxsas._backend.blocks import chunked, fold_blocks
from jaxsas._backend.geometry import box_distance, distance_keys, repeatable_distance_keys
from jaxsas._backend.keys import last_key, ranks, signed_key
from jaxsas._backend.nearest import Keys, chunk_minima
from jaxsas._backend.pool import UNRANKED, Pool
from jaxsas._backend.tiles import Shortlist

GROUP = 8  # solutions of which the sieve sees the closest, when lists are long
SPARE_CHUNKS = 4
LONGER = 8  # an L that follows alpha is greater in a large population
# Each capacity compiles the ranking once more. With a short L, only ties can make a list long.
CAPACITIES, TIE_CAPACITIES = 8, 3


def sort(
    pool: Pool,
    front: Array,
    live: Array,
    first: Array,
    length: Array,
    wanted: int,
    usual: int,
    most: int,
) -> Array:
    """Short lists are compiled for an L up to `usual`, and L is never above `most`."""
    subproblems, size = pool.subproblems, pool.size
    usual += LONGER if usual < most else 0
    tie_order = jnp.pad(pool.tie_order(live), (0, -size % (WORD * WORD)), constant_values=size)
    present = take_columns(live, tie_order, False)
    everyone = length >= count_true(live)
    by_cells = pool.cell is not None
    if pool.cell is None:
        closeness, centres, spots = distance_keys, subproblems.directions, pool.unit
    else:
        closeness, centres = repeatable_distance_keys, subproblems.weights
        spots = take_columns(centres, pool.cell)
    spots, f = (
        jnp.where(present[None], take_columns(a, tie_order), jnp.inf) for a in (spots, pool.f)
    )

    chunks = chunked(spots, WORD)
    by_chunk = relaid(chunks.transpose(1, 0, 2))

    def score_keys(coefficients: Array, f: Array) -> Array:
        return signed_key(pool.g(f[:, None], coefficients[:, :, None]))

    def each_own(keys_of: Keys, rows: Array, columns: Array) -> Array:
        keys = jax.vmap(keys_of, 1)(rows[:, :, None], columns)[:, 0]
        return lax.optimization_barrier(keys)

    def numbered(front: Array, own: Array, places: Array, found: Array) -> Array:
        """Rank the lists of the subproblems `own`, given `found` places in each one's row."""
        listed = indices(places.shape[1])[None] < found[:, None]

        def closeness_keys() -> Array:
            keys = each_own(closeness, take_columns(centres, own), take_columns(spots, places))
            return jnp.where(listed, keys, last_key(keys))

        if short := places.shape[1] == capacity:  # only these may be out of the order of ties
            listed &= jax.vmap(ranks)(closeness_keys(), places) < length
        else:
            listed &= when(
                ~everyone, lambda _: sieve.least_in_rows(closeness_keys(), length), listed
            )
        keys = each_own(
            score_keys, take_columns(subproblems.coefficients, own), take_columns(f, places)
        )
        keys, solutions = jnp.where(listed, keys, last_key(keys)), take(tie_order, places)
        if short:
            position = jax.vmap(ranks)(keys, solutions)
        else:  # unlisted places sort last
            _, solutions = lax.sort((keys, solutions), num_keys=1 + by_cells)
            position = jnp.broadcast_to(indices(places.shape[1])[None], places.shape)
            listed = position < count_true(listed)[:, None]
        solutions = jnp.where(listed, solutions, size).ravel()
        return front.at[solutions].min(first + position.ravel(), mode="drop")

    def among_shortlist(carry: tuple[Array, Array], part: Shortlist) -> tuple[Array, Array]:
        def sift(rows: Array, columns: Array) -> tuple[Array, Array]:
            minima = sieve.group_minima(closeness, rows, columns, columns.shape[1] // GROUP)
            radius = sieve.enclosing_radius(minima, length, (capacity - length) // 6)
            return radius, sieve.within(closeness, rows, columns, radius)

        radius, words = jax.vmap(sift, 0, (0, 1))(part.rows, part.columns)
        own, columns = part.row_index.ravel(), part.column_index
        words = relaid(words).reshape(len(words), -1)
        found = bit_counts(words).sum(axis=0, dtype=jnp.int32)
        sure = (radius < jnp.minimum(part.outside, far)).ravel() & (found <= capacity)
        offset = indices(len(own))[:, None] // tiles.TILE * columns.shape[1]
        places = take(columns.ravel(), relaid(sieve.set_bits(words, capacity).T) + offset)
        front = numbered(carry[0], own, jnp.minimum(places, len(tie_order) - 1), sure * found)
        return front, carry[1].at[own].set(~sure, mode="drop")

    def among_chunks(carry: tuple[Array, Array], own: Array) -> tuple[Array, Array]:
        """A short list lies in the few chunks whose closest members are within its radius."""
        rows, reach = take_columns(centres, own), usual + SPARE_CHUNKS
        minima = relaid(chunk_minima(closeness, rows, chunks).T)
        radius = sieve.enclosing_radius(minima, length, (reach - length) // 2)
        marks = as_words((minima <= radius[:, None]).reshape(len(own), -1, WORD)).T
        reached = bit_counts(marks).sum(axis=0, dtype=jnp.int32)
        best = relaid(sieve.set_bits(marks, reach).T)
        near = lax.optimization_barrier(by_chunk[best])  # [row, chunk, ...]
        keys = jax.vmap(jax.vmap(closeness, (None, 0)), (1, 0))(rows[:, :, None], near)[:, :, 0]
        words = as_words(keys <= radius[:, None, None])
        words = relaid(jnp.where(indices(reach)[None] < reached[:, None], words, 0).T)
        found = bit_counts(words).sum(axis=0, dtype=jnp.int32)
        sure = (radius < far) & (reached <= reach) & (found <= capacity)
        slots = sieve.set_bits(words, capacity)
        places = relaid((take_down(best.T, slots // WORD) * WORD + slots % WORD).T)
        return numbered(carry[0], own, places, sure * found), carry[1].at[own].set(~sure)

    def among_all(front: Array, own: Array) -> Array:
        def sift(keys_of: Keys, rows: Array, columns: Array, depth: Array) -> Array:
            rows = take_columns(rows, own)
            if columns is chunks:  # fewer groups are quicker, and still enough for a modest L
                minima, columns = relaid(chunk_minima(keys_of, rows, chunks).T), spots
            else:
                minima = sieve.group_minima(keys_of, rows, columns, len(tie_order) // GROUP)
            radius = sieve.enclosing_radius(minima, depth, depth // 24)
            return sieve.within(keys_of, rows, columns, radius)

        def by_score() -> Array:
            # Alpha can only fall as more lists are ranked, and later places do not matter.
            depth = jnp.minimum(length, _alpha(front, wanted) - first + 1)
            return sift(score_keys, subproblems.coefficients, f, depth)

        ways = [functools.partial(sift, closeness, centres, c, length) for c in (chunks, spots)]
        words = lax.switch(
            jnp.where(everyone, 2, jnp.int32(4 * WORD * length > size)), [*ways, by_score]
        )
        words &= as_words(present.reshape(-1, WORD))[:, None]
        found = bit_counts(words).sum(axis=0, dtype=jnp.int32)

        def at_capacity(capacity: int) -> Array:
            return numbered(front, own, relaid(sieve.set_bits(words, capacity).T), found)

        ladder = _capacities(capacity, size, CAPACITIES if usual < most else TIE_CAPACITIES)
        rung = count_true(jnp.array(ladder, jnp.int32) < found.max())
        return lax.switch(rung, [functools.partial(at_capacity, k) for k in ladder])

    def short_lists(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        if tiles.pays(spots):
            return tiles.fold(among_shortlist, box_distance, centres, carry[1], spots, carry)
        return fold_blocks(among_chunks, carry[1], size // 2, carry)

    # Whole vectors of places, with room for what a radius holds beyond L.
    capacity, far = 16 * (usual // 16 + 2), signed_key(jnp.array(jnp.inf, f.dtype))
    start = (front, jnp.ones(subproblems.size, bool))
    front, pending = when(~everyone & (length <= usual), short_lists, start)
    front = fold_blocks(among_all, pending, size, front)
    return jnp.where(front <= _alpha(front, wanted), front, UNRANKED)


def _alpha(front: Array, wanted: int) -> Array:
    return sieve.nth_least(front[None], wanted)[0, 0]


def _capacities(least: int, most: int, count: int) -> list[int]:
    """Geometric up to the longest list that groups can sieve, and then all the solutions."""
    growth = max(1.5, (most / GROUP / 2 / least) ** (1 / (count - 1)))
    steps = (math.ceil(least * growth**step / WORD) * WORD for step in range(1, count))
    return [*(step for step in steps if step < most / 2), most]
