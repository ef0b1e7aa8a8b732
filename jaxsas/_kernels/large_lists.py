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
from jaxsas._kernels.ordering import count_true, indices, last_key, ranks, signed_key, take
from jaxsas._kernels.pairs import Keys, chunk_minima, chunked, fold_blocks
from jaxsas._kernels.sieve import WORD
from jaxsas._kernels.tiles import Shortlist, pick

GROUP = 8  # solutions of which the sieve sees the closest, when lists are long
CAPACITIES = 7  # each compiles the ranking once more, and a list takes the least that holds it


def round_by_sieve(
    contest: Contest,
    front: Array,
    live: Array,
    first: Array,
    length: Array,
    wanted: int,
    usual: int,
) -> Array:
    """`usual` is the L that the shortlists are compiled for."""
    subproblems, size = contest.subproblems, contest.size
    lineup = jnp.pad(contest.lineup(live), (0, -size % (GROUP * WORD)), constant_values=size)
    present = pick(live, lineup, False)
    everyone = length >= count_true(live)
    by_cells = contest.cell is not None
    if contest.cell is None:
        closeness, centres, spots = distance_keys, subproblems.directions, contest.unit
    else:
        closeness, centres = repeatable_distance_keys, subproblems.weights
        spots = pick(centres, contest.cell)
    spots, f = (jnp.where(present[None], pick(a, lineup), jnp.inf) for a in (spots, contest.f))

    def score_keys(coefficients: Array, f: Array) -> Array:
        form = (contest.decomposition, contest.penalty)
        return signed_key(scalarize(f[:, None], coefficients[:, :, None], *form))

    def each_own(keys_of: Keys, rows: Array, columns: Array) -> Array:
        keys = jax.vmap(keys_of, 1)(rows[:, :, None], columns)[:, 0]
        return lax.optimization_barrier(keys)

    def numbered(front: Array, own: Array, places: Array, found: Array) -> Array:
        """Rank the lists of the subproblems `own`, given `found` places in each one's row."""
        listed = indices(places.shape[1])[None] < found[:, None]
        keys = each_own(closeness, pick(centres, own), pick(spots, places))
        keys = jnp.where(listed, keys, last_key(keys))
        if short := places.shape[1] == capacity:  # only these may be out of the lineup's order
            listed &= jax.vmap(ranks)(keys, places) < length
        else:
            listed &= when(~everyone, lambda _: sieve.least_in_rows(keys, length), listed)
        keys = each_own(score_keys, pick(subproblems.coefficients, own), pick(f, places))
        keys, solutions = jnp.where(listed, keys, last_key(keys)), take(lineup, places)
        position = jax.vmap(ranks)(keys, solutions if by_cells or short else None)
        return front.at[jnp.where(listed, solutions, size)].min(first + position, mode="drop")

    def among_shortlist(carry: tuple[Array, Array], part: Shortlist) -> tuple[Array, Array]:
        def sift(rows: Array, columns: Array) -> tuple[Array, Array]:
            minima = sieve.group_minima(closeness, rows, columns, columns.shape[1] // GROUP)
            radius = sieve.enclosing_radius(minima, length, (capacity - length) // 6)
            return radius, sieve.within(closeness, rows, columns, radius)

        columns = part.columns
        radius, words = jax.vmap(sift, 1, (0, 1))(
            pick(centres, part.rows), pick(spots, columns, jnp.inf)
        )
        own, words = part.rows.ravel(), words.reshape(len(words), -1)
        found = sieve.bit_counts(words).sum(axis=0, dtype=jnp.int32)
        sure = (radius < jnp.minimum(part.outside, far)).ravel() & (found <= capacity)
        offset = indices(len(own))[:, None] // tiles.TILE * columns.shape[1]
        places = take(columns.ravel(), sieve.set_bits(words, capacity).T + offset)
        front = numbered(carry[0], own, jnp.minimum(places, len(lineup) - 1), sure * found)
        return front, carry[1].at[own].set(~sure, mode="drop")

    def among_all(front: Array, own: Array) -> Array:
        def sift(keys_of: Keys, rows: Array, columns: Array, depth: Array, short: bool) -> Array:
            rows = pick(rows, own)
            if short:  # a minimum over adjacent columns is quicker, but needs larger groups
                minima = chunk_minima(keys_of, rows, chunked(columns, WORD)).T
            else:
                minima = sieve.group_minima(keys_of, rows, columns, len(lineup) // GROUP)
            radius = sieve.enclosing_radius(lax.optimization_barrier(minima), depth, depth // 16)
            return sieve.within(keys_of, rows, columns, radius)

        def by_score() -> Array:
            # Alpha can only fall as more lists are ranked, and later places do not matter.
            depth = jnp.minimum(length, _alpha(front, wanted) - first + 1)
            return sift(score_keys, subproblems.coefficients, f, depth, False)

        by_closeness = functools.partial(sift, closeness, centres, spots, length)
        ways = [by_score, lambda: by_closeness(True), lambda: by_closeness(False)]
        words = lax.switch(jnp.where(everyone, 0, 1 + (length * WORD * 4 > size)), ways)
        words &= sieve.as_words(present.reshape(-1, WORD))[:, None]
        found = sieve.bit_counts(words).sum(axis=0, dtype=jnp.int32)

        def at_capacity(capacity: int) -> Array:
            places = lax.optimization_barrier(sieve.set_bits(words, capacity).T)
            return numbered(front, own, places, found)

        ladder = _capacities(capacity, size)
        rung = count_true(jnp.array(ladder, jnp.int32) < found.max())
        return lax.switch(rung, [functools.partial(at_capacity, k) for k in ladder])

    capacity, far = usual + WORD, signed_key(jnp.array(jnp.inf, f.dtype))
    pending = jnp.ones(subproblems.size, bool)
    if tiles.pays(spots):

        def nearby(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            near = tiles.shortlist(box_distance, centres, pending, spots)
            return tiles.fold(among_shortlist, near, pending, carry)

        front, pending = when(~everyone & (length < capacity), nearby, (front, pending))
    front = fold_blocks(among_all, pending, size, front)
    return jnp.where(front <= _alpha(front, wanted), front, UNRANKED)


def _alpha(front: Array, wanted: int) -> Array:
    return sieve.nth_least(front[None], wanted)[0, 0]


def _capacities(least: int, most: int) -> list[int]:
    """Geometric up to the longest list that groups can sieve, and then all the solutions."""
    growth = max(2, (most / GROUP / 2 / least) ** (1 / (CAPACITIES - 2)))
    steps = (math.ceil(least * growth**step / WORD) * WORD for step in range(1, CAPACITIES - 1))
    return [least, *(step for step in steps if step < most / 2), most]
