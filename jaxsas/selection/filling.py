"""Filling the last places from front alpha: angle-based selection and its two ablations."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas.parts import loops
from jaxsas.parts.cells import Cells
from jaxsas.parts.geometry import distance_keys
from jaxsas.parts.loops import least_over_pairs, when
from jaxsas.parts.ordering import (
    compact,
    count_true,
    histogram,
    indices,
    inverse,
    last_key,
    magnitude_key,
    mark,
    marked_first,
    ranks,
    smallest,
    take,
)
from jaxsas.parts.randomness import Draws

FILLS = ("angle", "random", "niche")
CPU_TILE = 128


@jax.named_scope("ABS")
def fill_farthest(
    points: Array, kept: Array, candidates: Array, size: int, most: int, kernels: str
) -> Array:
    """Add to `kept` the candidate farthest from it, again and again, until it holds `size`.

    On unit vectors this is ABS (Algorithm 3). `most` bounds the number of candidates.
    """
    n_kept, n_candidates = count_true(kept), count_true(candidates)
    chosen, waiting = compact(kept, size), compact(candidates, most)
    anchors, points = take(points.T, chosen).T, take(points.T, waiting).T  # padding repeats a point
    valid = indices(most) < n_candidates
    tile = (
        CPU_TILE if kernels == "cpu" and most <= 32 * CPU_TILE else math.isqrt(loops.BLOCK_ENTRIES)
    )

    unbounded = jnp.where(valid, magnitude_key(jnp.array(jnp.inf, points.dtype)), -1)
    gap = least_over_pairs(distance_keys, points, anchors, (n_candidates, n_kept), unbounded, tile)
    picks = size - n_kept
    gap = _settle_gaps(points, gap, n_candidates, picks, tile)
    return kept | mark(waiting, smallest(-gap, valid, picks), len(kept))


class _Queue(NamedTuple):
    """The candidates between rounds. Every unsettled one is among the first `used`."""

    points: Array
    gap: Array
    origin: Array  # the index before any packing; the lower one wins a tie
    settled: Array
    used: Array

    def packed(self) -> "_Queue":
        """With the unsettled ones first, so that the next round visits fewer tiles."""
        order = marked_first(~self.settled)
        used = count_true(~self.settled)
        points, gap, origin = (take(a.T, order).T for a in (self.points, self.gap, self.origin))
        return _Queue(points, gap, origin, indices(len(order)) >= used, used)


def _settle_gaps(points: Array, gap: Array, used: Array, picks: Array, tile: int) -> Array:
    """The gaps at which the first `picks` greedy picks are made; other gaps end up no larger.

    Picks are made many at a time. A candidate with no better one inside its gap cannot have
    that gap shortened before its turn, so it is settled at once. A round takes two pairwise
    passes, where the plain loop takes one step per pick.
    """
    never, many_tiles = last_key(gap), len(gap) > tile

    def to_better(own: tuple[Array, Array, Array], rival: tuple[Array, Array, Array]) -> Array:
        bar = jnp.where(rival[2][None] < own[2][:, None], own[1][:, None] - 1, own[1][:, None])
        return jnp.where(rival[1][None] > bar, distance_keys(own[0], rival[0]), never)

    def to_picked(own: Array, picked: tuple[Array, Array]) -> Array:
        keys = distance_keys(own, picked[0])
        return jnp.where(keys < picked[1][None], keys, never)

    def unfinished(queue: _Queue) -> Array:
        best_open = jnp.where(queue.settled, -1, queue.gap).max()
        return (best_open >= 0) & (count_true(queue.settled & (queue.gap > best_open)) < picks)

    @jax.named_scope("round")
    def settle(queue: _Queue) -> _Queue:
        if many_tiles:
            sparse = (queue.used > tile) & (count_true(~queue.settled) < queue.used)
            queue = when(sparse, _Queue.packed, queue)
        points, gap, origin, settled, used = queue
        unsettled = (points, jnp.where(settled, -1, gap), origin)
        fresh = ~settled & (
            least_over_pairs(to_better, unsettled, unsettled, (used, used), gap, tile) == gap
        )
        picked = (points, jnp.where(fresh, gap, -1))
        shortened = least_over_pairs(to_picked, points, picked, (used, used), gap, tile)
        return queue._replace(
            gap=jnp.where(settled | fresh, gap, shortened), settled=settled | fresh
        )

    end = lax.while_loop(unfinished, settle, _Queue(points, gap, indices(len(gap)), gap < 0, used))
    return gap.at[end.origin].set(end.gap, unique_indices=True) if many_tiles else end.gap


def _lots(draws: Draws, size: int) -> Array:
    return (draws.bits((size,)) >> 2).astype(jnp.int32)


def fill_random(draws: Draws, kept: Array, candidates: Array, size: int) -> Array:
    """SAS(a): a uniform sample of the candidates."""
    return kept | smallest(_lots(draws, len(kept)), candidates, size - count_true(kept))


def fill_niches(
    draws: Draws,
    cell: Array,
    n_cells: int,
    kept: Array,
    candidates: Array,
    size: int,
    head: Array | None = None,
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
