"""Filling the last places from front alpha: angle-based selection and its two ablations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._kernels import loops
from jaxsas._kernels.cells import Cells
from jaxsas._kernels.geometry import distance_keys
from jaxsas._kernels.loops import least_over_pairs, reduce_blocks
from jaxsas._kernels.ordering import (
    compact,
    count_true,
    histogram,
    indices,
    inverse,
    last_key,
    magnitude_key,
    mark,
    ranks,
    smallest,
    take,
)
from jaxsas._kernels.randomness import Draws

FILLS = ("angle", "random", "niche")
ABSENT, PICKED = -1, -2  # gaps below that of any candidate


@jax.named_scope("ABS")
def fill_farthest(
    points: Array, kept: Array, candidates: Array, size: int, most: int, kernels: str
) -> Array:
    """Add to `kept` the candidate farthest from it, again and again, until it holds `size`.

    On unit vectors this is ABS (Algorithm 3). `most` bounds the number of candidates.
    """
    n_kept, n_candidates = count_true(kept), count_true(candidates)
    picks, unbounded = size - n_kept, magnitude_key(jnp.array(jnp.inf, points.dtype))
    if kernels != "cpu":  # a fused pass over all pairs costs a GPU less than packing them would
        gap = _least_keys(
            lambda own: jnp.where(kept[None], distance_keys(own, points), unbounded), points
        )
        gap = _settle_in_rounds(points, jnp.where(candidates, gap, ABSENT), picks)
        return kept | smallest(-gap, candidates, picks)

    chosen, waiting = compact(kept, size), compact(candidates, most)
    anchors, points = take(points.T, chosen).T, take(points.T, waiting).T  # padding repeats a point
    gap = jnp.where(indices(most) < n_candidates, unbounded, ABSENT)
    if most * size <= loops.BLOCK_ENTRIES:
        nearest_kept = lax.optimization_barrier(distance_keys(points, anchors).min(axis=1))
        gap = jnp.where(n_kept > 0, jnp.minimum(gap, nearest_kept), gap)
    else:
        gap = least_over_pairs(distance_keys, points, anchors, (n_candidates, n_kept), gap)

    def pick(_: Array, gap: Array) -> Array:
        farthest = jnp.where(gap == gap.max(), indices(most), most).min()
        to_picked = distance_keys(lax.dynamic_slice_in_dim(points, farthest, 1, axis=1), points)[0]
        return jnp.where(indices(most) == farthest, PICKED, jnp.minimum(gap, to_picked))

    gap = lax.fori_loop(0, jnp.minimum(picks, n_candidates), pick, gap)
    return kept | mark(waiting, gap == PICKED, len(kept))


def _least_keys(keys_of: Callable[[Any], Array], items: Any) -> Array:
    """Each item's least key against all of them."""
    count = jax.tree.leaves(items)[0].shape[-1]
    return reduce_blocks(
        lambda own: lax.optimization_barrier(keys_of(own).min(axis=1)), items, count
    )


def _settle_in_rounds(points: Array, gap: Array, picks: Array) -> Array:
    """The gaps at which the first `picks` greedy picks are made; other gaps end up no larger.

    Picks are made many at a time. A candidate with no better one inside its gap cannot have
    that gap shortened before its turn, so it is settled at once. A round takes two pairwise
    passes, where the plain loop makes a GPU wait once per pick.
    """
    never, index = last_key(gap), indices(len(gap))
    contested = picks < count_true(gap >= 0)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        gap, settled = carry
        best_open = jnp.where(settled, ABSENT, gap).max()
        return contested & (best_open >= 0) & (count_true(settled & (gap > best_open)) < picks)

    @jax.named_scope("round")
    def settle(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        gap, settled = carry
        rival = jnp.where(settled, ABSENT, gap)

        def to_better(own: tuple[Array, Array, Array]) -> Array:
            bar = own[1][:, None] - (index[None] < own[2][:, None]).astype(gap.dtype)
            return jnp.where(rival[None] > bar, distance_keys(own[0], points), never)

        def to_picked(own: Array) -> Array:
            keys = distance_keys(own, again)
            return jnp.where(fresh[None] & (keys < gap[None]), keys, never)

        fresh = ~settled & (_least_keys(to_better, (points, gap, index)) >= gap)
        # Without the barrier, XLA stores the first pass's distances for the second.
        again, fresh = lax.optimization_barrier((points, fresh))
        settled |= fresh
        return jnp.where(settled, gap, jnp.minimum(gap, _least_keys(to_picked, points))), settled

    return lax.while_loop(unfinished, settle, (gap, gap < 0))[0]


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
