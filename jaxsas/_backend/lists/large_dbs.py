"""The fast form of `sas.dbs` on a CPU, once the pairs no longer fit in one block.

No row of the angle matrix is stored or sorted. The `sieve` finds the few solutions within a
radius of each subproblem, and only those are ranked. A list of the usual length is first sought
among a small part of the solutions; the subproblems for which that may be wrong then try all.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import (
    WORD,
    as_words,
    count_true,
    indices,
    materialize,
    relaid,
    take,
    take_columns,
    take_down,
    when,
)
from jaxsas._backend.blocks import chunked, fold_blocks
from jaxsas._backend.geometry import box_distance, distance_keys, repeatable_distance_keys
from jaxsas._backend.keys import UNRANKED, infinite_key, last_key, ranks, signed_key
from jaxsas._backend.lists import sieve
from jaxsas._backend.lists.pool import Pool, Sorting
from jaxsas._backend.pairs import tiles
from jaxsas._backend.pairs.nearest import Keys, chunk_minima
from jaxsas._backend.pairs.tiles import Shortlist

GROUP = 8  # solutions of which the sieve sees the closest, when lists are long
SPARE_CHUNKS = 4
LONGER = 8  # an L that follows alpha is greater in a large population
# Each capacity compiles the ranking once more. With a short L, only ties can make a list long.
CAPACITIES, TIE_CAPACITIES = 8, 3

# The front numbers so far, and a mask of the subproblems whose lists are still to be ranked.
Progress = tuple[Array, Array]


def dbs(pool: Pool, front: Array, sorting: Sorting) -> Array:
    lists = Lists(pool, sorting)
    short = ~lists.hold_everyone & (lists.usual_L >= sorting.L)
    start = (front, jnp.ones(pool.subproblems.size, bool))
    front, pending = when(short, lists.rank_short, start)
    front = fold_blocks(lists.among_all, pending, pool.size, front)
    return jnp.where(front <= _alpha(front, sorting.wanted), front, UNRANKED)


class Lists:
    """The ways to find and rank the lists of some subproblems, whose indices are `block`.

    Solutions are held in `Pool.tie_order`, and a *place* is a position in that order. A list
    holds the L solutions whose `spots` are closest to the subproblem's entry of `centres`.
    """

    def __init__(self, pool: Pool, sorting: Sorting) -> None:
        self.pool, self.sorting = pool, sorting
        self.usual_L = sorting.usual_L + LONGER * (sorting.usual_L < sorting.greatest_L)
        self.capacity = 16 * (self.usual_L // 16 + 2)  # whole vectors, with room beyond L
        self.hold_everyone = count_true(sorting.live) <= sorting.L
        padding = (0, -pool.size % (WORD * WORD))
        self.solutions = jnp.pad(pool.tie_order(sorting.live), padding, constant_values=pool.size)
        self.present = take_columns(sorting.live, self.solutions, False)
        self.closeness: Keys
        if pool.cell is None:
            self.closeness, self.centres = distance_keys, pool.subproblems.directions
            spots = pool.unit
        else:
            self.closeness, self.centres = repeatable_distance_keys, pool.subproblems.weights
            spots = take_columns(self.centres, pool.cell)
        self.spots, self.f = (
            jnp.where(self.present[None], take_columns(columns, self.solutions), jnp.inf)
            for columns in (spots, pool.f)
        )
        self.chunks = chunked(self.spots, WORD)
        self.by_chunk = relaid(self.chunks.transpose(1, 0, 2))

    def rank_short(self, progress: Progress) -> Progress:
        """Rank the lists of the usual length. Those that may be wrong stay pending."""
        pending = progress[1]
        if not tiles.pays(self.spots):
            return fold_blocks(self.among_chunks, pending, self.pool.size // 2, progress)
        visit = self.among_shortlist
        return tiles.fold(visit, box_distance, self.centres, pending, self.spots, progress)

    def among_shortlist(self, progress: Progress, part: Shortlist) -> Progress:
        """Find and rank short lists in a few nearby `tiles`, for two or three objectives."""
        L, capacity = self.sorting.L, self.capacity

        def sift(rows: Array, columns: Array) -> tuple[Array, Array]:
            minima = sieve.group_minima(self.closeness, rows, columns, columns.shape[1] // GROUP)
            radius = sieve.enclosing_radius(minima, L, (capacity - L) // 6)
            return radius, sieve.within(self.closeness, rows, columns, radius)

        radius, words = jax.vmap(sift, 0, (0, 1))(part.rows, part.columns)
        block, columns = part.row_index.ravel(), part.column_index
        words = relaid(words).reshape(len(words), -1)
        found = sieve.count_bits(words)
        inside = radius < jnp.minimum(part.outside, infinite_key(radius))
        sure = inside.ravel() & (found <= capacity)
        offset = indices(len(block))[:, None] // tiles.TILE * columns.shape[1]
        places = take(columns.ravel(), relaid(sieve.set_bits(words, capacity).T) + offset)
        places = jnp.minimum(places, len(self.solutions) - 1)
        front = self._rank(progress[0], block, places, sure * found)
        return front, progress[1].at[block].set(~sure, mode="drop")

    def among_chunks(self, progress: Progress, block: Array) -> Progress:
        """Find and rank short lists in the few chunks that have a member within the radius."""
        L, capacity, most = self.sorting.L, self.capacity, self.usual_L + SPARE_CHUNKS
        rows = take_columns(self.centres, block)
        minima = relaid(chunk_minima(self.closeness, rows, self.chunks).T)
        radius = sieve.enclosing_radius(minima, L, (most - L) // 2)
        marks = as_words((minima <= radius[:, None]).reshape(len(block), -1, WORD)).T
        reached, best = sieve.count_bits(marks), relaid(sieve.set_bits(marks, most).T)
        # [row, chunk, objective, member]; fused into its reader, it never leaves the cache
        near = self.by_chunk.at[best].get(mode="promise_in_bounds")
        to_chunks = jax.vmap(self.closeness, (None, 0))
        keys = jax.vmap(to_chunks, (1, 0))(rows[:, :, None], near)[:, :, 0]
        words = as_words(keys <= radius[:, None, None])
        words = relaid(jnp.where(indices(most)[None] < reached[:, None], words, 0).T)
        found, slots = sieve.count_bits(words), sieve.set_bits(words, capacity)
        sure = (radius < infinite_key(radius)) & (reached <= most) & (found <= capacity)
        places = relaid((take_down(best.T, slots // WORD) * WORD + slots % WORD).T)
        return self._rank(progress[0], block, places, sure * found), progress[1].at[block].set(
            ~sure
        )

    def among_all(self, front: Array, block: Array) -> Array:
        """Find lists of any L among all solutions. Rank them at the least capacity that fits."""
        L, size = self.sorting.L, self.pool.size

        def sift(keys_of: Keys, rows: Array, columns: Array, depth: Array, coarse: bool) -> Array:
            rows = take_columns(rows, block)
            if coarse:  # fewer groups are quicker, and still enough for a modest L
                minima = relaid(chunk_minima(keys_of, rows, self.chunks).T)
            else:
                minima = sieve.group_minima(keys_of, rows, columns, columns.shape[1] // GROUP)
            radius = sieve.enclosing_radius(minima, depth, depth // 24)
            return sieve.within(keys_of, rows, columns, radius)

        def by_score() -> Array:
            # If every list holds everyone, only its best places matter: those up to alpha so far.
            depth = jnp.minimum(L, _alpha(front, self.sorting.wanted) - self.sorting.first + 1)
            return sift(self._scores, self.pool.subproblems.coefficients, self.f, depth, False)

        by_angle = functools.partial(sift, self.closeness, self.centres, self.spots, L)
        way = jnp.where(self.hold_everyone, 2, jnp.int32(size < 4 * WORD * L))
        words = lax.switch(way, [lambda: by_angle(True), lambda: by_angle(False), by_score])
        words &= as_words(self.present.reshape(-1, WORD))[:, None]
        found = sieve.count_bits(words)

        def at_capacity(capacity: int) -> Array:
            return self._rank(front, block, relaid(sieve.set_bits(words, capacity).T), found)

        count = CAPACITIES if self.usual_L < self.sorting.greatest_L else TIE_CAPACITIES
        capacities = _capacities(self.capacity, size, count)
        too_small = count_true(jnp.array(capacities, jnp.int32) < found.max())
        return lax.switch(too_small, [functools.partial(at_capacity, k) for k in capacities])

    def _rank(self, front: Array, block: Array, places: Array, found: Array) -> Array:
        """Cut the first `found` places of each row down to L, and number them in order of g."""
        L, listed = self.sorting.L, indices(places.shape[1])[None] < found[:, None]

        def listed_keys(keys_of: Keys, rows: Array, columns: Array, listed: Array) -> Array:
            rows = take_columns(rows, block)[:, :, None]
            columns = jnp.moveaxis(take(relaid(columns.T), places), -1, 0)  # whole points at once
            keys = materialize(jax.vmap(keys_of, 1)(rows, columns)[:, 0])
            return jnp.where(listed, keys, last_key(keys))

        angles = functools.partial(listed_keys, self.closeness, self.centres, self.spots)
        if short := places.shape[1] == self.capacity:  # only these may be out of the order of ties
            listed &= jax.vmap(ranks)(angles(listed), places) < L
        else:
            listed &= when(~self.hold_everyone, lambda a: sieve.least_in_rows(angles(a), L), listed)
        keys = listed_keys(self._scores, self.pool.subproblems.coefficients, self.f, listed)
        solutions = take(self.solutions, places)
        if short:
            position = jax.vmap(ranks)(keys, solutions)
        else:  # unlisted places sort last
            _, solutions = lax.sort((keys, solutions), num_keys=1 + (self.pool.cell is not None))
            position = jnp.broadcast_to(indices(places.shape[1])[None], places.shape)
            listed = position < count_true(listed)[:, None]
        solutions = jnp.where(listed, solutions, self.pool.size).ravel()
        return front.at[solutions].min(self.sorting.first + position.ravel(), mode="drop")

    def _scores(self, coefficients: Array, f: Array) -> Array:
        return signed_key(self.pool.g(f[:, None], coefficients[:, :, None]))


def _alpha(front: Array, wanted: int) -> Array:
    return sieve.nth_least(front[None], wanted)[0, 0]


def _capacities(least: int, most: int, count: int) -> list[int]:
    """List lengths to compile for: geometric while groups can sieve them, and then `most`."""
    growth = max(1.5, (most / GROUP / 2 / least) ** (1 / (count - 1)))
    steps = (math.ceil(least * growth**step / WORD) * WORD for step in range(1, count))
    return [*(step for step in steps if step < most / 2), most]
