"""SAS in its plain form: Algorithms 1 to 3 of Cai, Yang, Fan and Zhang (2017).

Line numbers are the paper's. A solution may stand in several fronts, of which only the first
matters, so the fronts are held as one number per solution. After the plain form come two
switches, which put a fast form in the place of `dbs` or of `angle_based` where one pays.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import (
    compact,
    count_true,
    indices,
    materialize,
    row_minima,
    take,
    take_columns,
    when_cheap,
)
from jaxsas._backend.blocks import split_blocks
from jaxsas._backend.forms import Form, form_for
from jaxsas._backend.geometry import EUCLIDEAN, Metric
from jaxsas._backend.greedy import farthest
from jaxsas._backend.keys import (
    UNRANKED,
    Narrowing,
    first_greatest,
    infinite_key,
    keys_stored,
    least_k_by_chunks,
)
from jaxsas._backend.lists import large_dbs, small_dbs
from jaxsas._backend.lists.pool import Pool, Sorting, Subproblems, count_ranked

Fill = Callable[[Array, Array], Array]  # (kept, candidates) -> the mask of all survivors
DBS = Callable[[Pool, Array, Sorting], Array]  # the front numbers, before and after

CAPACITY_GROWTH = 16  # from the usual lists to those of a run's first few generations


def sas(
    pool: Pool, eligible: Array, L: Array | int, usual_L: int, fill: Fill | None = None
) -> tuple[Array, Array, Array]:
    """Algorithm 1. Returns a mask of N survivors, alpha (the fronts used) and the front numbers.

    Fast forms are compiled for lists up to `usual_L`. `fill` may take the place of ABS.
    """
    N = pool.subproblems.size
    front = sort_fronts(pool, eligible, L, N, usual_L)  # lines 1-10
    alpha = jnp.where(front == UNRANKED, 0, front).max()  # lines 11-16

    def thin_last_front(_: Array) -> Array:
        kept, last = front < alpha, front == alpha  # line 18
        return fill(kept, last) if fill else fill_farthest(pool.unit, kept, last, N, N)  # line 19

    survivors = front <= alpha
    return when_cheap(count_true(survivors) > N, thin_last_front, survivors), alpha, front


@jax.named_scope("DBS")
def sort_fronts(pool: Pool, eligible: Array, L: Array | int, wanted: int, usual_L: int) -> Array:
    """Each solution's front number from 1, or UNRANKED after the front that reaches `wanted`.

    While the fronts hold too few, DBS makes L more fronts of the solutions that are in none.
    """
    usual = small_dbs.capacity_for(usual_L)
    greatest = min(usual, pool.size) if isinstance(L, int) and usual >= L else pool.size

    def repeat(form: DBS, carry: tuple[Array, Array], longer_than: int = 0) -> tuple[Array, Array]:
        def sorting(front: Array, first: Array) -> Sorting:
            live = eligible & (front == UNRANKED)
            return Sorting(live, first, jnp.minimum(L, count_true(live)), wanted, usual, greatest)

        def unfinished(carry: tuple[Array, Array]) -> Array:
            return (count_ranked(carry[0]) < wanted) & (longer_than < sorting(*carry).L)

        def more_fronts(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return form(pool, carry[0], sorting(*carry)), carry[1] + L

        return lax.while_loop(unfinished, more_fronts, carry)

    carry = (jnp.full(pool.size, UNRANKED, jnp.int32), jnp.int32(1))
    if fast := fast_dbs(pool):
        return repeat(fast, carry)[0]
    # Lists only get shorter, so each capacity takes its turn, from the greatest down.
    for places, fewer in itertools.pairwise([*_capacities(usual, greatest, pool.size)[::-1], 0]):
        carry = repeat(functools.partial(dbs_in_blocks, places=places), carry, fewer)
    return needed_fronts(carry[0], wanted)


def needed_fronts(front: Array, wanted: int) -> Array:
    """Without the fronts after the one that brings the total to `wanted`."""
    return jnp.where(front <= jnp.sort(front)[wanted - 1], front, UNRANKED)


def dbs(pool: Pool, front: Array, sorting: Sorting, subproblems: Subproblems, places: int) -> Array:
    """Algorithm 2. Shapes are fixed, so each list has `places` places, of which it uses L."""
    order, place = pool.tie_order(sorting.live), indices(places)[None]
    used = place < sorting.L
    live, far = take(sorting.live, order), infinite_key(pool.f)

    def again(narrow: Narrowing) -> Array:
        return jnp.where(narrow(live), pool.narrowed_angles(subproblems, order, narrow), far)

    # Line 3: each subproblem lists the L live solutions at the least angle, by `lax.top_k`.
    angles = jnp.where(live[None], pool.angles(subproblems, order), far)
    lists = jnp.where(used, take(order, least_k_by_chunks(angles, places, again)), pool.size)

    # Lines 4-7: it sorts its list by g.
    g = pool.g(pool.f.at[:, lists].get(mode="clip"), subproblems.coefficients[:, :, None])
    _, lists = lax.sort((jnp.where(used, g, jnp.inf), lists), num_keys=2)

    # Lines 9-13: the k-th front is the union of the k-th entries of all lists.
    return front.at[lists].min(jnp.broadcast_to(sorting.first + place, lists.shape), mode="drop")


def angle_based(
    points: Array, kept: Array, candidates: Array, size: int, metric: Metric = EUCLIDEAN
) -> Array:
    """Algorithm 3, ABS. Between unit vectors, distances are in the order of the angles."""
    # Lines 1-3: theta is each candidate's least angle to the kept points. Others have -1.
    anchors = take_columns(jnp.where(kept[None], points, jnp.inf), compact(kept, size))
    theta = jnp.where(candidates, materialize(row_minima(metric.keys(points, anchors))), -1)

    picks = jnp.minimum(size - count_true(kept), count_true(candidates))  # line 4
    theta = lax.fori_loop(0, picks, lambda _, theta: pick(points, theta, metric), theta)
    return kept | (candidates & (theta < 0))


def pick(points: Array, theta: Array, metric: Metric = EUCLIDEAN) -> Array:
    """One turn of ABS's loop. Returns the new theta, which is -1 for the point picked."""
    best = first_greatest(theta)  # lines 5-9: the candidate of greatest theta is kept
    # Lines 10-12: every other theta falls to its angle to that one, if that is less.
    to_best = metric.keys(points, lax.dynamic_slice_in_dim(points, best, 1, axis=1))[:, 0]
    return jnp.where(indices(len(theta)) == best, -1, jnp.minimum(theta, to_best))


