"""Filling the last places from front alpha: angle-based selection and its two ablations."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsas.parts.cells import Cells
from jaxsas.parts.geometry import distance_keys
from jaxsas.parts.loops import map_blocks
from jaxsas.parts.ordering import (
    compact,
    count_true,
    histogram,
    indices,
    inverse,
    last_key,
    mark,
    ranks,
    smallest,
    take,
)
from jaxsas.parts.randomness import Draws

FILLS = ("angle", "random", "niche")


def fill_farthest(points: Array, kept: Array, candidates: Array, size: int, most: int) -> Array:
    """Add to `kept` the candidate farthest from it, again and again, until it holds `size`.

    On unit vectors this is ABS (Algorithm 3). `most` bounds the number of candidates.
    """
    n_kept, n_candidates = count_true(kept), count_true(candidates)
    chosen, waiting = compact(kept, size), compact(candidates, most)
    anchors, points = take(points.T, chosen).T, take(points.T, waiting).T
    anchors, points = lax.optimization_barrier((anchors, points))  # padding repeats a kept point
    valid = indices(most) < n_candidates

    def gap_to_kept(block: Array) -> Array:
        return lax.optimization_barrier(distance_keys(block, anchors).min(axis=1))

    gap = map_blocks(gap_to_kept, points, size)
    gap = jnp.where(n_kept > 0, gap, last_key(gap) - 1)
    picks = size - n_kept
    gap = settle_gaps(points, jnp.where(valid, gap, -1), picks)
    return kept | mark(waiting, smallest(-gap, valid, picks), len(kept))


def settle_gaps(points: Array, gap: Array, picks: Array) -> Array:
    """The gaps at which the first `picks` greedy picks are made; other gaps end up no larger.

    Picks are made many at a time. A candidate with no better one inside its gap cannot have
    that gap shortened before its turn, so it is settled at once. A round takes two pairwise
    passes, where the plain loop takes one step per pick.
    """
    size = len(gap)
    index = indices(size)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        gap, settled = carry
        best_open = jnp.where(settled, -1, gap).max()
        return (best_open >= 0) & (count_true(settled & (gap > best_open)) < picks)

    def settle(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        gap, settled = carry
        # Tying the points to this round's values keeps XLA from storing the distance matrix.
        rivals, order, rival_gap = lax.optimization_barrier((points, index, jnp.where(settled, -1, gap)))

        def unthreatened(block: tuple[Array, Array, Array]) -> Array:
            keys = distance_keys(block[0], rivals)
            own_gap, own_order = block[1][:, None], block[2][:, None]
            better = rival_gap[None] > jnp.where(order[None] < own_order, own_gap - 1, own_gap)
            return lax.optimization_barrier(jnp.where(better, keys, last_key(keys)).min(axis=1)) >= block[1]

        fresh = ~settled & map_blocks(unthreatened, (rivals, gap, order), size)
        picked, reach = lax.optimization_barrier((points, jnp.where(fresh, gap, -1)))

        def gap_to_fresh(block: Array) -> Array:
            keys = distance_keys(block, picked)
            return lax.optimization_barrier(jnp.where(keys < reach[None], keys, last_key(keys)).min(axis=1))

        settled |= fresh
        shortened = jnp.minimum(gap, map_blocks(gap_to_fresh, picked, size))
        return jnp.where(settled, gap, shortened), settled

    return lax.while_loop(unfinished, settle, (gap, gap < 0))[0]


def _lots(draws: Draws, size: int) -> Array:
    return (draws.bits((size,)) >> 2).astype(jnp.int32)


def fill_random(draws: Draws, kept: Array, candidates: Array, size: int) -> Array:
    """SAS(a): a uniform sample of the candidates."""
    return kept | smallest(_lots(draws, len(kept)), candidates, size - count_true(kept))


def fill_niches(
    draws: Draws, cell: Array, n_cells: int, kept: Array, candidates: Array, size: int, head: Array | None = None
) -> Array:
    """Take a random candidate from a least crowded cell, again and again: SAS(n) and NSGA-III.

    The candidate at place t of its cell's shuffled queue is taken when the cell holds t more
    than it began with, so one ranking replaces the loop. `head` marks those that queue first.
    """
    lots = _lots(draws["queue"], len(cell))
    shuffle = inverse(ranks(lots if head is None else jnp.where(head, -1, lots)))
    queues = Cells.group(take(cell, shuffle), take(candidates, shuffle), n_cells)
    slot = inverse(take(shuffle, queues.members))
    crowd = take(histogram(cell, kept, n_cells) - queues.start, cell) + slot
    tie_bits = 30 - len(cell).bit_length()
    keys = (crowd << tie_bits) | (_lots(draws["ties"], len(cell)) >> (30 - tie_bits))
    return kept | smallest(keys, candidates, size - count_true(kept))
