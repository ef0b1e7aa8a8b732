"""The fast forms of ABS. A candidate's *gap* is the key of its distance to the kept points."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import compact, count_true, indices, mark, take, take_columns
from jaxsas._backend.geometry import box_distance, distance_keys
from jaxsas._backend.keys import infinite_key, last_key, smallest
from jaxsas._backend.nearest import least_keys
from jaxsas._backend.sieve import least_in_rows

LEADERS = 512
ABSENT, PICKED = -1, -2  # gaps below that of any candidate


def compacted(points: Array, kept: Array, candidates: Array, size: int, most: int) -> Array:
    """The plain loop, on arrays that hold only the kept points and the candidates."""
    n_kept, n_candidates = count_true(kept), count_true(candidates)
    chosen, waiting = compact(kept, size), compact(candidates, most)
    anchors, points = (take_columns(points, at) for at in (chosen, waiting))  # padded by repeats
    gap = lax.optimization_barrier(distance_keys(points, anchors).min(axis=1))
    gap = jnp.where(n_kept > 0, gap, infinite_key(gap))
    gap = jnp.where(indices(most) < n_candidates, gap, ABSENT)
    picks = jnp.minimum(size - n_kept, n_candidates)
    gap = lax.fori_loop(0, picks, lambda _, gap: _pick(points, gap), gap)
    return kept | mark(waiting, gap == PICKED, len(kept))


def among_leaders(points: Array, kept: Array, candidates: Array, size: int) -> Array:
    """For a large population on a CPU, where one pass over all candidates per pick is too slow."""
    anchors = take_columns(jnp.where(kept[None], points, jnp.inf), compact(kept, size))
    picks = jnp.minimum(size - count_true(kept), count_true(candidates))
    return kept | (_pick_in_batches(points, _gaps(points, anchors, candidates), picks) == PICKED)


def in_rounds(points: Array, kept: Array, candidates: Array, size: int) -> Array:
    """For an accelerator, which would wait for the host once per pick."""
    gap, picks = (
        _gaps(points, jnp.where(kept[None], points, jnp.inf), candidates),
        size - count_true(kept),
    )
    return kept | smallest(-_settle_in_rounds(points, gap, picks), candidates, picks)


def _gaps(points: Array, anchors: Array, candidates: Array) -> Array:
    gap = least_keys(distance_keys, points, anchors, candidates, box_distance)
    return jnp.where(candidates, gap, ABSENT)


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
        own, before = take_columns(points, leaders), take(gap, leaders)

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