@jax.named_scope("ABS")
def fill_farthest(
    points: Array, kept: Array, candidates: Array, size: int, most: int, metric: Metric = EUCLIDEAN
) -> Array:
    """`angle_based` in its best form, for at most `most` candidates."""
    form = form_for(most * size)
    if form is Form.ACCELERATOR:
        return farthest.in_rounds(points, kept, candidates, size, most, metric)
    if form is Form.LARGE:
        return farthest.among_leaders(points, kept, candidates, size, pick, metric)
    return angle_based(points, kept, candidates, size, metric)


def fast_dbs(pool: Pool) -> DBS | None:
    """The fast form of `dbs`, if one pays. It leaves out the fronts that are not needed."""
    form = form_for(pool.size * pool.subproblems.size)
    if form is Form.SMALL and (pool.cell is None or pool.subproblems.lists_all):
        return small_dbs.dbs
    return large_dbs.dbs if form in (Form.SMALL, Form.LARGE) else None


def dbs_in_blocks(pool: Pool, front: Array, sorting: Sorting, places: int) -> Array:
    """The plain `dbs`, for as many subproblems at a time as memory allows."""
    # By XLA's analysis, its two sorts hold under three words for each of their keys.
    row_bytes = 3 * pool.f.dtype.itemsize * (keys_stored(pool.size, places) + places)
    # Repeats that fill the last block change nothing, as a front number is a minimum.
    blocks = split_blocks(pool.subproblems, row_bytes, pool.block_bytes)
    return lax.scan(lambda f, block: (dbs(pool, f, sorting, block, places), None), front, blocks)[0]


def _capacities(least: int, most: int, size: int) -> list[int]:
    """The numbers of places to compile for: the usual one, and up to two more that reach `most`."""
    short = [places for places in (least, least * CAPACITY_GROWTH) if 2 * places <= size]
    return short[:1] if short and least >= most else [*short, size]
