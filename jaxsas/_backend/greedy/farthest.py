"""The fast forms of ABS, whose plain form is `sas.angle_based`.

A candidate's *gap* is the key of its distance to the nearest kept point, which the paper calls
theta. Every other point has the gap -1.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import (
    compact,
    count_true,
    indices,
    mark,
    marked_first,
    materialize,
    row_minima,
    take,
    take_columns,
)
from jaxsas._backend.blocks import rows_at_once
from jaxsas._backend.geometry import EUCLIDEAN, Columns, Metric
from jaxsas._backend.keys import first_greatest, last_key, smallest
from jaxsas._backend.lists.sieve import least_in_rows
from jaxsas._backend.pairs.nearest import least_keys

Pick = Callable[
    [Array, Array, Metric], Array
]  # (points, gaps, metric) -> the gaps after one more pick

LEADERS = 512


def among_leaders(
    points: Array, kept: Array, candidates: Array, size: int, pick: Pick, metric: Metric = EUCLIDEAN
) -> Array:
    """ABS for a large population on a CPU, where a pass over all candidates per pick is too slow.

    Gaps only shrink. So the plain `pick` can work on the few *leaders*, with the greatest gaps,
    until one of the others could be next. Only then are all gaps brought up to date.
    """
    count = min(LEADERS, len(kept))

    def pick_from_leaders(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        gap, left = carry
        leading = least_in_rows((gap.max() - gap)[None], count)[0]
        leaders, best_other = compact(leading, count), jnp.where(leading, -1, gap).max()
        leader_points, before = take_columns(points, leaders), take(gap, leaders)

        def certain(carry: tuple[Array, Array]) -> Array:
            now, left = carry  # a leader whose gap is unchanged wins a tie, by its lower index
            return (left > 0) & ((now.max() > best_other) | (now == before)[first_greatest(now)])

        now, left = lax.while_loop(
            certain, lambda c: (pick(leader_points, c[0], metric), c[1] - 1), (before, left)
        )
        picked = jnp.where(((now < 0) & (before >= 0))[None], leader_points, jnp.inf)
        to_picked = least_keys(metric.keys, points, picked, gap >= 0)
        return jnp.minimum(gap, to_picked).at[leaders].set(now), left

    anchors = take_columns(jnp.where(kept[None], points, jnp.inf), compact(kept, size))
    picks = jnp.minimum(size - count_true(kept), count_true(candidates))
    start = (_gaps(points, anchors, candidates, metric), picks)
    gap = lax.while_loop(lambda carry: carry[1] > 0, pick_from_leaders, start)[0]
    return kept | (candidates & (gap < 0))


def in_rounds(
    points: Array, kept: Array, candidates: Array, size: int, most: int, metric: Metric = EUCLIDEAN
) -> Array:
    """ABS for an accelerator, where the plain loop would wait for the host once per pick."""
    anchors, picks = jnp.where(kept[None], points, jnp.inf), size - count_true(kept)
    leaders = rows_at_once(size, most)

    def picked(points: Array, anchors: Array, candidates: Array, leaders: int) -> Array:
        gap = _gaps(points, anchors, candidates, metric)
        gap = _settle_in_rounds(points, gap, picks, leaders, metric)
        return smallest(-gap, candidates, picks)

    if leaders == size:  # too few pairs to repay the launches that skip some
        return kept | picked(points, anchors, candidates, len(kept))
    shortlist = marked_first(candidates)[:most]
    inputs = take_columns(points, shortlist), take_columns(anchors, compact(kept, size))
    chosen = picked(*materialize(inputs), take(candidates, shortlist), leaders)
    return kept | mark(shortlist, chosen, len(kept))


def _gaps(points: Array, anchors: Array, candidates: Array, metric: Metric) -> Array:
    gap = least_keys(metric.keys, points, anchors, candidates, metric.bound)
    return jnp.where(candidates, gap, -1)


def _settle_in_rounds(points: Array, gap: Array, picks: Array, count: int, metric: Metric) -> Array:
    """The gaps at which the first `picks` greedy picks are made; other gaps end up no larger.

    Picks are made many at a time. A candidate with no better one inside its gap cannot have
    that gap shortened before its turn, so it is settled at once. A round tries this for the
    `count` leaders among the open candidates, since only a leader can be better than a leader.
    """
    never, index = last_key(gap), indices(count)
    contested = picks < count_true(gap >= 0)
    # Long rows would be sliced apart in every round, with a launch for each objective.
    rows: Columns = list(points) if count < len(gap) else points

    def unfinished(carry: tuple[Array, Array]) -> Array:
        gap, settled = carry
        best_open = jnp.where(settled, -1, gap).max()
        return contested & (best_open >= 0) & (count_true(settled & (gap > best_open)) < picks)

    def unrivalled(columns: Columns, gap: Array) -> Array:
        """Keep the gap of each point that has no better point within that gap. Others get -1.

        A point is better if its gap is greater, or is equal and its index is lower.
        """
        bar = gap[:, None] - (index[None] < index[:, None]).astype(gap.dtype)
        keys = metric.keys(columns, columns)
        if metric is not EUCLIDEAN:  # nor may it shorten a better one's gap before that one's turn
            keys = jnp.minimum(keys, metric.keys(*materialize((columns, columns))).T)
        to_better = jnp.where(gap[None] > bar, keys, never)
        return jnp.where(materialize(row_minima(to_better)) >= gap, gap, -1)

    def of_leaders(gap: Array) -> tuple[Array, Columns, Array]:
        """Settle among the leaders: a mask of those settled, their columns, and their gaps.

        Few leaders are unrivalled as a rule, so only so many are taken that both passes of a round
        cost about the same.
        """
        leaders = lax.sort((-gap, indices(len(gap))), num_keys=1)[1][:count]
        reach = unrivalled(*materialize(take_columns((rows, gap), leaders)))
        first = marked_first(reach >= 0)[: -(-2 * count**2 // len(gap))]
        fresh, reach = take_columns((leaders, reach), first)
        return mark(fresh, reach >= 0, len(gap)), take_columns(rows, fresh), reach

    def of_all(gap: Array) -> tuple[Array, Columns, Array]:
        reach = unrivalled(rows, gap)
        return reach >= 0, rows, reach

    @jax.named_scope("round")
    def settle(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        gap, settled = carry
        choose = of_leaders if count < len(gap) else of_all
        fresh, settling, reach = choose(jnp.where(settled, -1, gap))
        # Without `materialize`, XLA stores the first pass's distances for the second.
        settling, reach = materialize((settling, reach))
        keys = metric.keys(rows if count < len(gap) else settling, settling)
        to_picked = materialize(row_minima(jnp.where(keys < reach[None], keys, never)))
        return jnp.where(settled | fresh, gap, jnp.minimum(gap, to_picked)), settled | fresh

    return lax.while_loop(unfinished, settle, (gap, gap < 0))[0]
