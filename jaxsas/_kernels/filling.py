"""Filling the last places from front alpha: angle-based selection and its two ablations."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._kernels import loops, tiles
from jaxsas._kernels.cells import Cells
from jaxsas._kernels.geometry import box_distance, distance_keys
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
from jaxsas._kernels.pairs import least_keys
from jaxsas._kernels.randomness import Draws
from jaxsas._kernels.tiles import Shortlist

Items = tuple[Array, ...]  # points, then their gaps, and perhaps their indices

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

    def to_kept(own: Array, wanted: Array) -> Array:
        anchors = jnp.where(kept[None], everyone, jnp.inf)
        gap = least_keys(distance_keys, own, anchors, wanted, box_distance)
        return jnp.where(wanted, gap, ABSENT)

    everyone = points
    if kernels != "cpu" or tiles.pays(points):
        near = None
        if kernels == "cpu":
            rivals = jnp.where(candidates[None], points, jnp.inf)
            near = tiles.shortlist(box_distance, points, candidates, rivals)
        gap = _settle_in_rounds(points, to_kept(points, candidates), picks, near)
        return kept | smallest(-gap, candidates, picks)

    waiting, used = compact(candidates, most), indices(most) < n_candidates
    points = take(points.T, waiting).T  # padding repeats a point
    if most * size <= loops.BLOCK_ENTRIES:
        anchors = take(everyone.T, compact(kept, size)).T
        gap = lax.optimization_barrier(distance_keys(points, anchors).min(axis=1))
        gap = jnp.where(used, jnp.where(n_kept > 0, gap, unbounded), ABSENT)
    else:
        points = lax.optimization_barrier(tiles.pick(everyone, waiting))
        gap = to_kept(points, used)

    def pick(_: Array, gap: Array) -> Array:
        farthest = jnp.where(gap == gap.max(), indices(most), most).min()
        to_picked = distance_keys(lax.dynamic_slice_in_dim(points, farthest, 1, axis=1), points)[0]
        return jnp.where(indices(most) == farthest, PICKED, jnp.minimum(gap, to_picked))

    gap = lax.fori_loop(0, jnp.minimum(picks, n_candidates), pick, gap)
    return kept | mark(waiting, gap == PICKED, len(kept))


def _settle_in_rounds(points: Array, gap: Array, picks: Array, near: Shortlist | None) -> Array:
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

    def to_better(own: Items, rivals: Items) -> Array:
        bar = own[1][:, None] - (rivals[2][None] < own[2][:, None]).astype(gap.dtype)
        return jnp.where(rivals[1][None] > bar, distance_keys(own[0], rivals[0]), never)

    def to_picked(own: Items, picked: Items) -> Array:
        keys = distance_keys(own[0], picked[0])
        return jnp.where(keys < picked[1][None], keys, never)

    def reach_is_known(least: Array, own: Items, outside: Array) -> Array:
        return (least < own[1]) | (own[1] <= outside)

    def gap_is_known(least: Array, own: Items, outside: Array) -> Array:
        return jnp.minimum(least, own[1]) <= outside

    @jax.named_scope("round")
    def settle(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        gap, settled = carry
        own, rivals = (points, gap, index), (points, jnp.where(settled, ABSENT, gap), index)
        least = least_keys(to_better, own, rivals, ~settled, near, reach_is_known)
        # Without the barrier, XLA stores the first pass's distances for the second.
        again, fresh = lax.optimization_barrier((points, ~settled & (least >= gap)))
        settled |= fresh
        picked = (again, jnp.where(fresh, gap, ABSENT))
        least = least_keys(to_picked, (again, gap), picked, ~settled, near, gap_is_known)
        return jnp.where(settled, gap, jnp.minimum(gap, least)), settled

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
