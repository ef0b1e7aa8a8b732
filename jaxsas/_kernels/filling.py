"""Filling the last places from front alpha: angle-based selection and its two ablations."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._kernels import loops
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
from jaxsas._kernels.sieve import least_in_rows
from jaxsas._kernels.tiles import pick

FILLS = ("angle", "random", "niche")
LEADERS = 512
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
    if kernels != "cpu" or most * size > loops.BLOCK_ENTRIES:
        anchors = jnp.where(kept[None], points, jnp.inf)
        if kernels == "cpu":
            anchors = pick(anchors, compact(kept, size))
        gap = least_keys(distance_keys, points, anchors, candidates, box_distance)
        gap = jnp.where(candidates, gap, ABSENT)
        if kernels != "cpu":
            return kept | smallest(-_settle_in_rounds(points, gap, picks), candidates, picks)
        return kept | (_pick_in_batches(points, gap, jnp.minimum(picks, n_candidates)) == PICKED)

    chosen, waiting = compact(kept, size), compact(candidates, most)
    anchors, points = (pick(points, at) for at in (chosen, waiting))  # padded by repeats
    gap = lax.optimization_barrier(distance_keys(points, anchors).min(axis=1))
    gap = jnp.where(indices(most) < n_candidates, jnp.where(n_kept > 0, gap, unbounded), ABSENT)
    gap = lax.fori_loop(0, jnp.minimum(picks, n_candidates), lambda _, g: _pick(points, g), gap)
    return kept | mark(waiting, gap == PICKED, len(kept))


def _farthest(gap: Array) -> Array:
    return jnp.where(gap == gap.max(), indices(len(gap)), len(gap)).min()


def _pick(points: Array, gap: Array) -> Array:
    farthest = _farthest(gap)
    to_picked = distance_keys(lax.dynamic_slice_in_dim(points, farthest, 1, axis=1), points)[0]
    return jnp.where(indices(len(gap)) == farthest, PICKED, jnp.minimum(gap, to_picked))


def _pick_in_batches(points: Array, gap: Array, picks: Array) -> Array:
    """Gaps only shrink, so picks come from the leaders until one of the others could be next."""
    count = min(LEADERS, len(gap))

    def batch(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        gap, left = carry
        leading = least_in_rows((gap.max() - jnp.maximum(gap, ABSENT))[None], count)[0]
        leaders, bar = compact(leading, count), jnp.where(leading, ABSENT, gap).max()
        own, before = pick(points, leaders), take(gap, leaders)

        def certain(carry: tuple[Array, Array]) -> Array:
            now, left = carry  # a leader whose gap ties with the others' has the lower index
            return (left > 0) & ((now.max() > bar) | (now == before)[_farthest(now)])

        now, left = lax.while_loop(certain, lambda c: (_pick(own, c[0]), c[1] - 1), (before, left))
        fresh = jnp.where((now == PICKED)[None], own, jnp.inf)
        to_fresh = least_keys(distance_keys, points, fresh, gap >= 0)
        return jnp.minimum(gap, to_fresh).at[leaders].set(now), left

    return lax.while_loop(lambda carry: carry[1] > 0, batch, (gap, picks))[0]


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

        bar = gap[:, None] - (index[None] < index[:, None]).astype(gap.dtype)
        to_better = jnp.where(rival[None] > bar, distance_keys(points, points), never)
        fresh = ~settled & (lax.optimization_barrier(to_better.min(axis=1)) >= gap)
        # Without the barrier, XLA stores the first pass's distances for the second.
        again, fresh = lax.optimization_barrier((points, fresh))
        keys = distance_keys(again, again)
        to_picked = jnp.where(fresh[None] & (keys < gap[None]), keys, never)
        shortened = jnp.minimum(gap, lax.optimization_barrier(to_picked.min(axis=1)))
        return jnp.where(settled | fresh, gap, shortened), settled | fresh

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
