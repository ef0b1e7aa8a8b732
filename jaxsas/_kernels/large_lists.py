"""One round of DBS on a CPU, for a large population and any L.

Each list is sieved out of the solutions, and only then ranked. With few objectives and a short
L it is sought among a shortlist first.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._kernels import sieve, tiles
from jaxsas._kernels.contest import UNRANKED, Contest
from jaxsas._kernels.decomposition import scalarize
from jaxsas._kernels.geometry import box_distance, distance_keys, repeatable_distance_keys
from jaxsas._kernels.loops import when
from jaxsas._kernels.ordering import (
    WORD,
    as_words,
    bit_counts,
    count_true,
    indices,
    last_key,
    ranks,
    relaid,
    signed_key,
    take,
    take_down,
)
from jaxsas._kernels.pairs import Keys, chunk_minima, chunked, fold_blocks
from jaxsas._kernels.tiles import Shortlist, pick

GROUP = 8  # solutions of which the sieve sees the closest, when lists are long
SPARE_CHUNKS = 4
# Each capacity compiles the ranking once more. With a short L, only ties can make a list long.
CAPACITIES, TIE_CAPACITIES = 8, 3


def round_by_sieve(
    contest: Contest,
    front: Array,
    live: Array,
    first: Array,
    length: Array,
    wanted: int,
    usual: int,
    most: int,
) -> Array:
    """Short lists are compiled for an L up to `usual`, and L is never above `most`."""
    subproblems, size = contest.subproblems, contest.size
    lineup = jnp.pad(contest.lineup(live), (0, -size % (WORD * WORD)), constant_values=size)
    present = pick(live, lineup, False)
    everyone = length >= count_true(live)
    by_cells = contest.cell is not None
    if contest.cell is None:
        closeness, centres, spots = distance_keys, subproblems.directions, contest.unit
    else:
        closeness, centres = repeatable_distance_keys, subproblems.weights
        spots = pick(centres, contest.cell)
    spots, f = (jnp.where(present[None], pick(a, lineup), jnp.inf) for a in (spots, contest.f))

    chunks = chunked(spots, WORD)
    by_chunk = relaid(chunks.transpose(1, 0, 2))

    def score_keys(coefficients: Array, f: Array) -> Array:
        form = (contest.decomposition, contest.penalty)
        return signed_key(scalarize(f[:, None], coefficients[:, :, None], *form))

    def each_own(keys_of: Keys, rows: Array, columns: Array) -> Array:
        keys = jax.vmap(keys_of, 1)(rows[:, :, None], columns)[:, 0]
        return lax.optimization_barrier(keys)

    def numbered(front: Array, own: Array, places: Array, found: Array) -> Array:
        """Rank the lists of the subproblems `own`, given `found` places in each one's row."""
        listed = indices(places.shape[1])[None] < found[:, None]

        def closeness_keys() -> Array:
            keys = each_own(closeness, pick(centres, own), pick(spots, places))
            return jnp.where(listed, keys, last_key(keys))

        if short := places.shape[1] == capacity:  # only these may be out of the lineup's order
            listed &= jax.vmap(ranks)(closeness_keys(), places) < length
        else:
            listed &= when(
                ~everyone, lambda _: sieve.least_in_rows(closeness_keys(), length), listed
            )
        keys = each_own(score_keys, pick(subproblems.coefficients, own), pick(f, places))
        keys, solutions = jnp.where(listed, keys, last_key(keys)), take(lineup, places)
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
        front = numbered(carry[0], own, jnp.minimum(places, len(lineup) - 1), sure * found)
        return front, carry[1].at[own].set(~sure, mode="drop")

    def among_chunks(carry: tuple[Array, Array], own: Array) -> tuple[Array, Array]:
        """A short list lies in the few chunks whose closest members are within its radius."""
        rows, reach = pick(centres, own), usual + SPARE_CHUNKS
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
            rows = pick(rows, own)
            if columns is chunks:  # fewer groups are quicker, and still enough for a modest L
                minima, columns = relaid(chunk_minima(keys_of, rows, chunks).T), spots
            else:
                minima = sieve.group_minima(keys_of, rows, columns, len(lineup) // GROUP)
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
